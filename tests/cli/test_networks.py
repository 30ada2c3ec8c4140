"""The command with a network on (x, a): the bundled one, and the user's own."""

import json

import pytest
import yaml
from helpers import EXAMPLES, TINY, figures, run_in_process
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

SIZES = TINY | {"first_iterations": 8, "n_pairs": 1, "relative_stderr": 0}
SMALL = [f"solver.{key}={value}" for key, value in SIZES.items()]
OWN = ["solver.network._target_=helpers.Perceptron", "solver.network.width=8"]
OWN += ["solver.optimizer=adamw", "solver.optimizer_steps=6"]


def solver_of(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())["solver"]


def test_a_contract_gets_both_sides_curves_and_its_report(tmp_path):
    job = f"contract={EXAMPLES / 'call_spread.yaml'}", "solver=q_network", "threads=1"
    assert run_in_process(*job, *SMALL, f"hydra.run.dir={tmp_path}") == 0
    assert figures(tmp_path)["value"] > 5.5 > 2.5 > figures(tmp_path, "lower")["value"]
    page = (tmp_path / "report.html").read_text()
    assert "solver=q_network" in page
    assert "Hedge profit and loss" in page
    curves = EventAccumulator(str(tmp_path / "tensorboard" / "lower")).Reload()
    assert len(curves.Scalars("regression/held_out_loss")) == 6
    assert len(curves.Scalars("training_curve/date_0005")) > 2


@pytest.mark.slow
@pytest.mark.parametrize(("preset", "n_steps"), [([], 96), (["solver=fast"], 32)])
def test_a_simulator_picks_its_network_and_keeps_what_was_typed(preset, n_steps, tmp_path, capsys):
    job = ["experiment=jump_call_spread", "problem.n_dates=2", "solver.n_pairs=4", *preset]
    job += ["solver.n_paths=256", "solver.relative_stderr=0", "solver.first_iterations=5"]
    assert run_in_process(*job, f"hydra.run.dir={tmp_path}") == 0
    assert "is a simulator" in capsys.readouterr().out
    assert "is a simulator" in (tmp_path / "report.html").read_text()
    used = solver_of(tmp_path)
    assert (used["network"], used["n_pairs"], used["n_steps"]) == ("q", 4, n_steps)
    assert run_in_process("evaluate", tmp_path, "--paths=64") == 0


@pytest.mark.slow
def test_a_run_with_its_own_network_repeats_and_opens_with_the_flag(tmp_path, capsys):
    job = ["experiment=call_spread", *OWN, *SMALL]
    assert run_in_process(*job, f"hydra.run.dir={tmp_path / 'a'}") == 0
    assert (tmp_path / "a" / "report.html").exists()
    assert solver_of(tmp_path / "a")["name"] == "own_network"
    again = [*job, "solver=q_network", "report=false"]
    assert run_in_process(*again, f"hydra.run.dir={tmp_path / 'b'}") == 0
    assert figures(tmp_path / "a") == figures(tmp_path / "b")
    capsys.readouterr()

    assert run_in_process("query", tmp_path / "a") == 2
    assert "--network MODULE.CLASS" in capsys.readouterr().err
    assert run_in_process("query", tmp_path / "a", "--network=helpers.Perceptron", "--json") == 0
    assert "upper" in json.loads(capsys.readouterr().out)

    assert run_in_process(*job, f"resume={tmp_path / 'a'}") == 0
    assert run_in_process(*job, "solver.network.width=9", f"resume={tmp_path / 'a'}") == 2
    assert "solver.network was" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["solver.network._target_=helpers.Missing"], "solver.network: cannot make"),
        ([*OWN, "solver.network.n_inputs=5"], "the network Perceptron raised"),
        (["solver.network.width=5"], "_target_"),
        (["solver.network=null"], "unknown network"),
    ],
)
def test_a_bad_network_is_refused_before_anything_is_written(overrides, message, tmp_path, capsys):
    assert run_in_process("experiment=call_spread", *overrides, f"hydra.run.dir={tmp_path}/r") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "r").exists()
