"""Finds the groups of assets into which a contract falls, and the terms of each group alone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.formula.program import Formula, applied, constant
from nnbsde.finance.terms.formula.summands import summands
from nnbsde.finance.terms.script.script import Event, Script


def asset_groups(terms: Terms) -> list[list[int]]:
    """Disjoint groups whose own prices add up to the contract's. Unused assets are in none.

    A sum has no cross gamma between its groups, so their correlation does not move its price.
    """
    d = len(terms.assets)
    if terms.script.may_end_early or terms.has_exercise:  # all payments end at once
        return [list(range(d))]
    links = [set(trade.assets) for trade in terms.trades if trade.is_netted] or [
        {i for i in linked if i < d} for linked in _linked_coordinates(terms.script)
    ]
    used, groups = set[int]().union(*links), _joined(links)
    low, high = terms.correlation.low, terms.correlation.high
    if any((low != high)[np.ix_(group, group)].any() for group in groups):
        # A group's choice of correlations is surely valid beside the others' only if it may be
        # uncorrelated with them.
        groups = _joined([*links, *map(set, np.argwhere((low > 0) | (high < 0)).tolist())])
    return [group for group in groups if used.intersection(group)]


def states_of_group(terms: Terms, group: Sequence[int], is_first: bool) -> list[int]:
    """The coordinates of its spots and variables. The first takes what depends on no asset."""
    d, variables = len(terms.assets), set[int]()
    for linked in _linked_coordinates(terms.script):
        if set(linked).intersection(group) or (is_first and linked[0] >= d):
            variables.update(i for i in linked if i >= d)
    return [*group, *sorted(variables)]


def terms_of_group(terms: Terms, states: Sequence[int], is_first: bool) -> Terms:
    """The contract of these coordinates alone, up to its own last payment."""
    script, d = terms.script, len(terms.assets)
    places, group = (
        {index: place for place, index in enumerate(states)},
        [i for i in states if i < d],
    )

    def share(formula: Formula | None, condition: set[int]) -> Formula | None:
        owed = [
            each
            for each in (summands(formula) if formula else [])
            if (read <= places.keys() if (read := each.coordinates | condition) else is_first)
        ]
        return applied("sum", *owed).renumbered(places) if owed else None

    def own(event: Event) -> Iterator[Event]:
        condition = event.when.coordinates if event.when else set()
        sets = {places[i]: f.renumbered(places) for i, f in event.sets.items() if i in places}
        if (pay := share(event.pay, condition)) or sets:
            yield replace(
                event, when=event.when and event.when.renumbered(places), pay=pay, sets=sets
            )

    events = [part for event in script.events for part in own(event)]
    payoff = share(script.payoff, set()) if terms.has_payoff else None
    last = terms.maturity if payoff or terms.quotes else max(e.dates[-1] for e in events if e.pay)
    events = [replace(e, dates=tuple(t for t in e.dates if t <= last)) for e in events]
    followed = Script([], [], constant(0), script.touches, running=script.running).renumbered(
        places
    )
    variables = [script.variables[i - d] for i in states if i >= d]
    return replace(
        terms,
        maturity=last,
        assets=[terms.assets[index] for index in group],
        correlation=terms.correlation.among(group),
        script=replace(followed, variables=variables, events=events, payoff=payoff or constant(0)),
        positions=[],  # a group is never stored or shown on its own
        quotes=[replace(q, asset=places[q.asset]) for q in terms.quotes if q.asset in group],
        stated={},
        target=None,
        doubts=[],
    )


def _linked_coordinates(script: Script) -> list[list[int]]:
    """Sets of coordinates such that each payment depends on one set alone."""
    paid = [each.coordinates for each in summands(script.payoff)]
    changed = [{index, *(each.asset for each in levels)} for index, levels in script.touches]
    changed += [{each.coordinate, *each.observed.coordinates} for each in script.running]
    for event in script.events:
        condition = event.when.coordinates if event.when else set()
        paid += [condition | each.coordinates for each in summands(event.pay)] if event.pay else []
        changed += [{i, *condition, *formula.coordinates} for i, formula in event.sets.items()]
    used = set[int]().union(*paid)
    return [linked for linked in _joined(paid + changed) if used.intersection(linked)]


def _joined(links: list[set[int]]) -> list[list[int]]:
    groups: list[set[int]] = []
    for link in filter(None, links):
        touched = [group for group in groups if group & link]
        groups = [group for group in groups if not group & link] + [link.union(*touched)]
    return sorted(map(sorted, groups))
