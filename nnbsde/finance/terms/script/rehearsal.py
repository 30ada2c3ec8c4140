"""Runs a script on a few paths as soon as it is read, to find a payment that is not finite."""

from collections.abc import Sequence

import numpy as np

from nnbsde.errors import FieldError
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.formula.levels import watched_after
from nnbsde.finance.terms.formula.program import Formula
from nnbsde.finance.terms.formula.values import Array, Evaluator
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script.script import Event, Script, run_events

# Fewer paths than any training has, so that what fails here would surely fail there.
_MOST_PATHS, _FEWEST_PATHS = 256, 8
_MOST_DRAWS = 2**21  # paths times assets times dates, which take a small part of a second
_MOST_EVENTS = 5000  # played, over all dates, which take a second; the solver checks the rest
_LARGEST = 3e38  # the solver counts in 32 bits
_MOST_SHOWN = 4


def rehearse(
    script: Script,
    assets: Sequence[Asset],
    correlation: Array,
    maturity: float,
    reading: Reading,
    with_payoff: bool,
) -> None:
    """The paths have the top of each volatility band, this `correlation` (d, d), and no drift."""
    dates = sorted({*script.by_date, *script.calls, maturity})
    n = min(max(_MOST_DRAWS // (len(assets) * len(dates)), _FEWEST_PATHS), _MOST_PATHS)
    today = [*(asset.spot for asset in assets), *(each.today for each in script.variables)]
    names = [*(asset.name for asset in assets), *(each.name for each in script.variables)]
    state, random = Evaluator([np.full(n, value) for value in today]), np.random.default_rng(0)
    sizes, directions = np.linalg.eigh(correlation)
    root = directions * np.sqrt(sizes.clip(0))

    def require_finite(formula: Formula | None, field: str, t: float, where: Array = True) -> None:
        if (
            formula
            and (broken := ~(abs(state(formula)) < _LARGEST) & where & np.ones(n, bool)).any()
        ):
            shown = sorted(formula.coordinates)[:_MOST_SHOWN]
            at = ", ".join(f"{names[i]} = {state.columns[i][broken.argmax()]:.4g}" for i in shown)
            raise FieldError(
                formula.field or field,
                f" is not finite at {reading.moment(t)}"
                f"{at and f', where {at}'}; guard it with max(...) or if(...)",
            )

    def play(event: Event, t: float, alive: Array) -> Array:
        require_finite(event.when, event.field, t, alive)
        happens = alive & (state(event.when) != 0) if event.when else alive
        for formula in (event.pay, *event.sets.values()):
            require_finite(formula, event.field, t, happens)
        with np.errstate(all="ignore"):
            return alive & (run_events([event], state)[1] != 0)

    n_played = 0
    for start, t in zip([0.0, *dates], dates, strict=False):
        if (n_played := n_played + len(script.by_date.get(t, []))) > _MOST_EVENTS:
            return
        for i, draws in enumerate(root @ random.standard_normal((len(assets), n))):
            deviation = assets[i].variance(start, t, 1) ** 0.5
            state.columns[i] = state.columns[i] * np.exp(deviation * draws)
        for index, levels in script.touches:
            reached = np.any([state(level.reached) for level in watched_after(start, levels)], 0)
            state.columns[index] = np.maximum(state.columns[index], reached)
        for each in (e for e in script.running if e.window.is_open_after(start)):
            so_far, now = state.columns[each.coordinate], state(each.observed)
            require_finite(each.observed, "fixings", t)
            mean = so_far + each.weight_of_step(start, t - start) / 2 * (now - so_far)
            extreme = (np.maximum if each.way > 0 else np.minimum)(so_far, now)
            state.columns[each.coordinate] = extreme if each.way else mean
        # Paths that ended on an earlier date go on, as they do in the solver.
        alive = np.ones(n, bool)
        for event in filter(None, [*script.by_date.get(t, []), script.calls.get(t)]):
            alive = play(event, t, alive)
    if with_payoff:
        require_finite(script.payoff, "payoff", maturity)
