"""A contract's *script*: all that it remembers, pays and ends, as variables and dated events."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

from nnbsde.finance.terms.formula.levels import Level
from nnbsde.finance.terms.formula.program import Formula
from nnbsde.finance.terms.formula.scope import Touch
from nnbsde.finance.terms.formula.values import Array, Evaluator
from nnbsde.finance.terms.windows import Window

_Level = TypeVar("_Level", bound=Level)


class Variable(NamedTuple):
    """A coordinate of the state after the spots. A "flag" says whether a level was reached."""

    name: str
    today: float
    kind: Literal["price", "number", "flag"] = "number"
    is_positive: bool = False


@dataclass(frozen=True)
class Event:
    """On each of its `dates`, and `when` that holds. Its formulas all see the state before it."""

    field: str
    dates: tuple[float, ...]
    words: str  # what it does, for the schedule
    when: Formula | None = None
    pay: Formula | None = None
    sets: Mapping[int, Formula] = dataclasses.field(default_factory=dict)  # by coordinate
    ends: bool = False
    lag: int | None = None  # business days until it is paid; None for the contract's own

    @property
    def formulas(self) -> list[Formula]:
        return [each for each in (self.when, self.pay, *self.sets.values()) if each]

    def renumbered(self, places: Mapping[int, int]) -> "Event":
        """For a state that holds each coordinate in another place."""
        when, pay = (each and each.renumbered(places) for each in (self.when, self.pay))
        sets = {places[i]: formula.renumbered(places) for i, formula in self.sets.items()}
        return dataclasses.replace(self, when=when, pay=pay, sets=sets)


@dataclass(frozen=True)
class Barrier(Level):
    """A level that is watched on `dates`, or at any time in its window if None."""

    dates: tuple[float, ...] | None = None
    rebate: float = 0.0
    is_rebate_deferred: bool = False  # to maturity


class Running(NamedTuple):
    """A statistic that observes the whole path. Its window has a start."""

    kind: str
    observed: Formula  # of the spots
    coordinate: int
    window: Window

    @property
    def way(self) -> int:
        """1 for a maximum, -1 for a minimum, and 0 for an average."""
        return {"running_max": 1, "running_min": -1}.get(self.kind, 0)

    def weight_of_step(self, t: float, dt: float) -> float:
        """In an average, as it stands after that step."""
        return dt / max(t + dt - self.window.start, 1e-30)


@dataclass(frozen=True)
class Script:
    """Only what happens between dates is no event: `touches`, `knock_outs` and `running`."""

    variables: Sequence[Variable]
    events: Sequence[Event]  # in the order in which those of one date run
    payoff: Formula  # zero if there is none, or if it is a Python function
    touches: Sequence[Touch] = ()
    knock_outs: Sequence[Barrier] = ()
    knocked_in: int | None = None  # the coordinate without which nothing is paid
    running: Sequence[Running] = ()
    # After a date's events, the issuer may choose to end the trade by one of these.
    calls: Mapping[float, Event] = dataclasses.field(default_factory=dict)

    @cached_property
    def by_date(self) -> dict[float, list[Event]]:
        found = defaultdict(list)
        for event in self.events:
            for t in event.dates:
                found[t].append(event)
        return dict(sorted(found.items()))

    @property
    def watched(self) -> list[Level]:
        """All levels that are watched between dates."""
        return [*self.knock_outs, *(level for _, levels in self.touches for level in levels)]

    @property
    def may_end_early(self) -> bool:
        return bool(self.knock_outs or self.calls) or any(event.ends for event in self.events)

    def renumbered(self, places: Mapping[int, int]) -> "Script":
        """For a state that holds each coordinate in another place. What acts on a coordinate with
        no place is left out."""

        def moved(level: _Level) -> _Level:
            return dataclasses.replace(level, asset=places[level.asset])

        return Script(
            self.variables,
            [e.renumbered(places) for e in self.events if e.sets.keys() <= places.keys()],
            self.payoff.renumbered(places),
            [Touch(places[i], tuple(map(moved, own))) for i, own in self.touches if i in places],
            list(map(moved, self.knock_outs)),
            None if self.knocked_in is None else places[self.knocked_in],
            [
                Running(kind, observed.renumbered(places), places[index], window)
                for kind, observed, index, window in self.running
                if index in places
            ],
            {t: call.renumbered(places) for t, call in self.calls.items()},
        )


def run_events(events: Iterable[Event], state: Evaluator) -> tuple[Array, Array]:
    """Changes the `state`. Returns what is paid, and 1 or 0 for whether the contract lives on."""
    paid, alive = state.number(0), state.number(1)
    for event in events:
        happens = alive
        if event.when:
            condition = state(event.when)
            happens = state.chosen(alive, state.truth(condition != 0, condition), alive)
        if event.pay:
            paid = paid + state.chosen(happens, state(event.pay), state.number(0))
        values = {index: state(formula) for index, formula in event.sets.items()}
        for index, value in values.items():
            state.columns[index] = state.chosen(happens, value, state.columns[index])
        if event.ends:
            alive = alive - happens
    return paid, alive
