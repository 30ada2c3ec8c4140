"""Independent jobs, in local processes and on a real Dask scheduler with two workers."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest
import yaml
from helpers import (
    TINY_ARGUMENTS,
    as_study,
    command,
    figures,
    free_port,
    run_process,
    tiny,
    wait_for,
)

import nnbsde
from nnbsde import InputError, NnbsdeError, NumericalError, Portfolio
from nnbsde.jobs import by_parts
from nnbsde.regression.network.regressor import NetworkRegressor
from nnbsde.runtime.executor import executor_for
from nnbsde.runtime.side_by_side import torch_threads
from nnbsde.runtime.workers import Workers
from nnbsde.wrappers import own_prices

MARKET = {"assets": {name: {"spot": 100, "volatility": [0.1, 0.3]} for name in "ABCD"}}
TRADES = [
    {
        "id": f"{a}{b}{k}",
        "quantity": n,
        "contract": {"maturity": 1, "payoff": f"min({a}, {b}, {k})"},
    }
    for a, b in ("AB", "CD")
    for k, n in ((90, 1), (110, -2))
]


def outcome(solution):
    return {key: value for key, value in vars(solution.result).items() if key != "seconds"}


def fail():
    raise InputError("as it must")


def test_local_processes_lose_no_task_to_anothers_end():
    tasks = [os.getpid, fail, lambda: os.kill(os.getpid(), signal.SIGKILL), os.getpid]
    with torch_threads(2):
        found = dict(executor_for(Workers(), len(tasks)).run(tasks))
    assert len({found[0], found[3], os.getpid()}) == 3
    assert isinstance(found[1], InputError)
    assert "was killed" in str(found[2])


def test_the_answer_does_not_depend_on_the_processes():
    def solved(n_threads):
        with torch_threads(n_threads):
            return outcome(tiny(Portfolio(market=MARKET, trades=TRADES)))

    assert solved(1) == solved(2)


def test_a_failed_group_is_named_and_the_others_are_kept(tmp_path, monkeypatch):
    fitted, real = [], by_parts._fitted_under

    def fitting(failing, head, backward):
        if head.part.label == failing:
            raise NumericalError(f"{failing}: it diverged")
        fitted.append(head.part.label)
        return real(head, backward)

    solve = partial(tiny, Portfolio(market=MARKET, trades=TRADES), checkpoint=tmp_path)
    with torch_threads(1):
        monkeypatch.setattr(by_parts, "_fitted_under", partial(fitting, "AB90"))
        with pytest.raises(NumericalError, match="A, B alone: AB90"):
            solve()
        assert "CD110" in fitted
        fitted.clear()
        monkeypatch.setattr(by_parts, "_fitted_under", partial(fitting, None))
        resumed = solve()
        assert set(fitted) == {"AB90", "AB110"}
        assert outcome(resumed) == outcome(solve(checkpoint=None))


def test_a_group_that_is_interrupted_keeps_its_fits(tmp_path, monkeypatch):
    fitted, real = [], NetworkRegressor.fit

    def fit(most, regressor, step):
        if len(fitted) == most:
            raise KeyboardInterrupt
        fitted.append(step.task.is_part)
        return real(regressor, step)

    solve = partial(tiny, Portfolio(market=MARKET, trades=TRADES[:2]))
    with torch_threads(1):
        monkeypatch.setattr(NetworkRegressor, "fit", lambda *given: fit(7, *given))
        with pytest.raises(KeyboardInterrupt):
            solve(checkpoint=tmp_path)
        monkeypatch.setattr(NetworkRegressor, "fit", lambda *given: fit(None, *given))
        resumed, n_fitted = solve(checkpoint=tmp_path), sum(fitted)
        assert outcome(resumed) == outcome(solve())
        assert sum(fitted) == 2 * n_fitted


def test_a_trade_whose_own_price_fails_loses_nothing_else(monkeypatch):
    real = own_prices.priced_alone

    def priced(solve, job):
        return (
            fail() if job.side == "lower" and "C" in job.problem.state_names else real(solve, job)
        )

    monkeypatch.setattr(own_prices, "priced_alone", priced)
    result = tiny(Portfolio(market=MARKET, trades=TRADES)).result
    assert [row["id"] for row in result.trades if row["standalone_value"] is None] == ["CD110"]
    assert result.standalone_value is None
    assert any(text.startswith("CD110 has no price of its own") for text in result.warnings)


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with nnbsde.cluster("tcp://127.0.0.1:1"), pytest.raises(InputError, match=r"nnbsde\[dask\]"):
        tiny(Portfolio(market=MARKET, trades=TRADES))
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(InputError, match=r"nnbsde\[tables\]"):
        nnbsde.to_frame([])


@pytest.mark.slow
@pytest.mark.parametrize("n_trades", [*as_study(2), 4])
def test_a_fabrics_processes_share_a_portfolio(n_trades, tmp_path):
    """One group's paths, or else the groups."""
    (path := tmp_path / "p.yaml").write_text(
        yaml.safe_dump({"market": MARKET, "trades": TRADES[:n_trades]})
    )
    more = "side=upper", "processes=2", "threads=1", f"hydra.run.dir={tmp_path / 'run'}"
    finished = run_process(command(f"portfolio={path}", *TINY_ARGUMENTS, *more))
    assert finished.returncode == 0, finished.stderr
    alone = tiny(Portfolio.from_file(path)).result
    # Shared paths are other paths, and five seeds of this tiny solve span 1.1.
    tolerance = 2.5 if n_trades == 2 else 1e-3
    assert figures(tmp_path / "run")["value"] == pytest.approx(alone.value, abs=tolerance)


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """The scheduler's address, and a client. Each process has an empty folder of its own."""
    from distributed import Client

    address, common = (
        f"tcp://127.0.0.1:{(port := free_port())}",
        ["--no-dashboard", "--host", "127.0.0.1"],
    )
    common += ["--dashboard-address", "127.0.0.1:0"]
    lines = [["scheduler", "--port", str(port)], *[["worker", address, "--nthreads", "1"]] * 2]
    with contextlib.ExitStack() as stack:
        for line in lines:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *line, *common],
                cwd=tmp_path_factory.mktemp("dask"),
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            stack.callback(process.wait)
            stack.callback(os.killpg, process.pid, signal.SIGKILL)
        client = stack.enter_context(Client(address, timeout=60, set_as_default=False))
        client.wait_for_workers(2, timeout=60)
        yield address, client


