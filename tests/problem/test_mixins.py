"""Exits, constraints, impulses, jumps, stopping that minimises, and no horizon."""

import math
import warnings
from statistics import NormalDist

import pytest
import torch
from classic_problems import (
    KNOWN,
    Dividends,
    ExponentialUtility,
    Impulses,
    MarketMaking,
    NoHorizon,
    Storage,
    Switching,
)
from helpers import QUICK, Steering, run_in_process, tiny

import nnbsde
from nnbsde.problem.check import check_problem
from nnbsde.problem.constraints import allowed
from nnbsde.problem.exits import Crossing
from nnbsde.runtime.workers import Workers

ROUGH = {"n_steps": 8, "pilot_rounds": 0, "bracket": False} | QUICK


def changed(base, *mixins, **members):
    return type(base.__name__, (base, *mixins), members)()


def zero(self, *arguments):
    return 0 * next(each for each in arguments if torch.is_tensor(each))[:, 0]


def holds(result, true):
    return result.bracket[0] <= true <= result.bracket[1]


class Still(nnbsde.ControlProblem):
    initial_state, horizon, drift, diffusion, terminal_reward = (0.0,), 1.0, 0.0, 1.0, zero


@pytest.mark.study
@pytest.mark.parametrize("problem", KNOWN)
def test_each_classic_problem_meets_its_known_value(problem):
    result, true = nnbsde.solve(problem(), seed=3).result, KNOWN[problem]
    assert result.value == pytest.approx(true, rel=0.005)
    assert holds(result, true)
    assert result.bracket[1] - result.bracket[0] < 0.03 * abs(true)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "error"),
    [
        (Dividends, 0.012),
        pytest.param(Switching, 0.01, marks=pytest.mark.study),
        (MarketMaking, 0.005),
    ],
)
def test_the_fast_preset_brackets_them(problem, error):
    result = nnbsde.solve(problem(), solver="fast").result
    assert result.value == pytest.approx(KNOWN[problem], rel=error)
    assert holds(result, KNOWN[problem])


@pytest.mark.slow
def test_the_fast_preset_finds_a_stores_value():
    result = nnbsde.solve(Storage(), solver="fast").result
    assert holds(result, KNOWN[Storage])
    assert result.value == pytest.approx(KNOWN[Storage], rel=0.01)
    # Its reward at the end is linear, so a curved trend would fit that and hide the bound's kinks.
    assert result.regression_value == pytest.approx(KNOWN[Storage], rel=0.06)


def test_a_full_store_stops_filling_and_does_not_fill_and_empty_at_once():
    def drift(self, t, x, a):
        return torch.stack([0 * x[:, 0], 0.8 * a[:, 0] - a[:, 1] + 0.4], 1)

    problem = changed(Storage, controls=nnbsde.Box(0, [5, 4]), drift=drift)
    x = torch.tensor([[10.0, 1.0], [10.0, 0.0], [10.0, 0.5]])
    wanted = torch.tensor([[5.0, 0.0], [0.0, 4.0], [5.0, 0.0]])
    found = allowed(problem, 0.0, x, wanted, 0.0)
    assert found.flatten().tolist() == pytest.approx([0, 0.4, 0, 0.4, 5, 0], abs=1e-3)


def test_the_chance_of_an_exit_is_right_even_in_one_step():
    members = {"distance_to_exit": lambda self, t, x: 3 * (1 - x[:, 0])}
    problem = changed(
        Still, nnbsde.WithExit, **members, exit_reward=lambda self, t, x: x[:, 0] ** 2
    )
    found = nnbsde.evaluate(problem, lambda t, x: 0 * x, n_steps=1)
    assert found.value == pytest.approx(2 * NormalDist().cdf(-1), abs=4 * found.stderr)


