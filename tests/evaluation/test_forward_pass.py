import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from helpers import Steering, one_asset, tiny, variant

import nnbsde
from nnbsde import plots
from nnbsde.evaluation.control_variate import control_variate_for, importance_sampled
from nnbsde.evaluation.forward import ForwardPass
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.rollout import Decision
from nnbsde.solution import record_of


def heston(floor):
    """A call, with the parameters of Fang and Oosterlee (2008), worth 5.7852."""

    def diffusion(self, t, x, a):
        root, rho = x[:, 1].clamp_min(floor).sqrt(), -0.5711
        rows = x.new_tensor([[1, 0], [0.5751 * rho, 0.5751 * (1 - rho**2) ** 0.5]])
        return torch.stack([x[:, 0] * root, root], 1)[..., None] * rows

    return variant(
        initial_state=(100.0, 0.0175),
        state_names=["spot", "variance"],
        controls=nnbsde.FiniteSet([0]),
        positive_states=True,
        drift=lambda s, t, x, a: x.new_tensor([0, 1.5768]) * (0.0398 - x.clamp_min(floor)),
        diffusion=diffusion,
        running_reward=nnbsde.ControlProblem.running_reward,
        terminal_reward=lambda s, x: (x[:, 0] - 100).clamp_min(0),
    )


def test_a_positive_state_that_steps_take_below_zero_is_handled():
    solution = tiny(heston(floor=0), n_steps=24, n_substeps=16, n_paths=1024, n_eval_paths=2048)
    assert solution.result.policy_value == pytest.approx(5.7852, rel=0.01)
    assert solution.result.policy_stderr < 0.02
    assert "variance below zero" in solution.result.notes[0]
    assert solution.value(0.5, [100, 0]) > 0


def test_it_is_named_if_the_problems_functions_fail_there():
    with pytest.raises(nnbsde.NumericalError, match=r"took variance to zero or below.*clamp_min"):
        tiny(heston(floor=-math.inf))


@pytest.mark.parametrize("size", [100, math.inf])
def test_a_control_variate_never_makes_the_error_larger(size):
    def estimate(control_variate):
        forward = ForwardPass(Steering(), [0, 0.5, 1], 1, lambda t, end, x: Decision(-x / 2))
        return replace(forward, control_variate=control_variate).estimate(512, Workers())

    plain = estimate(None)
    assert estimate(lambda step: size * step.dw[:, 0]) == plain
    assert estimate(lambda step: step.dw[:, 0] / 2).stderr < 0.8 * plain.stderr


def test_importance_sampling_is_unbiased_and_its_added_noise_has_mean_zero():
    policy = record_of(tiny(Steering(), pilot_rounds=0)).policy
    plain = ForwardPass(Steering(), policy.times, 1, policy.decide)
    sampled = replace(plain, decide=partial(importance_sampled, policy))
    hedged = replace(sampled, control_variate=control_variate_for(policy))
    usual, *others = (each.estimate(2**16, Workers()) for each in (plain, sampled, hedged))
    assert usual.stderr > 1.5 * others[0].stderr > 2 * others[1].stderr
    for other in others:
        assert abs(other.value - usual.value) < 3.5 * math.hypot(other.stderr, usual.stderr)


def test_a_standard_error_comparable_to_the_value_warns():
    def warns(strike):
        result = tiny(one_asset(f"S - {strike}", 0.2), control_variate=False).result
        assert abs(result.policy_value - (100 - strike)) < 4 * result.policy_stderr
        return any("comparable to the policy value" in text for text in result.warnings)

    assert warns(99)
    assert not warns(80)


def test_the_running_reward_is_integrated_to_second_order():
    problem = variant(
        diffusion=0.0,
        discount_rate=0.5,
        running_reward=lambda s, t, x, a: (1 + t) * x[:, 0] ** 2,
        terminal_reward=lambda s, x: 0 * x[:, 0],
    )
    t = (torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000
    true = float(((1 + t) * (1 - t) ** 2 * (-t / 2).exp()).mean())
    coarse, fine = (
        nnbsde.evaluate(problem, lambda t, x: 0 * x - 1, n_paths=16, n_steps=n).value - true
        for n in (8, 16)
    )
    assert coarse / fine == pytest.approx(4, rel=0.05)


@pytest.mark.slow
def test_substeps_are_added_where_holding_the_control_costs_much():
    problem = variant(drift=lambda s, t, x, a: 4 * a, controls=nnbsde.Box(-math.inf, math.inf))
    true = 1 / 17 + 0.25 * math.log(17) / 16
    held, adjusted = (
        tiny(problem, n_steps=12, relative_step_error=error).result.policy_value - true
        for error in (0, 0.001)
    )
    assert 0 < adjusted < held / 2


def test_simulated_paths_follow_the_policy_and_can_be_drawn():
    solution = tiny(Steering(), n_steps=12)
    paths = solution.simulate(2000, seed=3)
    assert paths.times.tolist() == pytest.approx(solution.times)
    assert paths.is_alive.all()
    torch.testing.assert_close(
        paths.controls[:, 5], solution.control(solution.times[5], paths.states[:, 5])
    )
    assert float(paths.states[:, -1].mean()) == pytest.approx(0.5, abs=0.03)
    assert float(paths.rewards.mean()) == pytest.approx(Steering.exact, abs=0.04)
    assert solution.simulate(2000, seed=3).states.equal(paths.states)
    state, control = plots.policy_paths(solution, 50).axes
    assert state.lines[-1].get_ydata()[0] == 1
    assert control.lines[-1].get_ydata()[0] == pytest.approx(-0.5, abs=0.03)


def test_a_simulated_path_stays_where_it_stopped():
    put = one_asset("max(100 - S, 0)", rate=0.1, exercise="american")
    paths = tiny(put).simulate(200)
    stopped = ~paths.is_alive[:, -2]
    assert 20 < stopped.sum() < 180
    assert paths.states[stopped, -1].equal(paths.states[stopped, -2])
    assert paths.controls[stopped, -1].isnan().all()
    assert paths.states[stopped, -1].median() < 95
