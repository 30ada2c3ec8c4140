"""The bundled network on (x, a), and `q_value` for every regressor."""

import math
import warnings

import pytest
import torch
from helpers import Steering, agrees, call_spread, one_asset, simulator, tiny, tiny_q

import nnbsde
from nnbsde.heads.lattice import lattice_head
from nnbsde.heads.objective import Objective
from nnbsde.regression.q_network.control_features import features_for
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers

SMALL = {"n_paths": 1024, "n_steps": 24, "first_iterations": 30, "relative_stderr": 0}
SMALL["bracket"] = False


def small(problem, **options):
    return nnbsde.solve(problem, solver="q_network", **SMALL | options)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"exercise": "american", "rate": "8%", "payoff": "max(100 - S, 0)"},
        {"knock_out": {"asset": "S", "above": 125, "watch": 2}, "payoff": "max(S - 100, 0)"},
        {"volatility": [{"until": 0.5, "volatility": 0.3}, {"volatility": [0.1, 0.2]}]},
    ],
    ids=["spread", "stopping", "events", "changing band"],
)
def test_contracts_agree_with_the_grid(terms, side):
    contract = one_asset(**terms) if "payoff" in terms else call_spread(**terms)
    solution, grid = small(contract, side=side), nnbsde.finite_difference(contract, side)
    true = grid.value(100)
    assert agrees(solution.result, true, slack=0.1)  # what 24 steps cost the default network too
    assert solution.result.value == pytest.approx(true, abs=0.12)
    assert nnbsde.hedge(solution).delta["S"] == pytest.approx(grid.delta(100), abs=0.02)


def test_a_driver_gets_its_z_from_the_transition():
    solution = small(nnbsde.experiment("different_rates"), n_steps=16)
    assert agrees(solution.result, 2.9584, slack=0.015)
    assert solution.result.regression_value == pytest.approx(2.9584, abs=0.02)


@pytest.mark.parametrize("k", [2, 3, 4, 9])
def test_any_number_of_controls_finds_an_inner_optimum(k):
    members = {"initial_state": [1.0] * k, "n_noises": k, "controls": nnbsde.Box([-2] * k, 2)}
    members |= {"running_reward": lambda s, t, x, a: a.square().sum(1)}
    members |= {"terminal_reward": lambda s, x: x.square().sum(1), "decision_times": [0]}
    solution = tiny_q(simulator(**members), n_paths=1024)
    torch.testing.assert_close(
        solution.control(0, [1.0] * k), torch.full((k,), -0.5), atol=0.03, rtol=0
    )


@pytest.mark.parametrize("k", [1, 2, 4, 9])
def test_a_kink_in_the_control_is_resolved_more_finely(k):
    def running_reward(self, t, x, a):
        return (a - 0.36).abs().sum(1) * 10

    members = {"controls": nnbsde.Box([-3] * k, 3), "running_reward": running_reward}
    members |= {"transition": lambda s, t, x, a, dt, dw: x + dw, "decision_times": [0]}
    assert (tiny_q(simulator(**members)).control(0, [1.0]) - 0.36).abs().max() < 0.05


def test_a_value_that_is_the_same_at_every_state_raises_no_doubt():
    members = {"transition": lambda s, t, x, a, dt, dw: dw, "decision_times": [0, 0.5]}
    assert not tiny_q(simulator(**members), n_paths=2048, n_pairs=16).result.warnings


def test_a_long_list_of_controls_is_searched_whole():
    points = torch.linspace(-2, 2, 161)
    solution = tiny_q(simulator(controls=nnbsde.FiniteSet(points), decision_times=[0]))
    assert solution.control(0, [1.0]).item() == pytest.approx(-0.5)


def test_a_control_whose_effect_the_network_cannot_follow_is_a_warning():
    rough = simulator(running_reward=lambda self, t, x, a: torch.sin(4000 * a[:, 0]))
    assert any("On held-out paths" in text for text in tiny_q(rough).result.warnings)


@pytest.mark.parametrize("k", [1, 2, 3, 5, 12])
@pytest.mark.parametrize("detail", [0, 1])
def test_the_features_hold_every_sum_of_parabolas(k, detail):
    stream = Workers(dtype=torch.float64).stream(Purpose.PROBE)
    box = nnbsde.Box([*(-stream.uniform(k)).tolist(), 3], [*stream.uniform(k).tolist(), 3])
    slope, curvature = stream.normal(2, k + 1)
    features, a = features_for(box, slope, detail), box.sample(50, stream, 0.3, 0)
    weights = features.interpolator() @ (features.trials @ slope + features.trials**2 @ curvature)
    torch.testing.assert_close(features(a) @ weights, a @ slope + a**2 @ curvature)


def test_a_sweep_sees_the_same_scores_through_the_shortcut_as_without():
    stream = Workers(dtype=torch.float64).stream(Purpose.PROBE)
    box = nnbsde.Box([0, 1, -1, 2, 0, 0], [1, 1, 3, 5, 2, 1])
    a = box.sample(20, stream, 0.3, 0)
    features, levels = features_for(box, a, 1), torch.linspace(2, 5, 7).double()
    score = features.combined(a, stream.normal(features(a).shape[1], len(a)))
    quick, plain = score.along(a, 3, levels), Objective.along(score, a, 3, levels)
    torch.testing.assert_close(quick - quick[0], plain - plain[0])


