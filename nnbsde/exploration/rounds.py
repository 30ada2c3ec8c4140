"""Pilot rounds, each on paths around the best policy so far, until paths and policy agree.

A round that earns less than the best so far is never kept.
"""

from dataclasses import dataclass, replace
from typing import Any

from nnbsde.exploration.constant import FirstGuess, no_finite_optimum
from nnbsde.exploration.need import need_of
from nnbsde.exploration.pilot import (
    EXACT_FIT,
    FAILED,
    Round,
    constant_round,
    pilot_round,
    regulator_round,
)
from nnbsde.exploration.reward_trend import reward_trend
from nnbsde.exploration.rivals import rivals
from nnbsde.problem.plan import Plan
from nnbsde.regression.interface import Regressor
from nnbsde.simulation.guide import Guide, TrendKind

_EXTRA_ROUNDS = 6  # of each kind; a trust region that grows in each ends 100,000 times as wide
# A pilot's long steps can explain this share of the values, if a trend alone leaves it unfitted.
_MAYBE_PLAIN = 0.03
_NARROWING = 4  # which leaves twice the range of the controls that the best policy used


def best_pilot(plan: Plan, regressor: Regressor) -> Round:
    """Its guide is None if none is needed, and otherwise names any trend that is worth a try."""
    if (need := need_of(plan, regressor)) is None:
        return FAILED
    search = _Search(plan, regressor, need.n_steps)
    if need.guess is None:
        for _ in range(plan.settings.pilot_rounds):
            search.one_round(search.best.guide)
        return search.best

    best = search.from_guess(need.guess)
    for control in rivals(plan, need.guess, need.n_steps, best.score):
        found = search.from_guess(need.guess._replace(control=control))
        best = found if found.beats(best) else best
    return best


@dataclass
class _Search:
    plan: Plan
    regressor: Regressor
    n_steps: int
    best: Round = FAILED
    n_rounds: int = 0

    def from_guess(self, guess: FirstGuess) -> Round:
        """A trend alone comes first. Far from the optimum, a network's ripples mislead."""
        constant = constant_round(self.plan, guess, self.n_steps)
        regulator = regulator_round(self.plan, _steered(constant), self.n_steps)
        self.best = regulator if regulator.beats(constant) else constant
        trend = reward_trend(self.plan, _steered(self.best), self.n_steps)
        is_growing = bool(trend) and self.climb(trend)
        if not self.best.misfit < _MAYBE_PLAIN:
            is_growing = self.climb(None)
        if is_growing and not self.plan.problem.controls.is_bounded:
            raise no_finite_optimum(self.plan, self.best.pressed[0])
        return replace(self.best, guide=_steered(self.best, trend_alone=trend))

    def climb(self, trend: TrendKind | None) -> bool:
        """Rounds that fit `trend` alone, or else the whole model, for as long as they gain.

        Returns whether they ran out while the policy still pressed on its trust region.
        """
        fewest = self.plan.settings.pilot_rounds
        for _ in range(fewest + _EXTRA_ROUNDS):
            before = self.best
            found = self.one_round(_steered(before, trend_alone=trend))
            if not trend and before.solved and before.clearly_beats(found):
                found = self.one_round(_more_cautious(before))
            if trend and found.misfit < EXACT_FIT and not found.pressed:
                return False  # it would be the same on any paths
            is_settled = found.is_near(before) and not found.pressed
            if (is_settled or found is not self.best) and self.n_rounds >= fewest:
                return False
        return bool(self.best.pressed)

    def one_round(self, guide: Guide | None) -> Round:
        plan, self.n_rounds = self.plan, self.n_rounds + 1
        plan.monitor.pilot_started(self.n_rounds, max(self.n_rounds, plan.settings.pilot_rounds))
        found = pilot_round(plan, self.regressor, guide, self.n_steps, self.n_rounds)
        self.best = found if found.beats(self.best) else self.best
        scores = (plan.sign * each.score for each in (found, self.best))
        plan.monitor.pilot_ended(self.n_rounds, *scores)
        return found


def _steered(found: Round, **changes: Any) -> Guide:
    assert found.guide and found.guide.steering
    return replace(found.guide, steering=replace(found.guide.steering, **changes))


def _more_cautious(found: Round) -> Guide:
    """A wide region lets a policy chase the fit's ripples, so a step that fails narrows it."""
    assert found.guide and found.guide.steering
    region = found.guide.steering.trust_region.narrowed(_NARROWING)
    return _steered(found, trend_alone=None, trust_region=region)
