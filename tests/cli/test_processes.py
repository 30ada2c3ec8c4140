"""Two gloo processes on loopback, however they are launched, and sweeps."""

import math
import os
import shutil
import subprocess
import sys

import psutil
import pytest
import torch
from helpers import (
    ROOT,
    TINY_ARGUMENTS,
    Steering,
    as_study,
    command,
    figures,
    free_port,
    run_in_process,
    run_process,
    wait_for,
)

import nnbsde
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.subprocesses import Program, started
from nnbsde.runtime.workers import Workers

JOB = ["experiment=outperformer_spread", "solver=fast", "report=false", "threads=1"]
LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--local-addr=127.0.0.1"]


def finish(arguments, **options):
    finished = run_process(arguments, env=LOOPBACK, **options)
    assert finished.returncode == 0, finished.stderr
    return finished


@pytest.fixture(scope="module")
def two_process_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    output = finish(command(*JOB, "processes=2", f"hydra.run.dir={folder}")).stdout
    assert output.count("95% interval") == 1
    return folder


@pytest.fixture
def two_processes(two_process_run):
    return figures(two_process_run)


@pytest.mark.slow
def test_two_processes_agree_with_one(two_processes, two_process_run):
    one = nnbsde.solve(nnbsde.experiment("outperformer_spread"), solver="fast").result
    assert two_processes["n_eval_paths"] == one.n_eval_paths
    # The error depends on the fit, so one process prices that same fit for comparison.
    again = nnbsde.load(two_process_run / "solution_upper.pt").evaluate(one.n_eval_paths)
    assert 0.8 < two_processes["policy_stderr"] / again.stderr < 1.25  # not off by a root of 2
    noise = math.hypot(two_processes["policy_stderr"], one.policy_stderr)
    assert abs(two_processes["policy_value"] - one.policy_value) < 3 * noise + 0.01


OWN_NETWORK = ["solver.network._target_=helpers.Perceptron", "solver.network.n_inputs=3"]


@pytest.mark.study
@pytest.mark.parametrize(
    "solver", [["solver=q_network"], [*OWN_NETWORK, "solver.optimizer_steps=80"]]
)
def test_two_processes_train_one_network_on_x_and_a(solver, tmp_path):
    job = ["experiment=jump_call_spread", "problem.n_dates=4", "report=false", "threads=1", *solver]
    job += ["solver.n_paths=1024", "solver.first_iterations=20", "solver.max_eval_paths=16384"]
    job += ["solver.n_dual_paths=32"]
    here = ROOT / "tests"
    finish(command(*job, "processes=2", f"hydra.run.dir={tmp_path / 'two'}"), cwd=here)
    assert run_in_process(*job, f"hydra.run.dir={tmp_path / 'one'}") == 0
    one, two = figures(tmp_path / "one"), figures(tmp_path / "two")
    noise = math.hypot(two["policy_stderr"], one["policy_stderr"])
    assert abs(two["policy_value"] - one["policy_value"]) < 3 * noise + 0.03
    assert two["regression_value"] == pytest.approx(one["regression_value"], rel=0.01)
    assert two["policy_value"] > two["constant_control_value"] + 0.5