@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_lattice_head_is_exact_for_a_coupled_peak(k):
    stream = Workers(dtype=torch.float64).stream(Purpose.PROBE)

    class Peak(Objective):
        x = 1.8 * stream.uniform(200, k) - 0.9

        def __call__(self, a):
            return -(a - self.x).square().sum(1) - 0.3 * (a - self.x).sum(1) ** 2

    torch.testing.assert_close(lattice_head(Peak(), nnbsde.Box([-1] * k, 1)), Peak.x)


REGRESSORS = {
    "default": {"solver": "fast", "n_paths": 1024},
    "q_network": {"solver": "q_network", "n_paths": 1024, "first_iterations": 10},
    "paper": {"solver": "paper", "n_paths": 2**17, "mark_range": 0.5},
}


@pytest.fixture(scope="module", params=REGRESSORS)
def steered(request):
    sizes = {"n_steps": 10, "grading": 1, "n_eval_paths": 256, "relative_stderr": 0}
    return nnbsde.solve(Steering(), **REGRESSORS[request.param] | sizes)


def test_q_value_is_the_closed_form_and_peaks_at_the_control(steered):
    a, x = torch.linspace(-1.5, 1, 26)[:, None], 0.8
    exact = 0.1 * a[:, 0] ** 2 + ((x + 0.1 * a[:, 0]) ** 2 + 0.025) / 1.4 + 0.25 * math.log(1.4)
    learned = steered.q_value(0.5, [x], a)
    torch.testing.assert_close(learned, exact, atol=0.03, rtol=0)
    best = steered.q_value(0.5, [x], steered.control(0.5, [x]))
    assert best.shape == ()
    assert best.item() == pytest.approx(steered.value(0.5, [x]).item(), abs=1e-6)
    assert best <= learned.min() + 1e-6


def test_q_value_pairs_rows_or_repeats_a_single_one(steered):
    x, a = [[0.5], [0.9]], [[-1.0], [0.2]]
    paired = steered.q_value(0.53, x, a).tolist()
    assert paired[0] == pytest.approx(steered.q_value(0.53, x, a[0])[0].item(), abs=1e-6)
    assert paired[1] == pytest.approx(steered.q_value(0.53, x[1], a)[1].item(), abs=1e-6)
    assert steered.q_value(1, x, a).tolist() == pytest.approx([0.25, 0.81])


@pytest.mark.parametrize(
    ("a", "message"),
    [
        ([4.0], r"not among the controls.*nearest is \[3.0\]"),
        ([math.nan], "not among the controls"),
        ([[0.0]] * 3, "2 rows and a has 3"),
        ([[0.0, 1.0]], r"a must have shape \(n, 1\)"),
        ("up", "a must be numbers"),
    ],
)
def test_q_value_names_a_bad_control(steered, a, message):
    with pytest.raises(nnbsde.InputError, match=message):
        steered.q_value(0.5, [[0.5], [0.9]], a)


def test_q_value_goes_on_where_the_value_stops():
    put = tiny(one_asset("max(100 - S, 0)", rate="20%", exercise="american"))
    assert put.q_value(0, [90.0], [0.2]) < put.value(0, [90.0]) == 10


@pytest.mark.parametrize(
    "make", [call_spread, simulator, lambda: nnbsde.experiment("jump_call_spread", n_dates=2)]
)
def test_a_solution_resumes_and_loads_as_it_was(make, tmp_path):
    solution = tiny_q(make(), checkpoint=tmp_path / "steps")
    (tmp_path / "steps" / "step-00000.pt").unlink()
    resumed = tiny_q(make(), checkpoint=tmp_path / "steps").result
    assert resumed.policy_value == solution.result.policy_value
    with warnings.catch_warnings(action="error"):
        solution.save(tmp_path / "s.pt")
    loaded, x = nnbsde.load(tmp_path / "s.pt"), list(solution.problem.initial_state)
    for query in ("value", "gradient", "control", "z"):
        assert getattr(loaded, query)(0.4, x).equal(getattr(solution, query)(0.4, x))
    a = solution.problem.controls.low
    assert loaded.q_value(0.4, x, a) == solution.q_value(0.4, x, a)
    assert nnbsde.load(tmp_path / "s.pt", problem=make()).evaluate(64) == solution.evaluate(64)


def test_a_black_box_loads_without_its_code_and_only_z_needs_it(tmp_path):
    def transition(self, t, x, a, dt, dw):
        return torch.from_numpy(x.numpy() + a.numpy() * dt + dw.numpy())

    solution = tiny_q(simulator(transition=transition))
    solution.save(tmp_path / "s.pt")
    loaded = nnbsde.load(tmp_path / "s.pt")
    assert loaded.control(0.5, [1.0]) == solution.control(0.5, [1.0])
    with pytest.raises(nnbsde.InputError, match="needs the problem's transition"):
        loaded.z(0.5, [1.0])
    for other in (simulator(), simulator(transition=transition, decision_times=[0, 0.5])):
        with pytest.raises(nnbsde.InputError, match="does not match"):
            nnbsde.load(tmp_path / "s.pt", problem=other)