def test_an_exit_is_paid_where_the_noise_meets_the_boundary():
    members = {"initial_state": (0.0, 0.0), "diffusion": [[1.0], [2.0]]}
    members |= {"distance_to_exit": lambda self, t, x: 1 - x[:, 0]}
    problem = changed(Still, nnbsde.WithExit, **members, exit_reward=lambda self, t, x: x[:, 1])
    x, to = torch.zeros(2, 2), torch.tensor([[0.5, 1.0], [3.0, 6.0]])
    crossing = Crossing(problem, 0.0, x, x[:, :1], 1.0, to)
    assert crossing.reward() == pytest.approx(2 * (1 - crossing.stays[:, 0]))


@pytest.mark.parametrize("controls", [nnbsde.Box(-3, 3), nnbsde.FiniteSet([-3, -1, 0, 1, 3])])
def test_control_never_leaves_the_states_own_bounds(controls):
    def bounds(self, t, x):
        return -x.abs(), 0.5

    solution = tiny(
        changed(Steering, nnbsde.WithConstraints, controls=controls, control_bounds=bounds), **ROUGH
    )
    x = torch.linspace(-1.2, 1.5, 41)[:, None]
    a = solution.control(0.9, x)
    assert ((-x.abs() <= a) & (a <= 0.5)).all()
    assert a.min() < -0.9
    assert torch.equal(controls.project(a), a)
    with pytest.raises(nnbsde.InputError, match="not among the controls allowed"):
        solution.q_value(0.5, [0.1], [-1.0])


def test_a_store_is_never_overfilled_and_pays_only_for_what_fits():
    found = nnbsde.evaluate(Storage(), lambda t, x: 2 + 0 * x[:, :1], n_steps=7, n_paths=4096)
    assert found.value == pytest.approx(0, abs=4 * found.stderr)
    solution = tiny(Storage(), **ROUGH)
    levels = solution.simulate(200).states[..., 1]
    assert (levels.min(), levels.max()) == (0, 1)
    full, empty = (solution.control(0.5, [[p, level] for p in range(6, 15)]) for level in (1, 0))
    assert (float(full.max()), float(empty.min())) == pytest.approx((0, 0), abs=1e-4)
    with pytest.raises(nnbsde.InputError, match="outside state_bounds"):
        solution.value(0.5, [10.0, 1.1])


def test_several_controls_on_several_bounded_states_keep_all_inside():
    lever = torch.tensor([[1.0, 0.0], [-1.0, 2.0], [0.0, -1.0]])
    members = {"initial_state": (0.5, 0.5), "diffusion": 0.0, "state_bounds": nnbsde.Box(0, 1)}
    members |= {"controls": nnbsde.Box([0] * 3, 1), "drift": lambda self, t, x, a: a @ lever}
    generator = torch.Generator().manual_seed(0)
    x, a = (
        torch.rand(500, 2, generator=generator).round(decimals=1),
        torch.rand(500, 3, generator=generator),
    )
    cut = allowed(changed(Still, nnbsde.WithConstraints, **members), 0.0, x, a, 0.1)
    before, after = (x + 0.1 * each @ lever for each in (a, cut))
    assert (
        (after - after.clamp(0, 1)).abs().max() < 0.01 < (before - before.clamp(0, 1)).abs().max()
    )
    assert torch.equal(
        cut[(before == before.clamp(0.01, 0.99)).all(1)],
        a[(before == before.clamp(0.01, 0.99)).all(1)],
    )


@pytest.fixture(scope="module")
def solved():
    problems = Dividends, Storage, Switching, MarketMaking, ExponentialUtility
    dated = changed(Impulses, horizon=0.4, impulse_times=(0, 0.2), initial_state=(3.0,))
    return {
        type(p).__name__: (p, tiny(p, **ROUGH)) for p in (*(each() for each in problems), dated)
    }


