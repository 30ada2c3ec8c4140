"""The levels at which something happens to a contract, and when they are looked at."""

from collections import defaultdict
from typing import NamedTuple

from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.formula.levels import Level, comparisons
from nnbsde.finance.terms.windows import ALWAYS, Window


class Trigger(NamedTuple):
    asset: int
    level: float
    effect: str  # in a word or two
    dates: tuple[float, ...] | None  # None if it is watched at any time
    window: Window = ALWAYS  # from the first such time to the last


def triggers(terms: Terms) -> list[Trigger]:
    """One for each level of each asset. Of a level's several effects, the gravest is named."""
    script, effects = terms.script, dict[tuple[int, float], str]()
    watched: dict[tuple[int, float], set[float | None]] = defaultdict(set)
    ends: dict[tuple[int, float], list[float]] = defaultdict(list)

    def add(level: Level, effect: str, dates: tuple[float, ...] | None) -> None:
        effects.setdefault(key := (level.asset, level.level), effect)
        watched[key].update([None] if dates is None else dates)
        ends[key] += level.window if dates is None else ()

    for effect, barriers in (("knock-out", terms.knock_outs), ("knock-in", terms.knock_ins)):
        for barrier in barriers:
            add(barrier, effect, barrier.dates)
    for level in (level for _, levels in script.touches for level in levels):
        add(level, "touch", None)
    for event in sorted(script.events, key=lambda event: (not event.ends, event.pay is None)):
        effect = "early end" if event.ends else "payment" if event.pay else "observed"
        for formula in event.formulas:
            for level in comparisons(formula, len(terms.assets)).levels:
                add(level, effect, event.dates)
    for t, call in script.calls.items():
        for level in (e for f in call.formulas for e in comparisons(f, len(terms.assets)).levels):
            add(level, "call", (t,))
    for level in comparisons(script.payoff, len(terms.assets)).levels:
        add(level, "at maturity", (terms.maturity,))
    return [
        Trigger(
            *key,
            effects[key],
            None if None in dates else tuple(sorted(filter(None, dates))),
            Window(min(ends[key]), max(ends[key])) if ends[key] else ALWAYS,
        )
        for key, dates in sorted(watched.items())
    ]


def observation_dates(terms: Terms) -> list[float]:
    """The dates on which the spots decide something, which a dividend or a new band does not."""
    events = (event for event in terms.script.events if not event.field.startswith("assets."))
    return sorted(
        {t for event in events for t in event.dates}.union(terms.exercise_dates, terms.script.calls)
    )
