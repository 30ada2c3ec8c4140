"""The backward pass on the full grid, held to what the pilot rounds earned."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from nnbsde.errors import DivergenceError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.exploration.pilot import Round, full_round
from nnbsde.exploration.rounds import best_pilot
from nnbsde.problem.plan import Plan
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.monitor import Monitor
from nnbsde.simulation.guide import Shape
from nnbsde.simulation.randomization import TrainingPaths, training_paths

# If a plain shape leaves less than this share of the values unfitted, the rest is their noise.
_EXACT_FIT = 0.001
_CLEAR_LOSS = 0.001  # of the value; a smaller one is not worth a second pass

Learn = Callable[[TrainingPaths, bool], FeedbackPolicy]
"""The full backward pass over some paths. It is told whether it is a second try."""


class Explored(NamedTuple):
    paths: TrainingPaths
    policy: FeedbackPolicy


def learn_policy(plan: Plan, regressor: Regressor, monitor: Monitor, learn: Learn) -> Explored:
    """The full solve, on paths around the best pilot's policy if a random control will not do.

    The full solve counts as a round too. If it diverges, earns less than a pilot did, or is a
    plain shape that does not fit, the other kind of fit gets a try on the same paths. The better
    of the two is kept.
    """
    best, shape = best_pilot(plan, regressor, monitor)
    paths = training_paths(plan, plan.settings.n_steps, best.guide)
    if (steering := paths.steering) is None or shape is None:
        return Explored(paths, learn(paths, False))
    tries: dict[Shape | None, tuple[Round, FeedbackPolicy]] = {}
    for is_second, kind in enumerate((shape, None) if steering.shape else (None, shape)):
        paths.steering = replace(steering, shape=kind)
        try:
            policy = learn(paths, bool(is_second))
        except DivergenceError:
            if is_second and not tries:
                raise
            continue
        found = full_round(plan, policy)
        tries[kind] = found, policy
        if _holds_up(found, best) and (kind is None or found.misfit < _EXACT_FIT):
            break
    # Of two that earn the same, the network is the one that can follow the value's own shape.
    if None in tries and all(_holds_up(tries[None][0], found) for found, _ in tries.values()):
        return Explored(paths, tries[None][1])
    return Explored(paths, max(tries.values(), key=lambda each: each[0].score)[1])


def _holds_up(found: Round, rival: Round) -> bool:
    return found.score > rival.score or found.is_near(rival, _CLEAR_LOSS)
