"""Two gloo processes on loopback, and sweeps."""

import math
import os
import subprocess
import sys

import psutil
import pytest
import torch
from helpers import TINY_ARGUMENTS, Steering, command, figures, run_process, wait_for

import nnbsde
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers

JOB = ["experiment=outperformer_spread", "solver=fast", "report=false", "threads=1"]
LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
TORCHRUN += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]


def finish(arguments, **options):
    finished = run_process(arguments, env=LOOPBACK, **options)
    assert finished.returncode == 0, finished.stderr
    return finished


@pytest.fixture(scope="module")
def two_processes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    assert finish(command(*JOB, "processes=2", f"hydra.run.dir={folder}")).stdout.count("P1") == 1
    return figures(folder)


def test_two_processes_agree_with_one(two_processes):
    one = nnbsde.solve(nnbsde.experiment("outperformer_spread"), solver="fast").result
    assert two_processes["n_eval_paths"] == one.n_eval_paths
    assert 0.6 < two_processes["policy_stderr"] / one.policy_stderr < 1.6
    noise = math.hypot(two_processes["policy_stderr"], one.policy_stderr)
    assert abs(two_processes["policy_value"] - one.policy_value) < 3 * noise + 0.01


def test_torchrun_gives_the_same_result_in_one_folder(two_processes, tmp_path):
    finish([*TORCHRUN, "-m", "nnbsde.train", *JOB], cwd=tmp_path)
    (folder,) = (tmp_path / "outputs").iterdir()
    assert figures(folder) == two_processes


@pytest.mark.parametrize("victim", [0, 1])
def test_a_killed_rank_ends_the_job_which_then_resumes(two_processes, victim, tmp_path):
    arguments = command(*JOB, "processes=2", f"hydra.run.dir={tmp_path}")
    leader = subprocess.Popen(arguments, env=LOOPBACK, stderr=subprocess.PIPE, text=True)
    wait_for((tmp_path / "checkpoint/upper/step-00024.pt").exists, leader)
    ranks = [psutil.Process(leader.pid), *psutil.Process(leader.pid).children()]
    ranks[victim].kill()
    error = leader.communicate(timeout=60)[1]  # returns once both have closed the pipe
    assert leader.returncode != 0
    assert "Traceback" not in error
    finish(command(*JOB, "processes=2", f"resume={tmp_path}"))
    assert figures(tmp_path) == two_processes


def test_sharded_least_squares_match_the_papers_figure(tmp_path):
    sizes = ["solver=paper", "solver.n_paths=2**19", "solver.n_steps=8", "processes=2"]
    finish(command(JOB[0], *sizes, *JOB[2:], f"hydra.run.dir={tmp_path}"))
    assert figures(tmp_path)["regression_value"] == pytest.approx(11.01, rel=0.01)
    assert figures(tmp_path)["policy_value"] == pytest.approx(10.95, rel=0.005)


def test_ranks_draw_different_paths_and_the_same_weights():
    def draw(rank, **options):
        fabric = type("Rank", (), {"global_rank": rank})
        return float(Workers(fabric=fabric).stream(Purpose.FORWARD, **options).normal(1))

    assert draw(0) != draw(1)
    assert draw(0, shared=True) == draw(1, shared=True)


@pytest.mark.parametrize("name", ["geo_outperformer", "long_short_spread", "different_rates", None])
def test_no_tensor_is_made_on_the_default_device(name):
    """With no GPU at hand, the default device is made a foreign one: a stray tensor then fails."""
    problem = nnbsde.experiment(name) if name else Steering()
    sizes = {"n_paths": 256, "n_steps": 6, "n_eval_paths": 64, "relative_stderr": 0}
    with torch.device("meta"):
        value = nnbsde.solve(problem, side="lower", solver="fast", **sizes).result.value
    assert value == nnbsde.solve(problem, side="lower", solver="fast", **sizes).result.value


@pytest.mark.parametrize(
    "launcher",
    [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
    ids=["joblib", "submitit"],
)
def test_sweeps_run_through_launchers(launcher, tmp_path):
    sweep = ["--multirun", "experiment=digital", "seed=0,1", f"hydra.sweep.dir={tmp_path}"]
    finish(command(*sweep, *TINY_ARGUMENTS, *launcher))
    assert figures(tmp_path / "0")["value"] != figures(tmp_path / "1")["value"]


def test_the_slurm_configuration_composes():
    shown = finish(command("hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher")).stdout
    assert "SlurmLauncher" in shown
    assert "cpus_per_task: 2" in shown
