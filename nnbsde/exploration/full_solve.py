"""The backward pass on the full grid, held to what the pilot rounds earned."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from nnbsde.errors import DivergenceError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.exploration.pilot import EXACT_FIT, FAILED, Round, full_round
from nnbsde.exploration.rounds import best_pilot
from nnbsde.problem.plan import Plan
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.monitor import Monitor
from nnbsde.simulation.guide import Shape
from nnbsde.simulation.randomization import TrainingPaths, training_paths

_CLEAR_LOSS = 0.001  # of the value; a smaller one is not worth a second pass

Learn = Callable[[TrainingPaths, bool], FeedbackPolicy]
"""The full backward pass over some paths. It is told whether it is a second try."""


class Explored(NamedTuple):
    paths: TrainingPaths
    policy: FeedbackPolicy


def learn_policy(plan: Plan, regressor: Regressor, monitor: Monitor, learn: Learn) -> Explored:
    """The full solve, on paths around the best pilot's policy if a random control will not do.

    If the rewards have a plain shape, that is fitted first. A network follows unless it is exact
    and earns what the pilots did, and the better of the two is kept.
    """
    best = best_pilot(plan, regressor, monitor)
    paths = training_paths(plan, plan.settings.n_steps, best.guide)
    if best.guide is None or paths.steering is None or paths.steering.shape is None:
        return Explored(paths, learn(paths, False))
    plain, found = None, FAILED
    with suppress(DivergenceError):
        plain = Explored(paths, learn(paths, False))
        found = full_round(plan, plain.policy)
    # A bound bends a quadratic, perhaps only on paths that are too rare for its fit to show it.
    is_bent = found.meets_bounds and paths.steering.shape is Shape.QUADRATIC
    if plain and found.misfit < EXACT_FIT and not is_bent and _holds_up(found, best):
        return plain

    # If rare paths carried that policy's value, the network is trained on more of them.
    steering = replace(paths.steering, shape=None, push=found.push.drift if found.push else None)
    paths = training_paths(plan, plan.settings.n_steps, replace(best.guide, steering=steering))
    try:
        network = Explored(paths, learn(paths, True))
    except DivergenceError:
        if plain is None:
            raise
        return plain
    # Of two that earn the same, the network is the one that can follow the value's own shape.
    return network if not plain or _holds_up(full_round(plan, network.policy), found) else plain


def _holds_up(found: Round, rival: Round) -> bool:
    return found.score > rival.score or found.is_near(rival, _CLEAR_LOSS)
