"""Finds the groups of assets into which a contract falls, and the terms of each group alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.correlation import CorrelationBands
from nnbsde.finance.terms.formula import Formula
from nnbsde.finance.terms.summands import assets_in, sum_of, summands


def asset_groups(terms: Terms) -> list[list[int]]:
    """Disjoint groups whose own prices add up to the contract's. Unused assets are in none.

    A sum has no cross gamma between its groups, so their correlation does not move its price.
    """
    d = len(terms.assets)
    if terms.barriers or terms.exercise_dates != []:  # these end all payments at once
        return [list(range(d))]
    links = [assets_in(each) for each in summands(terms.payoff)]
    links += [{leg.asset} for leg in terms.positions]
    used, groups = set[int]().union(*links), _joined(links)
    low, high = terms.correlation.low, terms.correlation.high
    if any((low != high)[np.ix_(group, group)].any() for group in groups):
        # A group's choice of correlations is surely valid beside the others' only if it may be
        # uncorrelated with them.
        groups = _joined([*links, *map(set, np.argwhere((low > 0) | (high < 0)).tolist())])
    return [group for group in groups if used.intersection(group)]


def payoff_summands(terms: Terms, group: Sequence[int], has_constant: bool) -> list[Formula]:
    """Those that belong to `group`. One group of a contract takes what depends on no asset."""
    return [
        each
        for each in (summands(terms.payoff) if terms.has_payoff else [])
        if assets_in(each).intersection(group) or (has_constant and not assets_in(each))
    ]


def terms_of_group(terms: Terms, group: Sequence[int], owed: Sequence[Formula]) -> Terms:
    """The contract of these assets' positions and the summands `owed`, up to its own last date."""
    payoff, pairs = sum_of(owed, group), np.ix_(group, group)
    legs = [
        replace(leg, asset=group.index(leg.asset)) for leg in terms.positions if leg.asset in group
    ]
    return replace(
        terms,
        maturity=terms.maturity if owed else max(leg.maturity for leg in legs),
        assets=[terms.assets[index] for index in group],
        correlation=CorrelationBands(terms.correlation.low[pairs], terms.correlation.high[pairs]),
        payoff=payoff,
        positions=legs,
        fixing_dates=terms.fixing_dates if payoff.statistics else [],
        stated={},  # a group is never stored or shown on its own
        doubts=[],
    )


def _joined(links: list[set[int]]) -> list[list[int]]:
    groups: list[set[int]] = []
    for link in filter(None, links):
        touched = [group for group in groups if group & link]
        groups = [group for group in groups if not group & link] + [link.union(*touched)]
    return sorted(map(sorted, groups))
