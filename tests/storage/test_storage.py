import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    FIXTURES,
    TINY_ARGUMENTS,
    Steering,
    call_spread,
    figures,
    one_asset,
    run_in_process,
    run_process,
    tiny,
    variant,
)

import nnbsde
from nnbsde.solution import record_of
from nnbsde.storage.files import read_record


def answers(solution, x):
    queries = (solution.value, solution.control, solution.gradient, solution.z)
    return [query(t * solution.problem.horizon, x) for t in (0, 0.37, 1) for query in queries]


def test_a_new_process_gives_the_same_values_and_controls(spread, tmp_path):
    solutions = {"spread": (spread["lower"], [[95.0], [108.0]]), "own": (tiny(Steering()), [[0.7]])}
    script = ["import json, nnbsde"]
    for name, (solution, x) in solutions.items():
        solution.save(tmp_path / name)
        script += [f"s = nnbsde.load({name!r})"]
        script += [f"print(json.dumps([s.value(.4, {x}).tolist(), s.control(.4, {x}).tolist()]))"]
    lines = run_process([sys.executable, "-c", "\n".join(script)], cwd=tmp_path).stdout.splitlines()
    expected = [
        [s.value(0.4, x).tolist(), s.control(0.4, x).tolist()] for s, x in solutions.values()
    ]
    assert list(map(json.loads, lines)) == expected


class Capped(nnbsde.Contract):
    def terminal_reward(self, x):
        return super().terminal_reward(x).clamp_max(5)


def written_in_place(self, t, x, a):
    drift = torch.zeros_like(x)
    drift[:, 0] = (1 + t) * a @ torch.tensor([1.0]) - torch.where(x[:, 0] > 1, 0.5, 0.0)
    return drift


@pytest.mark.parametrize(
    "problem",
    [
        variant(drift=written_in_place, discount_rate=0.1),
        variant(controls=nnbsde.FiniteSet([-1, 0, 1]), horizon=np.float64(1)),
        variant(side="upper", stop_reward=lambda s, t, x: (9 - t) * x[:, 0].abs()),
        variant(driver=lambda s, t, x, a, y, z: 0.1 * z[:, 0].abs() - 0.1 * y),
        one_asset(lambda spots: (spots[:, 0] - 1).relu(), spot=1),
        Capped(assets={"S": {"spot": 1, "volatility": [0.1, 0.2]}}, payoff="5 * S", maturity=1),
        nnbsde.experiment("linear_quadratic"),
    ],
)
def test_a_loaded_solution_answers_as_the_saved_one_did(problem, tmp_path):
    solution, x = tiny(problem), [[0.9], [0.95]]
    solution.save(tmp_path / "first.pt")
    nnbsde.load(tmp_path / "first.pt").save(tmp_path / "second.pt")
    loaded = nnbsde.load(tmp_path / "second.pt")
    torch.testing.assert_close(answers(loaded, x), answers(solution, x))
    assert loaded.result == solution.result


def test_functions_that_leave_torch_need_the_problem_back(tmp_path):
    problem = variant(drift=lambda s, t, x, a: a + torch.from_numpy(np.sin(x.numpy())))
    solution, path = tiny(problem), tmp_path / "s.pt"
    with pytest.warns(UserWarning, match="drift cannot be stored"):
        solution.save(path)
    assert nnbsde.load(path).value(0, [1.0]) == solution.value(0, [1.0])
    for use in (lambda s: s.control(0, [1.0]), lambda s: s.evaluate(64)):
        with pytest.raises(nnbsde.InputError, match="problem="):
            use(nnbsde.load(path))
        assert use(nnbsde.load(path, problem=problem)) == use(solution)
    with pytest.raises(nnbsde.InputError, match="does not match"):
        nnbsde.load(path, problem=nnbsde.experiment("outperformer"))


def test_loading_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"format": 1, "kind": "solution", "problem": Trap()}, tmp_path / "s.pt")
    with pytest.raises(nnbsde.StorageError, match="more than tensors"):
        nnbsde.load(tmp_path / "s.pt")
    assert not (tmp_path / "ran").exists()


