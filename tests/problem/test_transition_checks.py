"""A transition that departs from its drift and diffusion is found, and a sound one is not."""

import math

import pytest
import torch
from helpers import SPREAD, TINY, Steering, black_scholes, simulator, tiny_q, variant

import nnbsde
from nnbsde.problem.check import check_problem
from nnbsde.problem.transition_checks import disagreement
from nnbsde.runtime.workers import Workers


class Stock(nnbsde.ControlProblem):
    initial_state, horizon, positive_states = (100.0,), 1.0, True
    controls = nnbsde.Box(0.1, 0.2)

    def drift(self, t, x, a):
        return 0.03 * x

    def diffusion(self, t, x, a):
        return a * x

    def transition(self, t, x, a, dt, dw):
        return x * torch.exp((0.03 - a * a / 2) * dt + a * dw[:, :1])

    def terminal_reward(self, x):
        return (x[:, 0] - 100).clamp_min(0)


def stock(step, **members):
    def transition(self, t, x, a, dt, dw):
        return step(Stock.transition(self, t, x, a, dt, dw), x, a, dt, dw)

    return type("Changed", (Stock,), {"transition": transition} | members)()


def tail(dw, dt, intensity):
    return torch.special.ndtr(-dw / dt**0.5) < intensity * dt


def plane(transition, drift=0.0, diffusion=((1.0, 0.0), (0.6, 0.8)), start=(0.0, 0.0)):
    members = {"drift": drift, "diffusion": diffusion, "transition": transition}
    return variant(initial_state=start, **members)


def heston_drift(self, t, x, a):
    return torch.stack([0 * x[:, 0], 2 * (0.04 - x[:, 1])], 1)


def heston_diffusion(self, t, x, a):
    return x[:, 1:].clamp_min(0).sqrt() * torch.stack([x[:, 0], 0 * x[:, 0] + 0.6], 1)


def heston_step(self, t, x, a, dt, dw):
    moved = nnbsde.ControlProblem.transition(self, t, x, a, dt, dw)
    spot = x[:, 0] * torch.exp(x[:, 1].sqrt() * dw[:, 0] - x[:, 1] * dt / 2)
    return torch.stack([spot, moved[:, 1].clamp_min(0)], 1)


def stiff_step(self, t, x, a, dt, dw):
    pull = math.exp(-200 * dt)
    return a + (x - a) * pull + 0.5 * dw * ((1 - pull**2) / (400 * dt)) ** 0.5


def running_sum(self, t, x, a, dt, dw):
    moved = x[:, :1] + dw[:, :1]
    return torch.cat([moved, x[:, 1:] + (x[:, :1] + moved) * dt / 2], 1)


def other_root(rho):
    root = torch.tensor([[(1 - rho**2) ** 0.5, rho], [0.0, 1.0]])
    return lambda self, t, x, a, dt, dw: x + dw @ root.T.to(dw)


SOUND = {
    "exact": Stock(),
    "milstein": stock(
        lambda _, x, a, dt, dw: x * (1 + 0.03 * dt + a * dw + a * a * (dw**2 - dt) / 2)
    ),
    "own draws": stock(
        lambda _, x, a, dt, dw: x * (1 + 0.03 * dt + a * torch.randn_like(x) * dt**0.5)
    ),
    "stiff": variant(drift=lambda self, t, x, a: 200 * (a - x), transition=stiff_step),
    "heston": plane(heston_step, heston_drift, heston_diffusion, (100.0, 0.04)),
    "other root": plane(other_root(0.6)),
    "running sum": plane(
        running_sum, lambda s, t, x, a: x.flip(1) * x.new_tensor([0, 1]), (1.0, 0.0)
    ),
    "no noise": variant(diffusion=0.0, transition=lambda s, t, x, a, dt, dw: x + a * dt),
    "far from zero": variant(
        initial_state=(1e4,), transition=lambda s, t, x, a, dt, dw: x + a * dt + 0.5 * dw
    ),
}
DEPARTING = {
    "jump in a tail": stock(lambda to, x, a, dt, dw: to * (1 - 0.1 * tail(dw, dt, 1))),
    "rare crash": stock(lambda to, x, a, dt, dw: to * (1 - 0.5 * tail(dw, dt, 0.002))),
    "own jumps": stock(lambda to, x, a, dt, dw: to * 0.9 ** torch.poisson(0 * x + 0.5 * dt)),
    "small jumps": stock(
        lambda to, x, a, dt, dw: (
            to * (1 + 0.02 * torch.randn_like(x) * (torch.rand_like(x) < 9 * dt))
        )
    ),
    "more noises": stock(lambda to, x, a, dt, dw: to * (1 + 0.1 * dw[:, 1:]), n_noises=2),
    "dividend": stock(lambda to, x, a, dt, dw: to * math.exp(-0.03 * dt)),
    "stronger control": variant(transition=lambda s, t, x, a, dt, dw: x + 1.3 * a * dt + 0.5 * dw),
    "other correlation": plane(other_root(0.3)),
}


