"""The backward pass on the full grid, held to what the pilot rounds earned."""

from contextlib import suppress
from dataclasses import replace

from nnbsde.errors import DivergenceError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.exploration.pilot import EXACT_FIT, FAILED, Round, full_round
from nnbsde.exploration.rounds import best_pilot
from nnbsde.problem.plan import Plan
from nnbsde.regression.backward import Journals, backward_pass
from nnbsde.regression.interface import Regressor
from nnbsde.simulation.guide import Guide, TrendKind
from nnbsde.simulation.randomization import TrainingPaths, training_paths
from nnbsde.simulation.survey import Survey, survey


def learn_policy(
    plan: Plan, regressor: Regressor, journals: Journals
) -> tuple[TrainingPaths, FeedbackPolicy]:
    """The full solve, on paths around the best pilot's policy if a random control will not do.

    If the rewards are a trend alone, that is fitted first. The whole model follows unless the trend
    is exact and earns what the pilots did, and the better of the two is kept.
    """

    def learned(
        guide: Guide | None, name: str = "", surveyed: Survey | None = None
    ) -> tuple[TrainingPaths, FeedbackPolicy]:
        paths = training_paths(plan, plan.settings.n_steps, guide, surveyed)
        return paths, FeedbackPolicy(backward_pass(plan, regressor, paths, journals(paths, name)))

    best = best_pilot(plan, regressor)
    if not (best.guide and (steering := best.guide.steering) and steering.trend_alone):
        return learned(best.guide, "", survey(plan, best.guide))  # a trend would hide nothing
    plain, found = None, FAILED
    with suppress(DivergenceError):
        found = full_round(plan, (plain := learned(best.guide))[1])
    # A bound distorts a quadratic, perhaps only on paths that are too rare for its fit to show it.
    is_bounded = found.meets_bounds and steering.trend_alone is TrendKind.QUADRATIC
    if plain and found.misfit < EXACT_FIT and not is_bounded and _holds_up(found, best):
        return plain
    try:
        guide = replace(best.guide, steering=replace(steering, trend_alone=None))
        whole = learned(guide, "second-try")
    except DivergenceError:
        if plain is None:
            raise
        return plain
    # Of two that earn the same, the whole model is the one that can follow the value's own shape.
    return whole if not plain or _holds_up(full_round(plan, whole[1]), found) else plain


def _holds_up(found: Round, other: Round) -> bool:
    return found.score > other.score or found.is_near(other, EXACT_FIT)
