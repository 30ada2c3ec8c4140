"""Pilot rounds, each on paths around the best policy so far, until paths and policy agree.

A round that earns less than the best so far is never kept.
"""

from dataclasses import dataclass, replace
from typing import Any

from nnbsde.exploration.constant import no_finite_optimum
from nnbsde.exploration.need import need_of
from nnbsde.exploration.pilot import EXACT_FIT, FAILED, Round, constant_round, pilot_round
from nnbsde.exploration.reward_trend import reward_trend
from nnbsde.problem.plan import Plan
from nnbsde.regression.interface import Regressor
from nnbsde.simulation.guide import Guide, TrendKind

_EXTRA_ROUNDS = 6  # of each kind; a trust region that grows in each ends 100,000 times as wide
_MOST_SETBACKS = 2  # in a row, after which more rounds of that kind are unlikely to help
# A pilot's long steps can explain this share of the values, if a trend alone leaves it unfitted.
_MAYBE_PLAIN = 0.03


def best_pilot(plan: Plan, regressor: Regressor) -> Round:
    """Its guide is None if none is needed, and otherwise names any trend that is worth a try."""
    if (need := need_of(plan, regressor)) is None:
        return FAILED
    search = _Search(plan, regressor, need.n_steps)
    if need.guess is None:
        for _ in range(plan.settings.pilot_rounds):
            search.one_round(search.best.guide)
        return search.best

    # A trend alone comes first. Far from the optimum, a network's policy chases the fit's ripples.
    search.best = constant_round(plan, need.guess, need.n_steps)
    trend = reward_trend(plan, _steered(search.best), need.n_steps)
    plain = search.climb(trend) if trend else FAILED
    if not (plain.misfit < _MAYBE_PLAIN and plain is search.best):
        search.climb(None)
    if search.is_growing and not plan.problem.controls.is_bounded:
        raise no_finite_optimum(plan, search.best.pressed[0])
    return replace(search.best, guide=_steered(search.best, trend_alone=trend))


@dataclass
class _Search:
    plan: Plan
    regressor: Regressor
    n_steps: int
    best: Round = FAILED
    n_rounds: int = 0
    is_growing: bool = False  # whether the rounds ran out while the trust region still grew

    def climb(self, trend: TrendKind | None) -> Round:
        """Rounds that fit `trend`, or else a network, while they gain. Returns the best of them.

        After a setback the trust region is halved, and a network's steps are too.
        """
        fewest, setbacks, top = self.plan.settings.pilot_rounds, 0, FAILED
        self.is_growing = False
        for _ in range(fewest + _EXTRA_ROUNDS):
            before, guide = self.best, _steered(self.best, trend_alone=trend)
            assert guide.steering
            if setbacks:
                halved = guide.steering.trust_region.halved()
                guide = _steered(self.best, trend_alone=trend, trust_region=halved)
            found = self.one_round(guide, 2 if setbacks and not trend else 1)
            top = found if found is self.best or found.beats(top) else top
            setbacks = 0 if found is self.best else setbacks + 1
            is_exact = trend and found is self.best and found.misfit < EXACT_FIT  # on any paths
            is_settled = (is_exact or found.is_near(before)) and not (
                found.pressed and found is self.best
            )
            if (is_settled or setbacks >= _MOST_SETBACKS) and self.n_rounds >= fewest:
                return top
        self.is_growing = bool(self.best.pressed) and not setbacks
        return top

    def one_round(self, guide: Guide | None, finer: int = 1) -> Round:
        plan, self.n_rounds = self.plan, self.n_rounds + 1
        plan.monitor.pilot_started(self.n_rounds, max(self.n_rounds, plan.settings.pilot_rounds))
        finer = min(finer, plan.settings.n_steps // self.n_steps)
        found = pilot_round(plan, self.regressor, guide, self.n_steps, finer, self.n_rounds)
        self.best = found if found.beats(self.best) else self.best
        scores = (plan.sign * each.score for each in (found, self.best))
        plan.monitor.pilot_ended(self.n_rounds, *scores)
        return found


def _steered(found: Round, **changes: Any) -> Guide:
    assert found.guide and found.guide.steering
    return replace(found.guide, steering=replace(found.guide.steering, **changes))