def slurm(n_tasks, n_nodes=1, **more):
    """The variables of a Slurm job whose nodes are all this machine."""
    job = {"JOB_ID": 7, "JOB_NAME": "prices", "NODELIST": "127.0.0.1", "NNODES": n_nodes}
    task = {"NTASKS": n_tasks, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    return {f"SLURM_{key}": str(value) for key, value in (job | task | more).items()}


def torchrun_alone():
    meeting = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    return [([*TORCHRUN, *meeting, "-m", "nnbsde.train", *JOB], {})]


def torchrun_on_each_node():
    meeting = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    job = ["-m", "nnbsde.train", *JOB, "nodes=2"]
    return [([*TORCHRUN, *meeting, f"--node-rank={rank}", *job], {}) for rank in (0, 1)]


def the_command_on_each_node():
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    return [(command(*JOB, "nodes=2"), meeting | {"NODE_RANK": rank}) for rank in "01"]


def sbatch_with_one_task():
    return [(command(*JOB, "processes=2"), slurm(1))]


def sbatch_with_two_tasks_and_no_srun():
    return [(command(*JOB, "processes=2"), slurm(2))]


def srun_on_one_node():
    step, port = {"STEP_NUM_TASKS": 2, "NTASKS_PER_NODE": 2}, {"MASTER_PORT": str(free_port())}
    tasks = [slurm(2, PROCID=rank, LOCALID=rank, **step) for rank in (0, 1)]
    return [(command(*JOB, "processes=2"), task | port) for task in tasks]


def srun_on_two_nodes():
    step, port = {"STEP_NUM_TASKS": 2, "NTASKS_PER_NODE": 1}, {"MASTER_PORT": str(free_port())}
    tasks = [slurm(2, 2, PROCID=rank, NODEID=rank, **step) for rank in (0, 1)]
    return [(command(*JOB, "nodes=2"), task | port) for task in tasks]


@pytest.mark.slow
@pytest.mark.parametrize(
    "launches",
    [
        srun_on_one_node,
        *as_study(
            the_command_on_each_node, sbatch_with_one_task, sbatch_with_two_tasks_and_no_srun
        ),
        *as_study(srun_on_two_nodes, torchrun_alone, torchrun_on_each_node),
    ],
)
def test_every_way_to_start_two_processes_gives_one_result(launches, two_processes, tmp_path):
    options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    running = [
        subprocess.Popen(arguments, env=LOOPBACK | variables, text=True, **options)
        for arguments, variables in launches()
    ]
    try:
        output = "".join(process.communicate(timeout=180)[0] for process in running)
    finally:
        for process in running:
            process.kill()
    assert not any(process.returncode for process in running), output
    assert output.count("95% interval") == 1
    (folder,) = (tmp_path / "outputs").iterdir()
    assert figures(folder) == two_processes


@pytest.mark.parametrize(
    ("layout", "variables", "message"),
    [
        ("processes=2", slurm(4, STEP_NUM_TASKS=4), "srun --nodes=1 --ntasks-per-node=2"),
        ("nodes=2", slurm(2, STEP_NUM_TASKS=2, NTASKS_PER_NODE=2), "--nodes=2 --ntasks-per-node=1"),
        ("processes=1", slurm(4, STEP_NUM_TASKS=4), "each would make the whole run"),
        ("nodes=2", slurm(1), "MASTER_ADDR and MASTER_PORT"),
        ("nodes=2", {}, "MASTER_ADDR and MASTER_PORT"),
        ("nodes=2", {"MASTER_PORT": "1", "NODE_RANK": "2"}, "NODE_RANK from 0 to 1"),
    ],
)
def test_a_launch_that_cannot_give_the_layout_is_refused(
    layout, variables, message, monkeypatch, capsys, tmp_path
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert run_in_process(*JOB, layout, f"hydra.run.dir={tmp_path}") == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("victim", [*as_study(0), 1])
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


@pytest.mark.study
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["geo_outperformer", "long_short_spread", "different_rates", None])
def test_no_tensor_is_made_on_the_default_device(name, monkeypatch):
    """With no GPU at hand, the default device is made a foreign one: a stray tensor then fails."""
    monkeypatch.setenv("NNBSDE_KERNELS", "off")  # as they are under any default device
    problem = nnbsde.experiment(name) if name else Steering()
    sizes = {"n_paths": 256, "n_steps": 6, "n_eval_paths": 64, "relative_stderr": 0}
    sizes["n_dual_paths"] = 32
    with torch.device("meta"):
        value = nnbsde.solve(problem, side="lower", solver="fast", **sizes).result.value
    assert value == nnbsde.solve(problem, side="lower", solver="fast", **sizes).result.value


@pytest.mark.study
@pytest.mark.parametrize(
    "launcher",
    [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
    ids=["joblib", "submitit"],
)
def test_sweeps_run_through_launchers(launcher, tmp_path):
    sweep = ["--multirun", "experiment=digital", "seed=0,1", f"hydra.sweep.dir={tmp_path}"]
    finish(command(*sweep, *TINY_ARGUMENTS, "processes=2", "threads=1", *launcher))
    assert "processes: 2" in (tmp_path / "1" / "config.yaml").read_text()
    assert figures(tmp_path / "0")["value"] != figures(tmp_path / "1")["value"]


def test_a_process_that_cannot_start_is_not_waited_for():
    never_ready = started(Program("nnbsde.errors", b""), 2, {})
    with pytest.raises(nnbsde.NnbsdeError, match="could not start"), never_ready:
        pass


def test_paths_count_from_where_they_were_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "butterfly.yaml", "t.yaml")
    job = ["contract=t.yaml", "side=ask", "hydra.job.chdir=true", "hydra.run.dir=a/b"]
    assert run_in_process(*job, *TINY_ARGUMENTS) == 0
    assert (tmp_path / "a" / "b" / "result.json").exists()


def test_the_slurm_configuration_composes():
    shown = finish(command("hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher")).stdout
    assert "SlurmLauncher" in shown
    assert "cpus_per_task: 2" in shown


@pytest.mark.study
def test_groups_are_spread_over_processes_and_keep_their_digits(tmp_path):
    assets = "".join(f"  {name}: {{spot: 100, volatility: [0.1, 0.2]}}\n" for name in "ABC")
    payoff = "abs(A - 100) - abs(B - 90) + max(C - 110, 0)"
    (tmp_path / "sum.yaml").write_text(f"maturity: 1\nassets:\n{assets}payoff: {payoff}\n")
    job = [f"contract={tmp_path / 'sum.yaml'}", "side=ask", "threads=1", *TINY_ARGUMENTS]
    progress = finish(command(*job, "processes=2", f"hydra.run.dir={tmp_path / 'two'}")).stderr
    assert [progress.count(f"{n} of 3 groups") for n in (1, 2, 3)] == [1, 1, 1]
    assert run_in_process(*job, f"hydra.run.dir={tmp_path / 'one'}") == 0
    assert figures(tmp_path / "two") == figures(tmp_path / "one")
