"""Problems that are only a `transition`."""

import logging
import math
import runpy
import warnings

import pytest
import torch
from helpers import EXAMPLES, TINY, Steering, agrees, simulator, tiny, tiny_q, variant

import nnbsde
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.randomization import Randomization, TrainingPaths

INVENTORY = runpy.run_path(str(EXAMPLES / "inventory.py"))


@pytest.mark.slow
def test_a_simulator_needs_no_setting_and_the_solver_says_what_it_picked(caplog):
    sizes = {"n_paths": 512, "n_steps": 16, "first_iterations": 10, "n_eval_paths": 2048}
    with warnings.catch_warnings(action="error"), caplog.at_level(logging.WARNING):
        result = nnbsde.solve(simulator(), **sizes).result
    assert agrees(result, Steering.exact, slack=0.004)
    assert result.regression_value == pytest.approx(Steering.exact, abs=0.01)
    assert not result.warnings
    assert "q_network" in result.notes[0]
    assert caplog.messages == result.notes
    picked, asked = (tiny_q(simulator(), solver=name).result for name in ("default", "q_network"))
    assert (asked.policy_value, asked.notes) == (picked.policy_value, [])


@pytest.mark.slow
def test_the_inventory_example_agrees_with_dynamic_programming():
    shop = INVENTORY["Inventory"](n_weeks=4)
    solution = nnbsde.solve(shop, n_paths=1024, first_iterations=20, pilot_rounds=1)
    true = INVENTORY["least_cost"](shop)
    assert solution.times == [0, 1, 2, 3, 4]
    assert agrees(solution.result, true, slack=0.003 * true)
    assert solution.result.regression_value == pytest.approx(true, rel=0.005)
    assert solution.control(1, [[-2.0], [12.0]]).flatten().bool().tolist() == [True, False]


def test_a_simulator_that_counts_sees_only_states_that_it_can_reach():
    def transition(self, t, x, a, dt, dw):
        seen.append(x.equal(x.round()))
        return x + a + (dw > 0)

    members = {"controls": nnbsde.FiniteSet([-1, 0]), "decision_times": [0, 0.25, 0.5, 0.75]}
    problem, seen = simulator(transition=transition, **members), []
    law = Randomization(2.0, 0.5, 0.5, 1.0, dispersion=0.5)
    paths = TrainingPaths(problem, [0, 0.25, 0.5, 0.75, 1], 512, 1, law, Workers())
    assert all(seen)
    assert len(paths.at(0)[0].unique()) > 3


def test_a_transition_may_leave_torch_and_jump_in_the_control():
    def transition(self, t, x, a, dt, dw):
        pushed = a.numpy() > 0.5
        return torch.from_numpy(x.numpy() + pushed * dt + 0.1 * dw.numpy()).to(x)

    members = {"transition": transition, "controls": nnbsde.Box(0, 1), "side": "upper"}
    members |= {
        "running_reward": lambda s, t, x, a: -a[:, 0],
        "terminal_reward": lambda s, x: x[:, 0],
    }
    assert 1.485 < tiny_q(simulator(**members)).result.policy_value <= 1.5  # at a just above 0.5
    members["controls"] = nnbsde.FiniteSet(torch.linspace(0, 1, 101))
    listed = tiny_q(simulator(**members)).result
    assert listed.policy_value == pytest.approx(1.49, abs=1e-3)
    assert not listed.warnings


@pytest.mark.parametrize("options", [{}, {"solver": "default", "basis": "polynomial"}])
def test_the_control_variate_cuts_the_noise_and_adds_no_bias_on_a_skewed_step(options):
    def transition(self, t, x, a, dt, dw):
        return x + a * dt + (torch.special.ndtr(dw / dt**0.5) > 1 - dt) + 0.5 * dw

    problem = simulator(transition=transition)
    solution = tiny_q(problem, n_eval_paths=2**15, grading=1, n_substeps=1, **options)
    plain = nnbsde.evaluate(problem, solution.control, n_paths=2**17, n_steps=6)
    assert agrees(solution.result, plain.value, slack=3 * plain.stderr)
    assert solution.result.policy_stderr < 0.9 * 2 * plain.stderr
    assert solution.z(0.5, [1.0]).item() > 0


def test_decision_times_are_the_only_dates_in_every_pass():
    def transition(self, t, x, a, dt, dw):
        steps.add((t, round(t + dt, 9)))
        return x + a * dt + 0.5 * dw

    problem, steps = simulator(transition=transition, decision_times=[0, 0.2, 0.7]), set()
    solution = tiny_q(problem, pilot_rounds=1)
    solution.evaluate(64, n_substeps=5)
    nnbsde.evaluate(problem, solution.control, n_paths=64)
    assert steps == {(0, 0.2), (0.2, 0.7), (0.7, 1)}


def test_a_step_that_ignores_its_length_warns_unless_the_periods_are_stated():
    def transition(self, t, x, a, dt, dw):
        return x + a / 10 + 0.1 * dw / math.sqrt(dt)

    with pytest.warns(nnbsde.InputWarning, match="decision_times"):
        assert "step of no length" in tiny_q(simulator(transition=transition)).result.warnings[0]
    with warnings.catch_warnings(action="error"):
        tiny_q(simulator(transition=transition), grading=1, n_substeps=1)
        tiny_q(simulator(transition=transition, decision_times=[0, 0.5]))


def without(member):
    base = type(simulator()).__mro__[1]
    kept = {k: v for k, v in vars(base).items() if k != member and not k.startswith("__")}
    return type("Lacking", (nnbsde.ControlProblem,), kept)()


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (without("n_noises"), "must set the attribute n_noises"),
        (without("transition"), "must define transition"),
        (simulator(n_noises=0), "n_noises must be a whole number"),
        (simulator(n_noises=1.5), "n_noises must be a whole number"),
        (simulator(n_noises=2), r"transition returned shape \(7, 2\)"),
        (simulator(decision_times=12), "decision_times must be a list"),
        (simulator(decision_times=[0.5]), "from 0 up to the horizon"),
        (simulator(decision_times=[0, 2]), "from 0 up to the horizon"),
        (simulator(decision_times=[0, 0.5], event_times=[0.3]), "none of decision_times"),
        (
            simulator(transition=lambda s, t, x, a, dt, dw: x + dt * torch.rand_like(x)),
            "of its own",
        ),
    ],
)
def test_a_faulty_simulator_is_named_before_training(problem, message):
    with pytest.raises(nnbsde.InputError, match=message):
        nnbsde.solve(problem)


def test_the_default_network_is_not_forced_on_a_simulator():
    with pytest.raises(nnbsde.InputError, match="needs drift and diffusion"):
        nnbsde.solve(simulator(), network="value", **TINY)


def test_a_simulators_members_change_nothing_beside_a_drift_and_a_diffusion():
    with pytest.warns(nnbsde.InputWarning, match="decision_times is never used"):
        named = tiny(variant(n_noises=3, decision_times=[0, 0.5]))
    assert named.result.policy_value == tiny(Steering()).result.policy_value
