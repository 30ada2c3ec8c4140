"""`solver.tolerance` refines until the bracket is narrow, or says why it stopped."""

import json

import pytest
from helpers import TINY_ARGUMENTS, call_spread, run_in_process, tiny

import nnbsde


def test_it_refines_until_the_bracket_is_narrow_and_shows_each_round(caplog, tmp_path):
    options = {"bracket": True, "tolerance": 0.02, "time_budget": 120, "checkpoint": tmp_path}
    solution = tiny(call_spread(), **options)
    result, (low, high) = solution.result, solution.result.bracket
    assert low < 11.2046 < high <= low + 0.02 * result.value
    assert "solver.tolerance=0.02 was reached" in result.notes[0]
    assert result.warnings == []
    assert "round 1" in caplog.messages[0]
    assert "refining" in caplog.messages[0]
    assert "narrow enough" in caplog.messages[-1]
    assert tiny(call_spread(), **options).result.bracket == result.bracket  # from its checkpoints


def test_a_spent_budget_keeps_the_best_round_and_warns(tmp_path, capsys):
    wishes = ["solver.bracket=true", "solver.tolerance=1e-5", "solver.time_budget=0"]
    sizes = [argument for argument in TINY_ARGUMENTS if "bracket" not in argument]
    assert (
        run_in_process("experiment=call_spread", *sizes, *wishes, f"hydra.run.dir={tmp_path}") == 0
    )
    printed = capsys.readouterr()
    assert "upper: round 1" in printed.err
    assert "was not reached: solver.time_budget, 0 seconds, ran out" in printed.out
    low, high = json.loads((tmp_path / "result.json").read_text())["upper"]["bracket"]
    assert low < 11.2046 < high


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("different_rates", {"tolerance": 0.01}, "needs a bracket, but the reward has a driver"),
        ("call_spread", {"tolerance": 0.01, "bracket": False}, "solver.bracket is false"),
        ("call_spread", {"tolerance": 0}, "solver.tolerance must be a number"),
        ("call_spread", {"bracket": "no"}, "solver.bracket must be true or false"),
    ],
)
def test_a_tolerance_that_cannot_apply_is_refused(name, options, message):
    with pytest.raises(nnbsde.InputError, match=message):
        nnbsde.solve(nnbsde.experiment(name), **options)


def test_a_round_that_was_stored_under_other_settings_starts_anew(tmp_path):
    tiny(call_spread(), n_paths=256, checkpoint=tmp_path / "round-2")
    kept = (tmp_path / "round-2" / "step-00000.pt").read_bytes()
    options = {"bracket": True, "n_dual_paths": 32, "tolerance": 0.03, "checkpoint": tmp_path}
    assert "was reached in round" in tiny(call_spread(), **options).result.notes[0]
    assert (tmp_path / "round-2" / "anew" / "step-00000.pt").exists()
    assert (tmp_path / "round-2" / "step-00000.pt").read_bytes() == kept