def test_bad_files_are_named(spread, tmp_path):
    path = tmp_path / "s.pt"
    spread["upper"].save(path)
    whole, stored = path.read_bytes(), torch.load(path, weights_only=True)
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for data in (b"", whole[:2], whole[: len(whole) // 2], whole[:-30], flipped):
        path.write_bytes(data)
        with pytest.raises(nnbsde.StorageError, match="truncated or damaged"):
            nnbsde.load(path)
    for contents, message in [(stored | {"format": 99}, "newer format 99"), ([1], "not an nnbsde")]:
        torch.save(contents, path)
        with pytest.raises(nnbsde.StorageError, match=message):
            nnbsde.load(path)


def test_a_checkpoint_resumes_in_python_and_refuses_another_problem(tmp_path):
    whole = tiny(Steering(), checkpoint=tmp_path).result
    for index in range(3):
        (tmp_path / f"step-{index:05}.pt").unlink()
    assert tiny(Steering(), checkpoint=tmp_path).result.policy_value == whole.policy_value
    edited = variant(running_reward=lambda s, t, x, a: 2 * a[:, 0] ** 2)
    with pytest.raises(nnbsde.InputError, match="the problem has changed"):
        tiny(edited, checkpoint=tmp_path)
    with pytest.raises(nnbsde.InputError, match="seed was 0 and is now 1"):
        tiny(Steering(), checkpoint=tmp_path, seed=1)


@pytest.mark.parametrize("name", ["step-00003.pt", "identity.pt"])
@pytest.mark.parametrize("damage", [lambda data: data[:200], lambda data: bytes(len(data))])
def test_a_damaged_checkpoint_resumes_from_the_last_whole_date(name, damage, tmp_path):
    whole = tiny(call_spread(), checkpoint=tmp_path).result
    last = (tmp_path / "step-00005.pt").stat().st_mtime_ns
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.warns(nnbsde.InputWarning, match=f"{name} is truncated or damaged"):
        assert tiny(call_spread(), checkpoint=tmp_path).result.value == whole.value
    assert ((tmp_path / "step-00005.pt").stat().st_mtime_ns == last) == (name != "identity.pt")


class TestFormatOne:
    """Files written by the first release. Never regenerate them: later releases must open them."""

    folder = FIXTURES / "format_1"

    @pytest.mark.parametrize(
        "name", ["run/solution_upper.pt", "own_problem.pt", "paper_basis.pt", "many_assets.pt"]
    )
    def test_solutions_give_their_recorded_answers(self, name):
        expected = json.loads((self.folder / "answers.json").read_text())[name]
        solution = nnbsde.load(self.folder / name)
        for query in ("value", "control", "gradient"):
            answer = getattr(solution, query)(0.3, expected["x"])
            torch.testing.assert_close(answer, torch.tensor(expected[query]), rtol=1e-3, atol=1e-3)

    def test_a_run_is_queried_evaluated_and_reported(self, tmp_path):
        run = shutil.copytree(self.folder / "run", tmp_path / "run")
        assert run_in_process("query", run) == run_in_process("evaluate", run, "--paths", 64) == 0
        assert run_in_process("report", run) == 0
        assert "Capped Asian call" in (run / "report.html").read_text()

    def test_a_checkpoint_resumes(self, tmp_path):
        folder = shutil.copytree(self.folder / "checkpoint", tmp_path / "checkpoint")
        kept = (folder / "step-00005.pt").read_bytes()
        resumed = tiny(call_spread(), checkpoint=folder)
        self.assert_goes_on_from(self.folder / "checkpoint", resumed)
        assert resumed.result.regression_value == pytest.approx(11.196, abs=0.2)
        assert resumed.result.policy_value == pytest.approx(10.756, abs=0.2)
        assert (folder / "step-00005.pt").read_bytes() == kept

    def test_an_interrupted_command_resumes(self, tmp_path, monkeypatch):
        """It was stopped after the whole upper side and three steps of the lower."""
        monkeypatch.chdir(shutil.copytree(self.folder / "interrupted", tmp_path / "here"))
        assert run_in_process("contract=trade.yaml", *TINY_ARGUMENTS, "resume=run") == 0
        for side, unbroken, allowed in (("upper", 5.810, 0.002), ("lower", 1.817, 0.3)):
            stored = self.folder / "interrupted/run/checkpoint" / side
            self.assert_goes_on_from(stored, nnbsde.load("run", side=side))
            regressed = figures(Path("run"), side)["regression_value"]
            assert regressed == pytest.approx(unbroken, abs=allowed)

    def assert_goes_on_from(self, checkpoint, solution):
        """The stored steps are kept exactly. So small a fit of the others varies with the CPU."""
        steps = list(checkpoint.glob("step-*.pt"))
        assert steps
        for path in steps:
            fit = record_of(solution).policy.fits[int(path.stem.removeprefix("step-"))]
            stored = read_record(path, "checkpoint")["fit"]["network"]
            for name in ("first", "second", "readout", "bypass"):
                assert getattr(fit.model.mlp, name).equal(stored[name])

    @pytest.mark.parametrize(("recorded", "expected"), [("null", 2), ("1", 1), ("64", 2)])
    def test_a_resumed_command_keeps_its_threads(self, recorded, expected, tmp_path, monkeypatch):
        """A new run would give each side one of the two, and its pilot solves other digits."""
        monkeypatch.chdir(shutil.copytree(self.folder / "interrupted", tmp_path / "here"))
        config, before = Path("run/config.yaml"), torch.get_num_threads()
        config.write_text(config.read_text().replace("threads: null", f"threads: {recorded}"))
        torch.set_num_threads(2)
        try:
            assert run_in_process("contract=trade.yaml", *TINY_ARGUMENTS, "resume=run") == 0
        finally:
            torch.set_num_threads(before)
        assert f"threads: {expected}\n" in config.read_text()


class TestFormatTwo:
    """Never regenerate these either."""

    folder = FIXTURES / "format_2"
    answers = json.loads((folder / "answers.json").read_text())

    @pytest.mark.parametrize("name", ["own_problem.pt", "barrier.pt", "book.pt"])
    def test_solutions_give_their_recorded_answers(self, name):
        expected, solution = self.answers[name], nnbsde.load(self.folder / name)
        for query in ("value", "control", "gradient"):
            answer = getattr(solution, query)(0.2, expected["x"])
            torch.testing.assert_close(answer, torch.tensor(expected[query]), rtol=1e-3, atol=1e-3)

    def test_a_stored_fingerprint_still_knows_its_problem(self, tmp_path):
        nnbsde.load(self.folder / "own_problem.pt", problem=Steering()).evaluate(16)
        folder = shutil.copytree(self.folder / "checkpoint", tmp_path / "checkpoint")
        resumed = tiny(Steering(), checkpoint=folder, pilot_rounds=0, width=6).result
        assert resumed.regression_value == pytest.approx(self.answers["unbroken"], abs=0.02)