def test_impulses_are_made_where_they_pay_and_only_on_their_dates(solved):
    plant, tracker = solved["Switching"][1], solved["Impulses"][1]
    acts, sizes = plant.impulse(0.5, [[14.0, 0], [10.0, 0], [10.0, 1], [6.0, 1]])
    assert (acts.tolist(), sizes[:, 0].tolist()) == ([True, False, False, True], [1, 0, 0, 0])
    off, on = plant.value(0.5, [[14.0, 0], [14.0, 1]])
    assert on - off == pytest.approx(0.3, abs=1e-4)
    assert tracker.impulse(0, [3.0])[1] == pytest.approx(-2.7, abs=0.15)
    assert tracker.gradient(0, [3.0]) == pytest.approx(0.1, abs=0.02)
    assert not tracker.impulse(0.1, [3.0])[0]


def test_jumps_keep_states_whole_and_bounded_under_a_control_off_any_lattice(solved):
    solution = solved["MarketMaking"][1]
    states = solution.simulate(300).states
    assert torch.equal(states, states.round().clamp(-5, 5))
    assert solution.control(0, [0.0]).tolist() == pytest.approx([0.78, 0.78], abs=0.03)
    with pytest.raises(nnbsde.InputError, match="whole_states"):
        solution.value(0, [0.5])


@pytest.mark.slow
def test_the_fit_holds_at_a_bound_whose_blocked_control_is_extreme():
    """The true figures are from the inventories' ordinary equations."""
    solution = nnbsde.solve(
        MarketMaking(), solver="fast", bracket=False, n_eval_paths=64, relative_stderr=0
    )
    assert solution.value(0, [[3.0], [5.0]]).tolist() == pytest.approx([7.295, 5.583], abs=0.06)


def test_a_jump_out_of_the_domain_is_an_exit():
    members = {"jump_rates": (0.7,), "jump_sizes": ((-2.0,),), "initial_state": (1.0,)}
    members |= {
        "distance_to_exit": lambda self, t, x: x[:, 0],
        "exit_reward": lambda self, t, x: x[:, 0],
    }
    problem = type(
        "Ruin",
        (nnbsde.WithJumps, nnbsde.WithExit),
        {**members, "horizon": 1.0, "terminal_reward": zero},
    )
    result = nnbsde.solve(problem(), solver="fast").result
    assert result.value == pytest.approx(math.expm1(-0.7), rel=0.004)
    assert holds(result, math.expm1(-0.7))


def test_a_rare_jump_counts_in_full():
    members = {"jump_rates": (1e-4,), "jump_sizes": ((5.0,),), "diffusion": 0.1}
    problem = changed(
        Still,
        nnbsde.WithJumps,
        **members,
        terminal_reward=lambda self, x: 1e4 * (x[:, 0] - 2).relu(),
    )
    result = nnbsde.solve(problem, solver="fast", bracket=False).result
    assert result.policy_value == pytest.approx(3, abs=3.5 * result.policy_stderr)
    assert result.policy_stderr < 0.5


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_stopping_that_minimises_is_an_american_put_with_its_sign_turned(side):
    members = {"initial_state": (100.0,), "discount_rate": 0.05, "positive_states": True}
    members |= {
        "drift": lambda self, t, x, a: 0.05 * x,
        "diffusion": lambda self, t, x, a: 0.25 * x,
    }
    members |= {"terminal_reward": lambda self, x: (x[:, 0] - 100).clamp_max(0)}
    problem = changed(
        Still, nnbsde.WithStopCost, **members, stop_cost=lambda self, t, x: x[:, 0] - 100
    )
    solution = nnbsde.solve(problem, solver="fast", side=side)
    assert solution.result.value == pytest.approx(-7.974, rel=0.005)
    assert holds(solution.result, -7.974)
    assert solution.stops(0.5, [[70.0], [95.0]]).tolist() == [True, False]
    assert not solution.result.notes


def test_stop_reward_still_maximises_on_the_lower_side_and_says_so():
    result = tiny(
        changed(Still, stop_reward=lambda self, t, x: 1 + 0 * x[:, 0]), side="lower", **ROUGH
    ).result
    assert result.value == pytest.approx(1)
    assert "WithStopCost" in result.notes[0]