def n_finished(client):
    return client.run_on_scheduler(
        lambda dask_scheduler: sum(
            p.state_counts["memory"] for p in dask_scheduler.task_prefixes.values()
        )
    )


@pytest.mark.slow
def test_a_cluster_gives_the_local_answers_though_a_worker_is_killed(dask, tmp_path):
    (address, client), path = dask, tmp_path / "p.yaml"
    path.write_text(yaml.safe_dump({"market": MARKET, "trades": TRADES}))
    arguments = f"portfolio={path}", *TINY_ARGUMENTS
    assert run_process(command(*arguments, f"hydra.run.dir={tmp_path / 'here'}")).returncode == 0
    there = command(*arguments, f"hydra.run.dir={tmp_path / 'there'}", f"scheduler={address}")
    pids = client.run(os.getpid)
    with subprocess.Popen(
        there, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    ) as run:
        wait_for(lambda: any(client.processing().values()), run)
        busy = next(worker for worker, tasks in client.processing().items() if tasks)
        psutil.Process(pids[busy]).kill()
        assert "upper: 4 of 4 own prices" in run.communicate(timeout=200)[1]
    for side in ("upper", "lower"):
        assert figures(tmp_path / "there", side) == figures(tmp_path / "here", side)


@pytest.mark.slow
def test_a_killed_client_repeats_no_finished_job(dask, tmp_path):
    (address, client), path, folder = dask, tmp_path / "p.yaml", tmp_path / "run"
    path.write_text(yaml.safe_dump({"market": MARKET, "trades": TRADES}))
    arguments = f"portfolio={path}", *TINY_ARGUMENTS, "side=upper", f"scheduler={address}"
    with subprocess.Popen(
        command(*arguments, f"hydra.run.dir={folder}"), stderr=subprocess.DEVNULL
    ) as run:
        wait_for(lambda: len(list(folder.rglob("finished.pt"))) >= 2, run)
        run.kill()
    deadline = time.monotonic() + 60
    while any(client.processing().values()) and time.monotonic() < deadline:
        time.sleep(0.1)
    kept, before = len(list(folder.rglob("finished.pt"))), n_finished(client)
    assert run_process(command(*arguments, f"resume={folder}")).returncode == 0
    assert n_finished(client) - before == 2 + len(TRADES) - kept
    assert figures(folder)["standalone_value"] is not None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nnbsde.SolveWarning")
def test_scenarios_and_sweeps_run_on_a_cluster(dask, tmp_path):
    (address, client), shocks = dask, {"moves": {"spots": [-0.1, 0.1]}}
    solution, before = tiny(Portfolio(market=MARKET, trades=TRADES[:2])), n_finished(client)
    with nnbsde.cluster(address):
        found = nnbsde.scenarios(solution, shocks)
    assert found == nnbsde.scenarios(solution, shocks)
    assert n_finished(client) - before == 2

    def swept(name, *more):
        sweep = "--multirun", "experiment=call_spread", "seed=0,1", "threads=1", *TINY_ARGUMENTS
        assert (
            run_process(command(*sweep, f"hydra.sweep.dir={tmp_path / name}", *more)).returncode
            == 0
        )
        jobs = json.loads((tmp_path / name / "sweep.json").read_text())["jobs"]
        return [nnbsde.load(job["folder"]).result.value for job in jobs]

    assert swept("there", f"scheduler={address}") == swept("here")
    assert n_finished(client) - before == 4


@pytest.mark.slow
def test_no_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr("nnbsde.runtime.dask_cluster._SECONDS_TO_CONNECT", 1)
    with (
        nnbsde.cluster(f"tcp://127.0.0.1:{free_port()}"),
        pytest.raises(NnbsdeError, match="nothing answers"),
    ):
        tiny(Portfolio(market=MARKET, trades=TRADES))
