import json
import re
import shutil
import subprocess
import sys
import urllib.request
from html.parser import HTMLParser

import pytest
import torch
import yaml
from helpers import (
    EXAMPLES,
    TINY_ARGUMENTS,
    command,
    figures,
    free_port,
    run_in_process,
    run_process,
    tiny,
    wait_for,
)
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nnbsde
from nnbsde.runtime.presets import bundled


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_runs_folder(book_run):
    result = json.loads((book_run / "result.json").read_text())
    assert result["format"] == 1
    assert set(result["seconds"]) == {"backward", "forward", "bracket"}
    keys = {"value", "regression_value", "policy_value", "policy_stderr", "constant_control_value"}
    assert keys <= set(result["upper"]) & set(result["lower"])
    assert result["lower"]["leg_by_leg_value"] < result["lower"]["value"] < result["upper"]["value"]
    assert yaml.safe_load((book_run / "config.yaml").read_text())["solver"]["n_paths"] == 512
    assert (book_run / "control_surface_lower.png").read_bytes().startswith(b"\x89PNG")
    assert nnbsde.load(book_run, side="lower").result.value == result["lower"]["value"]
    assert not (book_run / "checkpoint").exists()


def test_tensorboard_serves_the_curves(book_run):
    port = free_port()
    arguments = [
        "--logdir",
        book_run,
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--load_fast=false",
    ]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def points(tag):
        url = f"http://127.0.0.1:{port}/data/plugin/scalars/scalars?run=tensorboard/upper&tag={tag}"
        try:
            return json.load(opener.open(url, timeout=5))
        except OSError:
            return []

    n_steps = len(nnbsde.load(book_run, side="upper").times) - 1
    server = subprocess.Popen(
        [sys.executable, "-m", "tensorboard.main", *arguments], stderr=subprocess.DEVNULL
    )
    try:
        wait_for(lambda: len(points("regression/held_out_loss")) == n_steps, server)
        assert len(points("regression/train_loss")) == n_steps
        curve = points(f"training_curve/date_{n_steps - 1:04}")
        assert curve[-1][2] < curve[0][2] / 100
    finally:
        server.kill()
        server.wait()


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled("experiment"))
def test_every_experiment_gives_the_figures_that_it_does_in_python(name, tmp_path):
    job = [f"+experiment={name}", "solver.pilot_rounds=0", f"threads={torch.get_num_threads()}"]
    n_paths = 1024 if name == "max_call" else 512  # fewer cannot be pooled, and are refused
    sizes = {"n_paths": n_paths, "first_iterations": 8, "n_pairs": 1}
    changes = (f"solver.{key}={value}" for key, value in sizes.items())
    assert run_in_process(*job, *TINY_ARGUMENTS, *changes) == 0
    (folder,) = (tmp_path / "outputs").iterdir()
    expected = tiny(nnbsde.experiment(name), pilot_rounds=0, **sizes).result
    assert figures(folder, expected.side)["policy_value"] == expected.policy_value


def test_pilot_rounds_show_in_the_log_and_in_tensorboard(tmp_path, capsys):
    assert run_in_process("experiment=linear_quadratic", *TINY_ARGUMENTS, "hydra.run.dir=run") == 0
    log = capsys.readouterr().err
    events = EventAccumulator(str(tmp_path / "run" / "tensorboard" / "upper")).Reload()
    earned, best = (events.Scalars(f"pilot/{tag}_value") for tag in ("policy", "best"))
    assert [point.step for point in earned][:2] == [1, 2]
    assert f"pilot round 1 earns {earned[0].value:.3}"[:-1] in log
    assert sorted(point.value for point in best) == [point.value for point in best]


def test_overrides_as_people_type_them(tmp_path):
    common = ["solver=paper", "solver.n_steps=4", "report=false"]
    assert (
        run_in_process("experiment=digital", *common, "solver.n_paths=1.024e3", "hydra.run.dir=a")
        == 0
    )
    odd = "b é (1), 'x'=y"
    assert (
        run_in_process(
            "+experiment=digital", *common, "+solver.n_paths=2**10", f"hydra.run.dir={odd}"
        )
        == 0
    )
    assert figures(tmp_path / "a") == figures(tmp_path / odd)
    solver = yaml.safe_load((tmp_path / "a" / "config.yaml").read_text())["solver"]
    assert (solver["basis"], solver["n_paths"]) == ("spot_sigmoid", 1024)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("experiment=call_sprad", "did you mean 'call_spread'"),
        ("experiment=digital solver=quick", "unknown solver 'quick'"),
        ("experiment=digital +sead=1", "did you mean 'seed'"),
        ("experiment=digital n_paths=100", "did you mean 'solver.n_paths'"),
        ("experiment=digital +solver.n_path=100", "did you mean 'n_paths'"),
        ("experiment=long_short_spread +problem.n_asset=5", "did you mean 'problem.n_assets'"),
        ("experiment=long_short_spread problem.n_assets=-5", "problem.n_assets must be"),
        ("experiment=linear_quadratic problem.mu_0=abc", "problem.mu_0 must be numbers"),
        ("experiment=digital solver.n_paths=-1", "solver.n_paths must be a whole number"),
        ("experiment=digital solver.n_paths=1e13", "GB are free"),
        ("experiment=digital side=top", "unknown side"),
        ("experiment=digital seed=0,1", "--multirun"),
        ("experiment=digital seed=[", "seed"),
        ("experiment=digital device=tpu", "unknown device"),
        ("experiment=digital device=cuda processes=99", "use the cpu"),
        ("experiment=digital resume=true", "write resume=DIR"),
        ("contract=nowhere.yaml", "cannot read nowhere.yaml"),
        ("problem._target_=nowhere.Problem", "cannot make nowhere.Problem"),
        ("seed=1", "nothing to solve"),
        ("trade.yaml", "write contract=trade.yaml"),
        ("qurey", "did you mean 'query'"),
        ("query nowhere", "holds no solution"),
        ("study nothing", "invalid choice"),
    ],
)
def test_bad_input_gets_one_short_message_and_leaves_nothing(arguments, message, capsys, tmp_path):
    assert run_in_process(*arguments.split()) == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert not list(tmp_path.glob("outputs/*"))