@pytest.mark.slow
def test_no_horizon_gives_one_policy_for_all_times(tmp_path):
    solution = nnbsde.solve(NoHorizon(), solver="fast", bracket=False)
    x = torch.tensor([[1.0, 0.0], [0.0, 0.5]])
    assert solution.control(0, x)[:, 0].tolist() == pytest.approx([-0.917, -0.817], rel=0.03)
    solution.save(tmp_path / "s.pt")
    for loaded in (
        nnbsde.load(tmp_path / "s.pt"),
        nnbsde.load(tmp_path / "s.pt", problem=NoHorizon()),
    ):
        assert torch.allclose(loaded.control(1e6, x), solution.control(0, x))


def test_a_value_that_outgrows_its_discount_takes_a_longer_horizon_or_is_refused():
    def growing(rate):
        members = {
            "horizon": math.inf,
            "discount_rate": 1.0,
            "initial_state": (1.0,),
            "diffusion": 0.0,
        }
        members |= {
            "drift": lambda self, t, x, a: rate * x,
            "running_reward": lambda self, t, x, a: x[:, 0],
        }
        return tiny(changed(Still, **members, positive_states=True), n_steps=48)

    found = growing(0.5)
    assert found.result.value == pytest.approx(2, rel=0.005)
    assert found.times[-1] > 7
    with pytest.raises(nnbsde.InputError, match="no finite value"):
        growing(1.05)


@pytest.mark.parametrize(
    "name", ["Dividends", "Storage", "Switching", "MarketMaking", "ExponentialUtility", "Impulses"]
)
def test_a_saved_solution_answers_without_the_class(name, solved, tmp_path):
    problem, solution = solved[name]
    with warnings.catch_warnings(action="error"):
        solution.save(tmp_path / "s.pt")
    x = solution.simulate(16).states[:, 1]
    loaded, t = nnbsde.load(tmp_path / "s.pt"), solution.times[1]
    for query in "value", "gradient", "control":
        assert torch.allclose(
            getattr(loaded, query)(t, x), getattr(solution, query)(t, x), atol=1e-5
        )
    assert nnbsde.load(tmp_path / "s.pt", problem=problem).evaluate(64) == solution.evaluate(64)


