"""What cuts the forward pass's noise. Neither way is biased, however wrong the fit is."""

from collections.abc import Callable

from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.constraints import allowed
from nnbsde.problem.jumps import jumps_of
from nnbsde.problem.mixins import WithJumps
from nnbsde.problem.move import advance
from nnbsde.problem.structure import structure_of
from nnbsde.simulation.rollout import Decision, TakenStep

# Standard deviations of the whole horizon's noise. The best drift is infinite where the value is
# zero, and a larger one would leave a few paths with all the weight.
_MOST_DRIFT = 5


def control_variate_for(policy: FeedbackPolicy) -> Callable[[TakenStep], Tensor]:
    has_coefficients = policy.regressor.reads_coefficients(policy.task.problem)

    def gains(step: TakenStep) -> Tensor:
        gain = (_hedge_gain if has_coefficients else _antithetic_gain)(policy, step)
        if step.ratio is None:
            return gain
        jet = step.decision.jet
        value = jet.value if jet else policy.fit_at(step.start).value(step.x)
        return step.ratio * gain + (step.ratio - 1) * value

    return gains


def importance_sampled(policy: FeedbackPolicy, t: float, end: float, x: Tensor) -> Decision:
    """The policy's decision, with the noise drifting by Z / V, to where the value is large."""
    problem, decision = policy.task.problem, policy.decide(t, end, x)
    x = decision.impulse.state if decision.impulse else x
    jet = decision.jet or policy.fit_at(t).jet(x)
    z = structure_of(problem).exposure(t, x, decision.control, jet.gradient)
    drift, most = (z / jet.value[:, None]).nan_to_num(0, 0, 0), _MOST_DRIFT / problem.horizon**0.5
    drift = drift * (most / drift.norm(dim=1, keepdim=True)).clamp_max(1)
    return decision._replace(jet=jet, noise_drift=drift)


def _hedge_gain(policy: FeedbackPolicy, step: TakenStep) -> Tensor:
    """The delta and gamma terms of the value's change."""
    t, x, a, dw = step.start, step.x, step.decision.control, step.dw
    structure, ahead = structure_of(policy.task.problem), policy.step(t, step.end)
    jet = step.decision.jet or policy.fit_at(t).jet(x)
    surprise = structure.surprise(t, x, a, ahead.dt, dw, step.move.arrival)
    sampled, exact = ahead.gamma_gain(x, a, dw[None], jet.curvature)
    gain = (jet.gradient * surprise).sum(1) + sampled - exact
    if isinstance(problem := policy.task.problem, WithJumps):
        gain = gain + _compensated_jump(policy, problem, step, jet.value)
    return gain


def _compensated_jump(
    policy: FeedbackPolicy, problem: WithJumps, step: TakenStep, value: Tensor
) -> Tensor:
    """What the jump that happened gained, less the mean of that."""
    t, dt, x = step.start, step.end - step.start, step.x
    jumps = jumps_of(problem, t, x, allowed(problem, t, x, step.decision.control, dt))
    after = policy.task.inside(
        t, states := jumps.states.flatten(0, 1), policy.fit_at(t).value(states)
    )
    gains = jumps.rewards + after.view_as(jumps.rates) - value[:, None]
    drawn = jumps._replace(rewards=gains).drawn(x, dt, step.dw)[1]
    return drawn - (jumps.chances(dt) * gains).sum(1)


def _antithetic_gain(policy: FeedbackPolicy, step: TakenStep) -> Tensor:
    """Half of what the step gains over the same step with the opposite noise."""
    problem, a = policy.task.problem, step.decision.control
    moves = step.move, advance(problem, step.start, step.end, step.x, a, -step.dw)
    taken, other = (m.reward + m.weight * policy.value(step.end, m.state) for m in moves)
    return (taken - other) / 2
