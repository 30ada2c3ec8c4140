"""Puts all of a contract's terms together as one script, in the order in which they act."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.book.position import Position
from nnbsde.finance.terms.formula.levels import Level, watched_after
from nnbsde.finance.terms.formula.parser import parse_formula
from nnbsde.finance.terms.formula.program import Formula, applied, coordinate
from nnbsde.finance.terms.formula.scope import Scope, Touch
from nnbsde.finance.terms.formula.units import check_units
from nnbsde.finance.terms.formula.values import value_at
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script import barriers
from nnbsde.finance.terms.script.events import doubt_near_dates, read_calls, read_events
from nnbsde.finance.terms.script.fixings import read_fixings
from nnbsde.finance.terms.script.holdings import book_events, dividend_events
from nnbsde.finance.terms.script.script import Barrier, Event, Script, Variable
from nnbsde.finance.terms.script.settlement import Settlement, scaled
from nnbsde.finance.terms.script.variables import described, read_variables, require_used


class Parts(NamedTuple):
    """The terms that have been read before the formulas, as they stood on the trade date."""

    tenor: float  # from that date; all other times count from today
    settlement: Settlement
    assets: list[Asset]
    positions: list[Position]
    knock_outs: list[Barrier]
    knock_ins: list[Barrier]


def read_script(stated: Mapping[str, Any], parts: Parts, reading: Reading) -> Script:
    """The whole script, from the trade date on. `stated` holds the contract's keys."""
    tenor, settlement, assets, positions, knock_outs, knock_ins = parts
    own = read_variables(stated.get("variables"), assets, reading)
    scope = Scope(assets, [each.name for each in own], reading, tenor)
    today = [*(asset.spot for asset in assets), *(variable.today for variable in own)]
    payoff, events, calls = _formulas(stated, scope, today)
    fixings = read_fixings(stated["fixings"], stated.get("past_fixings"), scope)
    variables = dict(enumerate(described(own, events, len(assets)), len(assets)))
    variables |= fixings.variables | _touched(scope, today)

    flags: dict[int, Sequence[Level]] = dict(scope.touches)
    payments = [*book_events(positions, assets), *_settled(events, settlement)]
    touches, knocked_in = scope.touches, None
    if knock_ins:
        flags[knocked_in := scope.new_coordinate()] = knock_ins
        watched = tuple(barrier for barrier in knock_ins if barrier.dates is None)
        variables[knocked_in] = _flag("knocked_in", watched, today, reading)
        touches = touches + [Touch(knocked_in, watched)] * bool(watched)
        payments = [_only_once_in(event, knocked_in) for event in payments]
        lapse = barriers.lapse_event(knocked_in, knock_ins, settlement.maturity)
        payments += settlement.settled(lapse)
        if any(event.pay for event in events):
            reading.doubt(
                "knock-in",
                "knock_in holds back the events' payments too. If only some depend on the level, "
                "as an autocallable's put does, write touched(...) in those.",
            )
    in_order = [
        *dividend_events(assets, positions),
        *fixings.events,
        *(
            barriers.flag_event(index, variables[index].name, level, assets)
            for index, levels in flags.items()
            for level in levels
        ),
        *(e for each in knock_outs for e in barriers.knock_out_events(each, assets, settlement)),
        *payments,
    ]
    return Script(
        variables=[variables[index] for index in sorted(variables)],
        events=in_order,
        payoff=scaled(payoff, settlement.worth(settlement.maturity)),
        touches=touches,
        knock_outs=[barrier for barrier in knock_outs if barrier.dates is None],
        knocked_in=knocked_in,
        running=fixings.running,
        calls={t: call for call in _settled(calls, settlement, True) for t in call.dates},
    )


def _formulas(
    stated: Mapping[str, Any], scope: Scope, today: Sequence[float]
) -> tuple[Formula, list[Event], list[Event]]:
    """The payoff, the events and the calls."""
    reading = scope.reading
    payoff = parse_formula(0 if stated["payoff"] is None else stated["payoff"], "payoff", scope)
    events = read_events(stated.get("events"), scope)
    calls = read_calls(stated.get("callable"), scope)
    doubt_near_dates(events + calls, reading.from_today(scope.tenor), reading)
    require_used(scope, events + calls, payoff)
    reading.uses_of_start.update(scope.uses_of_start)
    for formula in [payoff, *(each for event in events + calls for each in event.formulas)]:
        check_units(formula, scope, today, reading)
    return payoff, events, calls


def _settled(events: list[Event], settlement: Settlement, is_choice: bool = False) -> list[Event]:
    return [each for event in events for each in settlement.settled(event, is_choice)]


def _touched(scope: Scope, today: Sequence[float]) -> dict[int, Variable]:
    found = {}
    for number, (index, levels) in enumerate(scope.touches, 1):
        name = f"touched_{number}" if len(scope.touches) > 1 else "touched"
        found[index] = _flag(name, levels, today, scope.reading)
        if found[index].today:
            message = f"{name}: a spot is past its level today, so it is always 1."
            scope.reading.doubt("level", message)
    return found


def _flag(name: str, levels: Sequence[Level], today: Sequence[float], reading: Reading) -> Variable:
    watched = watched_after(reading.from_today(0.0), levels)
    return Variable(name, float(any(value_at(each.reached, today) for each in watched)), "flag")


def _only_once_in(event: Event, knocked_in: int) -> Event:
    if event.pay is None:
        return event
    return replace(event, pay=applied("if", coordinate(knocked_in), event.pay, 0))
