"""A stored run is only ever used with the problem that it solved."""

import json
import shutil
import sys
import warnings

import numpy as np
import pytest
import torch
from helpers import (
    EXAMPLES,
    FIXTURES,
    TINY_ARGUMENTS,
    Steering,
    call_spread,
    one_asset,
    run_in_process,
    tiny,
    variant,
)

import nnbsde
from nnbsde import InputError, InputWarning

TERMS = {"assets": {"S": {"spot": 100, "volatility": [0.15, 0.25]}}, "maturity": 1}


class Capped(nnbsde.Contract):
    def terminal_reward(self, x):
        return super().terminal_reward(x).clamp_max(5)


class Puttable(nnbsde.Contract):
    def stop_reward(self, t, x):
        return torch.full_like(x[:, 0], 3.0) if t > 0.5 else None


@pytest.fixture(scope="module")
def steering(tmp_path_factory):
    """The folder of a solution and its checkpoint, and the solution's dates."""
    folder = tmp_path_factory.mktemp("steering")
    solution = tiny(Steering(), checkpoint=folder, pilot_rounds=0)
    solution.save(folder / "s.pt")
    return folder, solution.times


@pytest.mark.parametrize(
    ("members", "differs"),
    [
        ({"diffusion": 0.5001}, "diffusion"),
        ({"drift": lambda s, t, x, a: -a}, "drift"),
        ({"terminal_reward": lambda s, x: (x[:, 0] ** 2).clamp_max(16)}, "terminal_reward"),
        ({"running_reward": nnbsde.ControlProblem.running_reward}, "running_reward"),
        ({"discount_rate": 0.001}, "discount_rate"),
        ({"transition": lambda s, t, x, a, dt, dw: x + a * dt + dw}, "transition"),
        ({"stop_reward": lambda s, t, x: x[:, 0]}, "stop_reward"),
        ({"stop_reward": lambda s, t, x: 0 * x[:, 0]}, "stop_reward"),
        ({"driver": lambda s, t, x, a, y, z: y.clamp_max(0) * z[:, 0].relu()}, "driver"),
        ({"initial_state": (1.001,)}, "initial_state"),
        ({"controls": nnbsde.Box(-3, 2)}, "controls"),
        ({"controls_at": lambda s, t: nnbsde.Box(-3, 3 - (t > 0.5))}, "controls"),
        ({"event_times": (0.5,)}, "event_times"),
    ],
)
def test_another_problem_is_refused_by_load_and_by_resume(steering, members, differs):
    folder, _ = steering
    with pytest.raises(InputError, match=f"does not match.* in {differs}\\."):
        nnbsde.load(folder / "s.pt", problem=variant(**members))
    with pytest.raises(InputError, match="the problem has changed"):
        tiny(variant(**members), checkpoint=folder, pilot_rounds=0)


@pytest.mark.parametrize("index", range(6))
def test_a_change_on_any_one_date_is_found(steering, index):
    folder, times = steering
    edited = variant(
        running_reward=lambda s, t, x, a: (1 + (t == times[index]) / 100) * a[:, 0] ** 2
    )
    with pytest.raises(InputError, match="the problem has changed"):
        tiny(edited, checkpoint=folder, pilot_rounds=0)
    with pytest.raises(InputError, match="running_reward"):
        nnbsde.load(folder / "s.pt", problem=edited)


def test_a_small_move_of_a_jump_in_the_payoff_is_found(tmp_path):
    tiny(one_asset("S > 100"), checkpoint=tmp_path, n_paths=4096).save(tmp_path / "s.pt")
    moved = one_asset("S > 100.05")
    with pytest.raises(InputError, match="in terminal_reward"):
        nnbsde.load(tmp_path / "s.pt", problem=moved)
    with pytest.raises(InputError, match="the problem has changed"):
        tiny(moved, checkpoint=tmp_path, n_paths=4096)


def test_the_same_problem_in_other_words_is_accepted(steering):
    same = variant(
        diffusion=0.5, discount_rate=0.0, running_reward=lambda s, t, x, a: (a * a).sum(1)
    )
    assert nnbsde.load(steering[0] / "s.pt", problem=same).evaluate(64).n_paths == 64


