"""Real processes and real signals."""

import errno
import os
import resource
import signal
import subprocess
from pathlib import Path

import pytest
from helpers import TINY_ARGUMENTS, command, figures, run_in_process, run_process, wait_for

JOB = ["experiment=call_spread", "side=both", "solver=fast", "report=false", "threads=1"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert run_process(command(*JOB, f"hydra.run.dir={folder}")).returncode == 0
    return figures(folder), figures(folder, "lower")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sent", "code", "moment"),
    [
        (signal.SIGINT, 130, "upper/step-00020.pt"),
        (signal.SIGTERM, 143, "upper/step-00000.pt"),  # in the forward pass
        (signal.SIGKILL, -9, "lower/step-00025.pt"),
    ],
)
def test_a_resumed_run_ends_as_an_unbroken_one(unbroken, sent, code, moment, tmp_path):
    process = subprocess.Popen(
        command(*JOB, f"hydra.run.dir={tmp_path}"),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # a background job ignores it
    )
    wait_for((tmp_path / "checkpoint" / moment).exists, process)
    process.send_signal(sent)
    error = process.communicate(timeout=60)[1]
    assert process.returncode == code
    assert "Traceback" not in error
    assert sent == signal.SIGKILL or f"resume={tmp_path}" in error
    assert not (tmp_path / "result.json").exists()
    assert run_process(command(*JOB, f"resume={tmp_path}")).returncode == 0
    assert (figures(tmp_path), figures(tmp_path, "lower")) == unbroken


@pytest.mark.slow
def test_a_full_disk_keeps_the_checkpoint(unbroken, tmp_path):
    def limit_file_size():  # a solution is larger than this; a checkpoint is smaller
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    failed = run_process(command(*JOB, f"hydra.run.dir={tmp_path}"), preexec_fn=limit_file_size)
    assert failed.returncode == 1
    assert "error: cannot write" in failed.stderr
    assert "Traceback" not in failed.stderr
    assert len(list(tmp_path.glob("checkpoint/upper/step-*.pt"))) == 32
    assert not list(tmp_path.glob("*solution*"))
    assert run_process(command(*JOB, f"resume={tmp_path}")).returncode == 0
    assert (figures(tmp_path), figures(tmp_path, "lower")) == unbroken


def test_a_changed_configuration_is_refused_on_resume(tmp_path, monkeypatch, capsys):
    contract, folder = tmp_path / "trade.yaml", tmp_path / "run"
    text = "{maturity: 1, assets: {S: {spot: 1, volatility: 0.2}}, payoff: 'max(S - 1, 0)'}"
    contract.write_text(text)
    job, replace = [f"contract={contract}", *TINY_ARGUMENTS], Path.replace

    def fill_up(draft, path):
        if path.name == "step-00002.pt":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return replace(draft, path)

    with monkeypatch.context() as patched:
        patched.setattr(Path, "replace", fill_up)
        assert run_in_process(*job, f"hydra.run.dir={folder}") == 1
    assert "No space left on device" in capsys.readouterr().err
    for arguments, message in [
        ([f"hydra.run.dir={folder}"], "an unfinished run"),
        ([f"resume={folder}", "solver.n_paths=600"], "solver.n_paths was 512 and is now 600"),
        ([f"resume={folder}", "side=upper"], "side was 'both'"),
    ]:
        assert run_in_process(*job, *arguments) == 2
        assert message in capsys.readouterr().err
    contract.write_text(text.replace("0.2", "0.3"))
    assert run_in_process(*job, f"resume={folder}") == 2
    assert "the problem has changed" in capsys.readouterr().err


def test_nothing_is_overwritten_silently(tmp_path, capsys):
    job = ["experiment=digital", *TINY_ARGUMENTS, f"hydra.run.dir={tmp_path}"]
    (tmp_path / "config.yaml").write_text("mine")
    assert run_in_process(*job, "overwrite=true") == 2
    (tmp_path / "config.yaml").rename(tmp_path / "notes.txt")
    assert run_in_process(*job) == 0
    first = (tmp_path / "result.json").read_bytes()
    assert run_in_process(*job, "seed=1") == 2
    assert "a finished run" in capsys.readouterr().err
    assert run_in_process(*job, "resume=true") == 0
    assert (tmp_path / "result.json").read_bytes() == first
    assert run_in_process(*job, "seed=1", "overwrite=true") == 0
    assert (tmp_path / "result.json").read_bytes() != first
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_an_unwritable_folder_is_named(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert run_in_process("experiment=digital", f"hydra.run.dir={tmp_path}/file/run") == 1
    assert "choose a writable folder" in capsys.readouterr().err