@pytest.mark.parametrize(
    ("name", "members"),
    [
        ("Dividends", {"exit_reward": zero}),
        ("Storage", {"state_bounds": nnbsde.Box([-math.inf, 0], [math.inf, 2])}),
        ("Switching", {"impulse": lambda self, t, x, s: (torch.cat([x[:, :1], s], 1), -0.4)}),
        ("MarketMaking", {"jump_sizes": ((2,), (-1,))}),
    ],
)
def test_a_problem_with_other_members_is_not_taken_for_the_saved_one(
    name, members, solved, tmp_path
):
    problem, solution = solved[name]
    solution.save(tmp_path / "s.pt")
    with pytest.raises(nnbsde.InputError, match=next(iter(members))):
        nnbsde.load(tmp_path / "s.pt", problem=changed(type(problem), **members))


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (Dividends, {"initial_state": (-0.1,)}, "not inside the domain"),
        (Dividends, {"exit_reward": lambda self, t, x: x}, r"exit_reward returned shape \(7, 1\)"),
        (Dividends, {"distance_to_exit": lambda self, t, x: x[:, 0] > 0}, "torch.bool"),
        (Dividends, {"distance_to_exit": nnbsde.WithExit.distance_to_exit}, "must define distance"),
        (Dividends, {"survival": zero}, "drop your own"),
        (Storage, {"initial_state": (10.0, 1.5)}, "initial_state lies outside state_bounds"),
        (Storage, {"control_bounds": lambda self, t, x: (3, 4)}, "no control is allowed at t = 0"),
        (Storage, {"control_bounds": lambda self, t, x: (x[:, 0], 4)}, r"returned shape \(7,\)"),
        (Storage, {"controls": nnbsde.Box(1, 2)}, "leads out of state_bounds"),
        (Storage, {"state_bounds": nnbsde.Box(0, 20)}, r"x\[0\] has noise at 0"),
        (Storage, {"state_bounds": (0, 1)}, "must be an nnbsde.Box"),
        (Switching, {"impulses": nnbsde.Box(0, math.inf)}, "finite ends"),
        (Switching, {"impulse": lambda self, t, x, s: x}, "must return a tuple"),
        (Switching, {"impulses": nnbsde.FiniteSet([0, 0.5])}, "impulse gives x.1. a fraction"),
        (Impulses, {"impulse_times": (0, 2.0)}, "before the horizon"),
        (Impulses, {"impulse_times": None}, "date_reward needs impulse_times"),
        (Impulses, {"event_times": (0.1,)}, "must hold all impulse_times"),
        (MarketMaking, {"jump_rates": lambda self, t, x, a: a[:, 0]}, "jump_rates returned shape"),
        (MarketMaking, {"jump_rates": (1, -1)}, "not negative"),
        (MarketMaking, {"jump_sizes": (1, -1)}, "jump_sizes returned shape"),
        (MarketMaking, {"jump_sizes": ((0.5,), (-1,))}, "a fraction"),
        (MarketMaking, {"drift": 1.0}, "must have no drift"),
        (NoHorizon, {"discount_rate": 0.0}, "discount_rate must be above zero"),
        (
            NoHorizon,
            {"running_reward": lambda self, t, x, a: t * x[:, 0]},
            "must not depend on time",
        ),
    ],
)
def test_a_fault_is_named_before_solving(base, members, message):
    with pytest.raises(nnbsde.InputError, match=message):
        nnbsde.solve(changed(base, **members), callback=pytest.fail)


def test_another_regressor_is_refused_by_name():
    with pytest.raises(nnbsde.InputError, match="WithImpulses needs the network"):
        nnbsde.solve(Switching(), solver="q_network")


@pytest.mark.parametrize(
    ("members", "advice"),
    [
        ({"exit_reward": zero}, "exit_reward, inherit from nnbsde.WithExit"),
        ({"state_bounds": nnbsde.Box(0, 1)}, "inherit from nnbsde.WithConstraints"),
        ({"jump_intensity": zero}, "call it that, and inherit from nnbsde.WithJumps"),
        ({"switching_cost": zero}, "nnbsde.WithImpulses"),
        ({"stop_cost": zero}, "nnbsde.WithStopCost"),
    ],
)
def test_a_member_without_its_mixin_warns_unless_it_is_a_helper(members, advice):
    with pytest.warns(nnbsde.InputWarning, match=advice):
        check_problem(changed(Still, **members), Workers(0))
    uses = eval(f"lambda self, x: 0 * x[:, 0] * (self.{next(iter(members))} is None)")
    with warnings.catch_warnings(action="error"):
        check_problem(changed(Still, **members, terminal_reward=uses), Workers(0))


@pytest.mark.parametrize(
    ("name", "changes"),
    [("switching", {}), ("market_making", {}), ("dividends", {"horizon": math.inf})],
)
def test_a_bundled_one_is_stored_whole(name, changes, tmp_path):
    solution = tiny(
        nnbsde.experiment(name, **changes), **ROUGH | {"n_steps": 8 + 24 * bool(changes)}
    )
    solution.save(tmp_path / "s.pt")
    assert nnbsde.load(tmp_path / "s.pt").evaluate(64).value == pytest.approx(
        solution.evaluate(64).value
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["switching", "market_making"])
def test_the_command_draws_a_report_on_whole_states(name, tmp_path):
    sizes = "solver=fast", "solver.n_steps=4", "solver.n_paths=512", "solver.pilot_rounds=0"
    assert run_in_process(f"experiment={name}", *sizes, f"hydra.run.dir={tmp_path}") == 0
    assert (tmp_path / "report.html").exists()