def test_a_problem_that_draws_its_own_jumps_is_accepted(tmp_path):
    def jumps(self, t, x, a, dt, dw):
        return x + a * dt + dw / 2 + (torch.rand_like(x) < dt) / 10

    tiny(variant(transition=jumps), pilot_rounds=0).save(tmp_path / "s.pt")
    assert nnbsde.load(tmp_path / "s.pt", problem=variant(transition=jumps)).result.value > 0
    with pytest.raises(InputError, match="in transition"):
        nnbsde.load(tmp_path / "s.pt", problem=Steering())


def test_a_restored_problem_names_what_it_lacks(steering):
    restored = nnbsde.load(steering[0] / "s.pt").problem
    for use in (tiny, lambda problem: nnbsde.evaluate(problem, lambda t, x: -x)):
        with pytest.raises(InputError, match="between the training dates"):
            use(restored)


def test_another_contract_is_refused(spread, tmp_path):
    spread["upper"].save(tmp_path / "s.pt")
    nnbsde.load(tmp_path / "s.pt", problem=call_spread())
    for changes in ({"rate": 0.001}, {"volatility": (0.1, 0.21)}, {"knock_out": {"above": 150}}):
        with pytest.raises(InputError, match="does not match"):
            nnbsde.load(tmp_path / "s.pt", problem=call_spread(**changes))


def assert_never_silently_different(solution, problem, path, message):
    with pytest.warns(UserWarning, match=message) as caught:
        solution.save(path)
    assert caught[0].filename == __file__
    x = list(problem.initial_state)
    for use in (lambda s: s.control(0.3, x), lambda s: s.evaluate(64)):
        with pytest.raises(InputError, match="problem="):
            use(nnbsde.load(path))
        assert use(nnbsde.load(path, problem=problem)) == use(solution)


@pytest.mark.parametrize(
    ("name", "attribute", "value"),
    [
        ("linear_quadratic", "controls", nnbsde.Box(-0.1, 0.1)),
        ("linear_quadratic", "control_bound", 0.1),
    ],
)
def test_an_experiment_that_was_changed_after_it_was_built(name, attribute, value, tmp_path):
    problem = nnbsde.experiment(name)
    setattr(problem, attribute, value)
    solution = tiny(problem, pilot_rounds=0)
    assert_never_silently_different(solution, problem, tmp_path / "s.pt", "stored differently")