def imported_by(*arguments):
    """What the command prints, and the packages that it imports."""
    finished = run_process([sys.executable, "-X", "importtime", "-m", "nnbsde", *arguments])
    assert finished.returncode == 0, finished.stderr
    return finished.stdout, set(re.findall(r"(?m)^import time:.*\| +(\w+)", finished.stderr))


def test_help_lists_experiments_and_actions_without_torch():
    output, packages = imported_by("--help")
    assert all(word in output for word in [*bundled("experiment"), "query", "report"])
    assert "torch" not in packages
    assert len(lines := output.splitlines()) <= 30
    assert max(map(len, lines)) <= 80
    assert "resume=DIR" in imported_by("train", "--help")[0]


@pytest.mark.parametrize("name", ["asian_basket", "calendar_book", "up_and_out_call"])
def test_reading_terms_needs_no_torch(name):
    output, packages = imported_by("check", EXAMPLES / f"{name}.yaml")
    assert "ACME" in output
    assert not packages & {"torch", "hydra", "matplotlib", "llvmlite"}


@pytest.mark.parametrize("action", ["query", "grid", "train"])
def test_what_draws_nothing_in_one_process_needs_no_lightning_or_matplotlib(action, book_run):
    arguments = {
        "query": [book_run],
        "grid": [EXAMPLES / "butterfly.yaml", "--nodes", "101"],
        "train": ["experiment=digital", *TINY_ARGUMENTS],
    }
    packages = imported_by(action, *arguments[action])[1]
    assert "torch" in packages
    assert not packages & {"lightning", "matplotlib"}


def test_output_is_clean_when_it_is_not_a_terminal():
    finished = subprocess.run(
        command("+experiment=call_spread", *TINY_ARGUMENTS), capture_output=True, check=True
    )
    assert b"95% interval" in finished.stdout
    assert not set(finished.stdout + finished.stderr) & set(b"\r\x1b")
    assert len(finished.stderr.splitlines()) == 3


def test_a_saved_run_is_queried_evaluated_and_backtested(book_run, capsys):
    def answer(*arguments):
        capsys.readouterr()
        assert run_in_process(*arguments, "--json") == 0
        return json.loads(capsys.readouterr().out)

    expected = nnbsde.hedge(nnbsde.load(book_run, side="upper"), 0.25, {"ACME": 95})
    assert (
        answer("query", book_run, "--time", "0.25", "acme=95")["upper"]["delta"] == expected.delta
    )
    first, again = figures(book_run), answer("evaluate", book_run, "--paths", "2e4")["upper"]
    assert again["policy_stderr"] < first["policy_stderr"] / 3
    assert abs(again["policy_value"] - first["policy_value"]) < 4 * first["policy_stderr"]
    assert len(answer("backtest", book_run, "--side", "lower", "--paths", 64)["lower"]) == 8


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    name = "<b>$\\x$&"
    terms = {"name": "<script>alert(1)</script>", "maturity": 1, "payoff": f"max(`{name}` - 1, 0)"}
    terms["assets"] = {name: {"spot": 1, "volatility": [0.1, 0.2]}}
    (tmp_path / "trade.yaml").write_text(yaml.safe_dump(terms))
    assert (
        run_in_process("contract=trade.yaml", *TINY_ARGUMENTS, "side=upper", "hydra.run.dir=r") == 0
    )
    assert run_in_process("report", "r", "--output", "page.html") == 0
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "page.html").read_text())
    assert not {"script", "b", "link"} & {tag for tag, _ in tags}
    assert [a["src"][:10] for tag, a in tags if tag == "img"] == ["data:image"] * 6
    assert {terms["name"], f"ask, {name}"} <= set(texts)


@pytest.mark.slow
def test_a_problem_and_config_folder_of_ones_own(tmp_path, capsys):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    arguments = ["--config-dir", "conf", "experiment=portfolio", "solver=fast", "hydra.run.dir=r"]
    assert run_in_process(*arguments) == 0
    assert figures(tmp_path / "r")["value"] == pytest.approx(2.0179, abs=0.001)  # Merton's
    assert run_in_process("query", "r", "x0=1.1") == run_in_process("report", "r") == 0
    assert run_in_process("evaluate", "r") == 2
    assert "--problem" in capsys.readouterr().err
    assert run_in_process("evaluate", "r", "--problem", "portfolio.Portfolio", "--paths", 64) == 0


def test_the_grid_and_check_actions(capsys):
    assert run_in_process("grid", EXAMPLES / "butterfly.yaml") == 0
    assert run_in_process("check", EXAMPLES / "asian_basket.yaml") == 0
    output = capsys.readouterr().out
    assert "2.2977" in output
    assert "correlation: [0.1, 0.6]" in output
