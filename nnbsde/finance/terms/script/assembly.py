"""Puts all of a contract's terms together as one script, in the order in which they act."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.finance.terms.formula.parser import parse_formula
from nnbsde.finance.terms.formula.program import applied, coordinate
from nnbsde.finance.terms.formula.scope import Scope, Touch
from nnbsde.finance.terms.formula.units import check_units
from nnbsde.finance.terms.formula.values import value_at
from nnbsde.finance.terms.periods import RateCurve
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script import barriers
from nnbsde.finance.terms.script.events import described, read_events, read_variables, require_used
from nnbsde.finance.terms.script.fixings import read_fixings
from nnbsde.finance.terms.script.holdings import book_events, dividend_events
from nnbsde.finance.terms.script.script import Barrier, Event, Script, Variable


class Parts(NamedTuple):
    """The terms that have been read before the formulas, as they stood on the trade date."""

    tenor: float  # from that date; all other times count from today
    rates: RateCurve
    assets: list[Asset]
    positions: list[Position]
    knock_outs: list[Barrier]
    knock_ins: list[Barrier]


def read_script(stated: Mapping[str, Any], parts: Parts, reading: Reading) -> Script:
    """The whole script, from the trade date on. `stated` holds the contract's keys."""
    tenor, rates, assets, positions, knock_outs, knock_ins = parts
    own = read_variables(stated.get("variables"), assets, reading)
    scope, maturity = Scope(assets, [each.name for each in own], reading), reading.from_today(tenor)
    payoff = parse_formula(0 if stated["payoff"] is None else stated["payoff"], "payoff", scope)
    events = read_events(stated.get("events"), scope, tenor, reading)
    require_used(scope, events, payoff)
    reading.uses_of_start.update(scope.uses_of_start)
    today = [*(asset.spot for asset in assets), *(variable.today for variable in own)]
    for formula in [payoff, *(each for event in events for each in event.formulas)]:
        check_units(formula, scope, today, reading)

    variables = dict(enumerate(described(own, events, len(assets)), len(assets)))
    statistics, fixings = read_fixings(
        stated["fixings"], stated.get("past_fixings"), scope, tenor, reading
    )
    variables |= statistics
    flags: dict[int, Sequence[Level]] = dict(scope.touches)
    for number, (index, levels) in enumerate(scope.touches, 1):
        name = f"touched_{number}" if len(scope.touches) > 1 else "touched"
        variables[index] = _flag(name, levels, today)
        if variables[index].today:
            reading.doubt("level", f"{name}: a spot is past its level today, so it is always 1.")
    touches, payments, knocked_in = scope.touches, [*book_events(positions, assets), *events], None
    if knock_ins:
        flags[knocked_in := scope.new_coordinate()] = knock_ins
        watched = tuple(barrier for barrier in knock_ins if barrier.dates is None)
        variables[knocked_in] = _flag("knocked_in", watched, today)
        touches = touches + [Touch(knocked_in, watched)] * bool(watched)
        payments = [_only_once_in(event, knocked_in) for event in payments]
        payments.append(barriers.lapse_event(knocked_in, knock_ins, maturity))
        if any(event.pay for event in events):
            reading.doubt(
                "knock-in",
                "knock_in holds back the events' payments too. If only some depend on the level, "
                "as an autocallable's put does, write touched(...) in those.",
            )
    in_order = [
        *dividend_events(assets, positions),
        *fixings,
        *(
            barriers.flag_event(index, variables[index].name, level, assets)
            for index, levels in flags.items()
            for level in levels
        ),
        *(
            e
            for each in knock_outs
            for e in barriers.knock_out_events(each, assets, rates, maturity)
        ),
        *payments,
    ]
    continuous = [barrier for barrier in knock_outs if barrier.dates is None]
    listed = [variables[index] for index in sorted(variables)]
    return Script(listed, in_order, payoff, touches, continuous, knocked_in)


def _flag(name: str, levels: Sequence[Level], today: Sequence[float]) -> Variable:
    return Variable(name, float(any(value_at(each.reached, today) for each in levels)), "flag")


def _only_once_in(event: Event, knocked_in: int) -> Event:
    if event.pay is None:
        return event
    return replace(event, pay=applied("if", coordinate(knocked_in), event.pay, 0))
