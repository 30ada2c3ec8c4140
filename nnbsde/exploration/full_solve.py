"""The backward pass on the full grid, held to what the pilot rounds earned."""

from contextlib import suppress
from dataclasses import replace

from nnbsde.errors import DivergenceError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.exploration.pilot import EXACT_FIT, FAILED, Round, Solved, full_round
from nnbsde.exploration.rounds import best_pilot
from nnbsde.problem.plan import Plan
from nnbsde.regression.backward import Journals, backward_pass
from nnbsde.regression.interface import Regressor
from nnbsde.simulation.guide import Guide, TrendKind
from nnbsde.simulation.randomization import training_paths
from nnbsde.simulation.survey import Survey, survey


def learn_policy(plan: Plan, regressor: Regressor, journals: Journals) -> Solved:
    """The full solve, on paths around the best pilot's policy if a random control will not do.

    If the rewards are a trend alone, that is fitted first. The whole model follows unless the trend
    is exact and earns what the pilots did, and the better of the two is kept. Like any round of
    policy iteration, a full solve that earns clearly less than its guide is not kept.
    """

    def learned(guide: Guide | None, name: str = "", surveyed: Survey | None = None) -> Solved:
        paths = training_paths(plan, plan.settings.n_steps, guide, surveyed)
        return paths, FeedbackPolicy(backward_pass(plan, regressor, paths, journals(paths, name)))

    def kept(solved: Solved, found: Round) -> Solved:
        return best.solved if best.solved and best.clearly_beats(found) else solved

    best = best_pilot(plan, regressor)
    if not (best.guide and (steering := best.guide.steering)):
        return learned(best.guide, "", survey(plan, best.guide))
    if not steering.trend_alone:  # a trend hides nothing, so it needs no survey
        whole = learned(best.guide, "", survey(plan, best.guide))
        return kept(whole, full_round(plan, whole[1]))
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
        return kept(plain, found)
    # Of two that earn the same, the whole model is the one that can follow the value's own shape.
    other = full_round(plan, whole[1])
    return kept(whole, other) if not plain or _holds_up(other, found) else kept(plain, found)


def _holds_up(found: Round, other: Round) -> bool:
    return found.score > other.score or found.is_near(other, EXACT_FIT)
