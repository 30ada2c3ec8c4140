"""A policy's value with its derivatives at any time, with barriers and the right to stop."""

from collections.abc import Callable
from functools import partial
from typing import cast

from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.base import ControlProblem, defines
from nnbsde.problem.derivatives import Jet, autograd_jet
from nnbsde.problem.impulses import date_reward, impulse_of
from nnbsde.problem.stopping import Stopping
from nnbsde.problem.structure import structure_of


def value_jet(policy: FeedbackPolicy, t: float, x: Tensor, may_stop: bool = True) -> Jet:
    """At states (n, d), after any event at `t`. At the horizon it is the whole final reward."""
    problem = policy.task.problem
    if t == problem.horizon:
        return autograd_jet(lambda states: _final_value(problem, states), x)
    if not (may_stop and (impulse := policy.impulse(t, x))):
        return _without_impulse(policy, t, x, may_stop)
    after = _without_impulse(policy, t, impulse.state, may_stop)

    def worth(states: Tensor) -> Tensor:
        """The best move is held as it is, which leaves the gradient exact."""
        made = impulse_of(problem, t, states, impulse.size).only(impulse.acts)
        change = made.state - impulse.state
        later = after.value + (after.gradient * change).sum(1) + after.curvature.along(change) / 2
        return made.reward + date_reward(problem, t, made.state) + later

    return autograd_jet(worth, x)


def _without_impulse(policy: FeedbackPolicy, t: float, x: Tensor, may_stop: bool) -> Jet:
    problem = policy.task.problem
    parts = []
    for index, weight in policy.blend(t):
        date, jet = policy.times[index], policy.fits[index].at(t).whole_jet(x)
        if may_stop and (t == date or date not in problem.event_times):
            jet = _after_stopping(policy.task.stopping, date, x, jet)
        parts.append((weight * is_alive(policy, index, x), jet))
    remains = partial(structure_of(problem).after_absorption, t)
    if defines(problem, "survival") and remains(x[:1]) is not None:
        absorbed = 1 - sum((weight for weight, _ in parts), x.new_zeros(len(x)))
        parts.append((absorbed, autograd_jet(cast(Callable[[Tensor], Tensor], remains), x)))
    first, *others = (jet.times(weight) for weight, jet in parts)
    return sum(others, first)


def is_alive(policy: FeedbackPolicy, index: int, x: Tensor) -> Tensor:
    """1 where a path can be on this date, and 0 beyond a barrier, (n,)."""
    problem, (date, end) = policy.task.problem, policy.times[index : index + 2]
    if not defines(problem, "survival"):
        return x.new_ones(len(x))
    held = problem.controls.landmarks()[:1].to(x).repeat(len(x), 1)
    return (problem.survival(date, x, held, end - date, x) > 0).to(x)


def _after_stopping(stopping: Stopping, date: float, x: Tensor, going_on: Jet) -> Jet:
    reward, price = stopping.reward(date, x), stopping.call_price(date, x)
    if reward is None and price is None:
        return going_on

    def paid(states: Tensor) -> Tensor:
        offers = stopping.reward(date, states), stopping.call_price(date, states)
        return stopping.exit_for(*offers, going_on.value).reward

    stops = stopping.exit_for(reward, price, going_on.value).stops
    return autograd_jet(paid, x) + going_on.times(1 - stops.to(x))


def _final_value(problem: ControlProblem, x: Tensor) -> Tensor:
    if problem.horizon not in problem.event_times:
        return problem.terminal_reward(x)
    state, paid, alive = problem.event(problem.horizon, x)
    return paid + alive * problem.terminal_reward(state)
