"""A desk's day at the command line: quote, sweep, mark, and stress."""

import json
import shutil

import pytest
from helpers import EXAMPLES, TINY_ARGUMENTS, figures, run_in_process

DESK = EXAMPLES / "desk"
NOTE = f"contract={DESK / 'note.yaml'}"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk") / "run"
    arguments = [*TINY_ARGUMENTS, "solver.bracket=true", "solver.n_dual_paths=32"]
    arguments.remove("solver.bracket=False")
    assert run_in_process(NOTE, *arguments, f"hydra.run.dir={folder}") == 0
    return folder


def printed(capsys, *arguments):
    capsys.readouterr()
    assert run_in_process(*arguments) == 0
    return capsys.readouterr().out


def test_a_mark_is_a_run_like_any_other(run, tmp_path, capsys):
    shutil.copytree(run, old := tmp_path / "old")
    config = old / "config.yaml"
    config.write_text(config.read_text().replace("report: false", "report: true"))
    mark = "reprice", old, "--market", DESK / "tomorrow.yaml", "--out", (new := tmp_path / "new")
    found = json.loads(printed(capsys, *mark, "--json"))
    for side in ("upper", "lower"):
        change = found[side]["value"] - figures(run, side)["value"]
        assert sum(found[side]["explain"].values()) == pytest.approx(change)
    assert found["lower"]["value"] < found["reference"] < found["upper"]["value"]
    assert "volatility ACME" in (new / "report.html").read_text()
    assert (new / "waterfall.png").exists()
    assert "delta" in printed(capsys, "query", new)

    before = (new / "result.json").read_bytes()
    assert run_in_process(*mark) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert run_in_process("reprice", old, "--market", "none.yaml", "--out", new, "--overwrite") == 2
    assert (new / "result.json").read_bytes() == before

    again = "reprice", new, "--market", DESK / "tomorrow.yaml", "--out", tmp_path / "again"
    assert "that was asked for" in printed(capsys, *again, "--retrain", "--side", "upper")


def test_risk_lists_every_input_and_prices_a_file_of_scenarios(run, tmp_path, capsys):
    found = json.loads(printed(capsys, "risk", run, "--paths", 256, "--json"))["upper"]
    kinds = [each["kind"] for each in found["sensitivities"]]
    assert kinds == ["delta", "gamma", "volatility", "rate", "dividend", "parameter"]
    assert "by simulation" not in printed(capsys, "risk", run, "--paths", 256, "--quick")
    (file := tmp_path / "s.yaml").write_text("scenarios:\n  $a$: {spots: [-5%, 0], rate: [0, 1%]}")
    (run / "checkpoint").mkdir()
    (unrelated := run / "checkpoint" / "step.pt").touch()
    text = printed(capsys, "risk", run, "--scenarios", file, "--output", tmp_path / "map.png")
    assert unrelated.exists()
    assert not (run / "finished_scenarios").exists()
    shutil.rmtree(run / "checkpoint")
    assert "$a$, spots -5%, rate +1 point " in text
    assert (tmp_path / "map.png").stat().st_size


def test_a_sweep_ends_in_one_table_with_any_job_that_failed(tmp_path, capsys):
    sweep = NOTE, *TINY_ARGUMENTS, "side=upper", f"hydra.sweep.dir={tmp_path}", "--multirun"
    assert run_in_process(*sweep, "parameters.coupon=1,3,much") == 2
    *_, header, first, second, third, _, _ = capsys.readouterr().out.splitlines()
    assert header.split()[:2] == ["job", "parameters.coupon"]
    assert (first.split()[1], second.split()[1], third.split()[-1]) == ("1", "3", "failed")
    text = printed(capsys, *sweep, "assets.ACME.spot=80,95", "overwrite=true", "--json")
    low, high = json.loads(text)["jobs"]  # and none of the sweep before
    assert low["upper"]["value"] < high["upper"]["value"]


def test_check_and_grid_take_the_same_changes(capsys):
    changes = "parameters.coupon=3", "assets.ACME.volatility=[10%,20%]"
    text = printed(capsys, "check", DESK / "note.yaml", *changes, f"market={DESK}/tomorrow.yaml")
    assert "parameter coupon: 3" in text
    assert "spot 97, dividend 1%, start 100, volatility [10%, 20%]" in text
    grid = "grid", DESK / "note.yaml", "--nodes", 101
    assert printed(capsys, *grid) != printed(capsys, *grid, *changes)
    assert run_in_process("experiment=digital", "parameters.coupon=3") == 2


@pytest.mark.slow
def test_a_quote_gives_each_side_its_own_trade(tmp_path, capsys):
    arguments = [each for each in TINY_ARGUMENTS if each != "report=false"]
    target = "solve_for.parameter=coupon", "solve_for.price=98.5"
    text = printed(capsys, NOTE, *arguments, *target, f"hydra.run.dir={tmp_path / 'q'}")
    assert "at a price of 98.5" in text
    found = json.loads((tmp_path / "q" / "result.json").read_text())
    assert found["upper"]["solved"] < found["reference_solved"] < found["lower"]["solved"]
    assert "parameter coupon, ask" in (tmp_path / "q" / "report.html").read_text()
    mark = "reprice", tmp_path / "q", "--market", DESK / "tomorrow.yaml", "--out", tmp_path / "m"
    marked = json.loads(printed(capsys, *mark, "--json"))
    assert marked["reference"] is None
    assert [note[:16] for note in marked["book_notes"]] == ["upper: coupon is", "lower: coupon is"]
    printed(capsys, "report", tmp_path / "m")
    assert "Where it hurts" in (tmp_path / "m" / "report.html").read_text()
    assert "reference hedge" in printed(capsys, "backtest", tmp_path / "q", "--paths", 64)