def verdict(problem, seed, dtype=torch.float32):
    workers = Workers(seed, dtype)
    return disagreement(problem, check_problem(problem, workers).noise, workers)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_transition_is_left_alone(name):
    assert [verdict(SOUND[name], seed) for seed in range(4)] == [None] * 4
    assert verdict(SOUND[name], 0, torch.float64) is None


@pytest.mark.parametrize("name", DEPARTING)
def test_a_departure_is_found(name):
    assert all(verdict(DEPARTING[name], seed) for seed in range(4))


def test_the_default_solver_changes_network_and_gets_the_jumps_right():
    def merton(to, x, a, dt, dw):
        return to * (1 - 0.2 * tail(dw[:, 1:], dt, 1)) / (1 - 0.2 * dt)

    sizes = {"n_paths": 1024, "n_steps": 8, "n_substeps": 8, "max_eval_paths": 32768}
    with pytest.warns(nnbsde.InputWarning, match="transition disagrees.*q_network"):
        result = nnbsde.solve(
            stock(merton, n_noises=2), first_iterations=20, bracket=False, **sizes
        ).result
    true = sum(
        black_scholes(100 * math.exp(0.23) * 0.8**n, 100, 0.2, 1) / math.e / math.factorial(n)
        for n in range(10)
    )
    assert result.policy_value == pytest.approx(true, abs=3.5 * result.policy_stderr + 0.05)
    assert "disagrees" in result.warnings[0]


def test_a_user_who_insists_on_the_default_network_gets_it_with_a_warning():
    with pytest.warns(nnbsde.InputWarning, match="may be far from the best"):
        solution = nnbsde.solve(DEPARTING["dividend"], network="value", **TINY)
    assert "may be far from the best" in solution.result.warnings[0]


def test_added_jumps_that_ignore_dw_are_refused_with_the_fix():
    with pytest.warns(nnbsde.InputWarning), pytest.raises(nnbsde.InputError, match="column of dw"):
        nnbsde.solve(DEPARTING["own jumps"])


@pytest.mark.parametrize("options", [{}, {"network": "value"}])
def test_a_contract_with_its_own_drift_in_transition_keeps_an_unbiased_price(options):
    class Falling(nnbsde.Contract):
        def transition(self, t, x, a, dt, dw):
            return super().transition(t, x, a, dt, dw) * math.exp(-0.1 * dt)

    contract = Falling(assets={"S": {"spot": 100, "volatility": 0.2}}, payoff=SPREAD, maturity=1)
    with pytest.warns(nnbsde.InputWarning, match="its mean differs"):
        result = nnbsde.solve(contract, **TINY | options).result
    low, high = (black_scholes(100, strike, 0.2, 1, dividend=0.1) for strike in (90, 110))
    assert abs(result.policy_value - (low - high)) < 3.5 * result.policy_stderr


def test_q_network_never_reads_the_coefficients():
    lying = variant(drift=7.0, diffusion=9.0, transition=type(simulator()).transition)
    ours, bare = (tiny_q(p, dispersion=0, pilot_rounds=1).result for p in (lying, simulator()))
    assert (ours.regression_value, ours.policy_value) == (bare.regression_value, bare.policy_value)
    assert ours.policy_value == pytest.approx(Steering.exact, abs=0.06)
