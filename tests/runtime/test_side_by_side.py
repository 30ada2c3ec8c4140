"""Tasks in forked processes: their results, their failures and their ends."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest
import torch
from helpers import EXAMPLES, TINY_ARGUMENTS, Terminal, figures, run_in_process, wait_for

import nnbsde
from nnbsde.cli import solving
from nnbsde.runtime.side_by_side import CAN_FORK, run_tasks

pytestmark = pytest.mark.skipif(not CAN_FORK, reason="tasks are only forked on Linux")


def fail(error):
    raise error


def test_results_come_in_order_from_other_processes():
    def slow():
        time.sleep(0.2)
        return "slow", os.getpid()

    results, here = run_tasks([slow, lambda: ("quick", os.getpid())], os.getpid, at_once=True)
    assert [name for name, _ in results] == ["slow", "quick"]
    assert here == os.getpid()
    assert len({here, *(pid for _, pid in results)}) == 3


@pytest.mark.parametrize(
    ("task", "kind", "message"),
    [
        (partial(fail, nnbsde.NumericalError("diverged")), nnbsde.NumericalError, "^diverged$"),
        (partial(fail, KeyError("a fault")), RuntimeError, "KeyError: 'a fault'"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), nnbsde.NnbsdeError, "was killed"),
    ],
)
def test_a_failure_is_raised_here_and_stops_the_other_task(task, kind, message):
    before = set(psutil.Process().children())
    with pytest.raises(kind, match=message):
        run_tasks([task, partial(time.sleep, 600)], lambda: None, at_once=True)
    assert set(psutil.Process().children()) <= before


def test_a_task_can_use_threads_after_its_parent_has():
    before, x = torch.get_num_threads(), torch.ones(2**22)
    torch.set_num_threads(2)
    try:
        expected = float(x.sin().sum())
        assert run_tasks([lambda: float(x.sin().sum())], list, at_once=True)[0] == [expected]
    finally:
        torch.set_num_threads(before)


def test_a_killed_parent_leaves_no_task_running():
    script = (
        "import time; from nnbsde.runtime.side_by_side import run_tasks\n"
        "run_tasks([lambda: time.sleep(600)] * 2, list, at_once=True)"
    )
    parent = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE)
    wait_for(lambda: len(psutil.Process(parent.pid).children()) == 2, parent)
    parent.kill()
    assert parent.communicate(timeout=30)[0] == b""  # returns once both have closed the pipe


@pytest.mark.slow
def test_sides_solved_at_once_give_the_figures_and_pictures_of_sides_solved_in_turn(
    tmp_path, monkeypatch
):
    job = [f"contract={EXAMPLES / 'butterfly.yaml'}", *TINY_ARGUMENTS, "report=true", "threads=1"]
    folders = {True: tmp_path / "at_once", False: tmp_path / "in_turn"}
    for at_once, folder in folders.items():
        monkeypatch.setattr(solving, "spare_cores_for", lambda _, answer=at_once: answer)
        assert run_in_process(*job, f"hydra.run.dir={folder}") == 0
    for side in ("upper", "lower"):
        assert figures(folders[True], side) == figures(folders[False], side)
        pictures = {(f / f"control_surface_{side}.png").read_bytes() for f in folders.values()}
        assert len(pictures) == 1


@pytest.mark.slow
def test_a_lone_sides_report_is_the_same_from_two_processes(tmp_path, monkeypatch):
    job = [f"contract={EXAMPLES / 'butterfly.yaml'}", *TINY_ARGUMENTS, "report=true", "side=upper"]
    pictures = []
    for at_once in True, False:
        monkeypatch.setattr(solving, "spare_cores_for", lambda _, answer=at_once: answer)
        assert run_in_process(*job, f"hydra.run.dir={tmp_path}", "overwrite=true") == 0
        pictures.append(re.findall('base64,[^"]+', (tmp_path / "report.html").read_text()))
    assert pictures[0] == pictures[1]
    assert len(pictures[0]) == 6


def test_on_a_terminal_the_two_bars_are_gone_before_the_table(tmp_path, monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(solving, "spare_cores_for", lambda _: True)
    job = ["experiment=call_spread", "side=both", *TINY_ARGUMENTS, f"hydra.run.dir={tmp_path}"]
    with contextlib.redirect_stderr(terminal), contextlib.redirect_stdout(terminal):
        assert run_in_process(*job) == 0
    assert "\r\x1b[J\n90/110 call spread" in terminal.getvalue()