@pytest.mark.parametrize(
    ("attribute", "value"), [("sigma_0", 0.3), ("discount_rate", 0.3), ("initial_state", [0.2])]
)
def test_a_change_that_can_be_stored_is_stored(attribute, value, tmp_path):
    problem = nnbsde.experiment("linear_quadratic")
    setattr(problem, attribute, value)
    solution = tiny(problem, pilot_rounds=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution.save(tmp_path / "s.pt")
    assert nnbsde.load(tmp_path / "s.pt").control(1, [0.2]) == solution.control(1, [0.2])


def test_a_problem_that_was_changed_after_it_was_solved(tmp_path):
    problem = nnbsde.experiment("linear_quadratic")
    solution, problem.sigma_1 = tiny(problem, pilot_rounds=0), 0.5
    with pytest.warns(UserWarning, match="diffusion would be stored differently"):
        solution.save(tmp_path / "s.pt")
    with pytest.raises(InputError, match="does not match"):
        nnbsde.load(tmp_path / "s.pt", problem=problem)
    nnbsde.load(tmp_path / "s.pt", problem=nnbsde.experiment("linear_quadratic")).control(0, [0.0])


def test_a_branch_that_no_training_state_takes(tmp_path):
    problem = variant(drift=lambda s, t, x, a: a * torch.from_numpy(np.abs(x.numpy()) < 50))
    solution = tiny(problem, pilot_rounds=0)
    assert_never_silently_different(solution, problem, tmp_path / "s.pt", "drift cannot be stored")


@pytest.mark.filterwarnings("ignore:the backtest is built")
def test_a_loaded_subclass_of_contract_is_backtested_or_asks_for_its_code(spread, tmp_path):
    def mean_profit(solution):
        return nnbsde.backtest(solution, n_paths=32, mid=spread["upper"]).summary()[0]["mean"]

    for kind in (Capped, Puttable):
        contract = kind(payoff="max(S - 100, 0)", **TERMS)
        solution, given = tiny(contract), contract if kind is Puttable else None
        solution.save(tmp_path / "s.pt")
        assert mean_profit(nnbsde.load(tmp_path / "s.pt", problem=given)) == mean_profit(solution)
    with pytest.warns(UserWarning, match="own stop_reward"):
        mean_profit(solution)
    for path in (tmp_path / "s.pt", FIXTURES / "format_1" / "dropped_units" / "subclass.pt"):
        with pytest.raises(InputError, match="problem="):
            mean_profit(nnbsde.load(path))


def test_greeks_from_the_papers_scheme_warn():
    solution = nnbsde.solve(
        call_spread(),
        solver="paper",
        basis="polynomial",
        n_paths=4096,
        n_steps=4,
        n_eval_paths=64,
    )
    for ask in (nnbsde.hedge, lambda s: s.gradient(0.1, [100.0]), lambda s: s.hessian(0, [100.0])):
        with pytest.warns(nnbsde.ExtrapolationWarning, match="meaningless") as caught:
            ask(solution)
        assert {warning.filename for warning in caught} == {__file__}
    with pytest.warns(UserWarning, match="Greeks can be far off"):
        nnbsde.hedge(solution, 0.5)
    with pytest.warns(UserWarning, match="meaningless"):
        nnbsde.backtest(solution, n_paths=16, mid=solution)


def test_commands_build_the_problem_with_the_runs_arguments(tmp_path, monkeypatch, capsys):
    shutil.copy(EXAMPLES / "portfolio.py", tmp_path)
    (tmp_path / "other.py").write_text(
        "import portfolio\n"
        "class Calm(portfolio.Portfolio):\n"
        "    def diffusion(self, t, x, a): return 0.1 * a * x\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    job = "problem._target_=portfolio.Portfolio", "problem.volatility=0.15", "hydra.run.dir=run"
    assert run_in_process(*job, *TINY_ARGUMENTS, "solver.pilot_rounds=0") == 0
    capsys.readouterr()
    solved = nnbsde.load("run", problem=sys.modules["portfolio"].Portfolio(volatility=0.15))
    for run in ("run", "run/solution_upper.pt"):
        options = "--problem", "portfolio.Portfolio", "--paths", 256, "--json"
        assert run_in_process("evaluate", run, *options) == 0
        printed = json.loads(capsys.readouterr().out)
        assert printed["upper"]["policy_value"] == solved.evaluate(256).value

    def refusal(target):
        assert run_in_process("evaluate", "run", "--problem", target) == 2
        return capsys.readouterr().err

    assert "in diffusion" in refusal("other.Calm")
    assert "cannot make other.Absent" in refusal("other.Absent")
    config = tmp_path / "run" / "config.yaml"
    config.write_text(config.read_text().replace("0.15", "{_target_: os.mkdir, path: made}"))
    assert "never imported" in refusal("portfolio.Portfolio")
    assert not (tmp_path / "made").exists()
    config.unlink()
    assert "does not match" in refusal("portfolio.Portfolio")


class TestFormatOne:
    folder = FIXTURES / "format_1"

    @pytest.mark.filterwarnings("ignore::nnbsde.ExtrapolationWarning")
    @pytest.mark.parametrize("name", ["barrier", "formula", "dividend", "unchanged", "subclass"])
    def test_a_contract_opens_as_it_was_solved(self, name, tmp_path):
        expected = json.loads((self.folder / "dropped_units" / "answers.json").read_text())[name]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            solution = nnbsde.load(self.folder / "dropped_units" / f"{name}.pt")
        was_misread = name not in ("unchanged", "subclass")
        assert ["solve it again" in str(w.message) for w in caught] == [True] * was_misread
        solution.save(tmp_path / "again.pt")
        for opened in (solution, nnbsde.load(tmp_path / "again.pt")):
            times = (share * opened.problem.horizon for share in (0.5, 1))
            values = torch.stack([opened.value(t, [[68.0], [104.0]]) for t in times])
            torch.testing.assert_close(values, torch.tensor(expected), rtol=1e-3, atol=1e-3)

    def test_a_given_problem_is_compared_with_the_tapes(self):
        path = self.folder / "dropped_units" / "subclass.pt"
        nnbsde.load(path, problem=Capped(payoff="max(S - 100, 0)", **TERMS)).evaluate(16)
        with pytest.raises(InputError, match="in terminal_reward"):
            nnbsde.load(path, problem=Capped(payoff="max(S - 101, 0)", **TERMS))

    def test_a_checkpoint_refuses_another_problem(self, tmp_path):
        folder = shutil.copytree(self.folder / "checkpoint", tmp_path / "checkpoint")
        with pytest.raises(InputError, match="the problem has changed"):
            tiny(call_spread(rate=0.01), checkpoint=folder)
