"""The one rollout and the one expectation over a step, on cases that can be worked out by hand."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import Steering, variant

from nnbsde.problem.stopping import Exit
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.draws import even_draws, phases, spherical_draws
from nnbsde.simulation.expectation import OneStep
from nnbsde.simulation.rollout import Decision, Rollout, Weighted, brownian


@pytest.fixture
def stream():
    return Workers(dtype=torch.float64).stream(Purpose.PROBE)


def test_events_exits_and_discounting_add_up_path_by_path(stream):
    problem = variant(
        diffusion=0.0,
        discount_rate=0.1,
        event_times=[0.5],
        event=lambda s, t, x: (2 * x, 3 + 0 * x[:, 0], 0.25 + 0 * x[:, 0]),
        running_reward=lambda s, t, x, a: 0 * x[:, 0],
    )

    def decide(t, end, x):
        stops = torch.tensor([False, t == 0.5])
        return Decision(0 * x + 1, exit=Exit(stops, 7.0 * stops, stops & False))

    seen, x = [], torch.ones(2, 1).double()
    rewards = Rollout(problem, [0, 0.5, 1], decide).rewards(x, brownian(stream, 2, 1), seen.append)
    half = math.exp(-0.05)
    assert rewards.tolist() == pytest.approx([half * (3 + half * 3.5**2 / 4), half * (3 + 7 / 4)])
    assert [float(step.x[0]) for step in seen] == [1, 3]


@pytest.mark.parametrize("delta", [None, 5.0])
def test_the_mean_over_a_step_is_the_closed_form_with_or_without_a_hedge(delta, stream):
    x, a = stream.normal(2, 2000, 1)
    ahead = OneStep(Steering(), 0.2, 0.3, lambda y: y[:, 0] ** 2)
    exact = (0.1 * a**2 + (x + 0.1 * a) ** 2 + 0.025)[:, 0]
    held = None if delta is None else 0 * x + delta
    cubature = spherical_draws(1, next(phases(len(x), stream)), 1, stream)
    torch.testing.assert_close(ahead.outcomes(x, a, cubature, delta=held).mean, exact)
    errors = ahead.outcomes(x, a, even_draws(4, len(x), 1, stream), delta=held).mean - exact
    assert abs(errors.mean()) < 3.5 * errors.std() / len(x) ** 0.5 < 2e-3


def test_the_cost_of_holding_a_control_is_its_regret_halfway_times_the_step(stream):
    """With a regret of x^2 and no drift, that is (0.25 dt / 2) dt."""
    x, ahead = torch.zeros(4000, 1).double(), OneStep(Steering(), 0.0, 0.2, None)
    noise = even_draws(4, len(x), 1, stream).noise
    cost = ahead.holding_cost(x, x, noise, lambda t, y, a: y[:, 0] ** 2, None)
    assert float(cost.mean()) == pytest.approx(0.25 * 0.1 * 0.2, rel=0.02)


@pytest.mark.parametrize("ceiling", [1.2, -9.0])
def test_dropping_the_paths_that_have_ended_changes_no_reward(ceiling):
    problem = variant(
        event_times=[0.25, 0.5, 0.75],
        event=lambda s, t, x: (x, x[:, 0], (x[:, 0] < ceiling).to(x)),
    )

    def rewards(drops_ended):
        stream, sizes = Workers(dtype=torch.float64).stream(Purpose.PROBE), []
        plain = brownian(stream, 99, 1)
        rollout = Rollout(problem, [i / 8 for i in range(9)], lambda t, end, x: Decision(x.sin()))
        found = replace(rollout, drops_ended=drops_ended).rewards(
            torch.ones(99, 1).double(),
            lambda *step: Weighted(dw := plain(*step), dw[:, 0].exp()),
            lambda step: sizes.append(len(step.x)),
        )
        return found, sizes[-1]

    (whole, _), (thinned, n_left) = rewards(False), rewards(True)
    assert thinned.equal(whole) and (n_left < 60) == (ceiling > 0)
