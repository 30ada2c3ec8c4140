"""Composes the configuration with Hydra and starts each job."""

import contextlib
import os
import pickle
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from nnbsde.cli.overrides import is_sweep, normalised
from nnbsde.cli.sweep import Sweeps, mark_job, print_sweep
from nnbsde.errors import InputError, NnbsdeError, StorageError
from nnbsde.runtime.presets import conf_folder
from nnbsde.runtime.startup import collector_paused
from nnbsde.runtime.subprocesses import Program

if TYPE_CHECKING:
    from nnbsde.cli.sweep_jobs import SweepJob


class _Failed(BaseException):
    """Carries a single run's error past Hydra, which would print its own line first."""


_WAITING: list["SweepJob"] = []  # those of a sweep that no launcher of Hydra's runs
_PLAIN_LAUNCHER = "hydra._internal.core_plugins.basic_launcher.BasicLauncher"


def _job(config: DictConfig) -> None:
    with collector_paused():  # these import torch, which --cfg does not need
        from nnbsde.cli.request import read_request
        from nnbsde.cli.run_folder import RunFolder
        from nnbsde.cli.sweep_jobs import SweepJob
        from nnbsde.cli.training import train

    runtime = HydraConfig.get()
    folder, overrides = Path(runtime.runtime.output_dir), list(runtime.overrides.task)
    is_swept = runtime.mode == RunMode.MULTIRUN
    ended = partial(_mark, folder, runtime.job.num, overrides) if is_swept else lambda _: None
    try:
        values = OmegaConf.to_container(config, resolve=True)
        assert isinstance(values, dict)
        stated = {str(key): value for key, value in values.items()}
        others = Program("nnbsde.cli.helper", pickle.dumps((stated, overrides, str(folder))))
        with contextlib.chdir(runtime.runtime.cwd):  # paths count from where they were typed
            request = read_request(stated, overrides)
            here = partial(train, request, folder, others=others, is_one_of_many=is_swept)
            if is_swept and runtime.launcher._target_ == _PLAIN_LAUNCHER:
                return _WAITING.append(SweepJob(request, RunFolder(folder), here, ended))
            here()
        return ended(None)
    except NnbsdeError as error:
        if is_swept:
            ended(error)
            raise
        raise _Failed from error
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Hydra makes it even for a refused run; only an empty one goes


def _mark(folder: Path, number: int, overrides: list[str], error: NnbsdeError | None) -> None:
    with contextlib.suppress(StorageError) if error else contextlib.nullcontext():
        mark_job(folder, number, overrides, str(error) if error else None)


def _run_waiting() -> None:
    if jobs := _WAITING.copy():
        from nnbsde.cli.sweep_jobs import run_sweep

        _WAITING.clear()
        run_sweep(jobs)


def run_hydra(arguments: list[str]) -> None:
    app = hydra.main(str(conf_folder()), "config", version_base="1.3")(_job)
    try:
        with _command_line([Sweeps.OVERRIDE] * is_sweep(arguments) + normalised(arguments)):
            try:
                try:
                    app()
                except NnbsdeError:  # one job's failure loses none of the others
                    _run_waiting()
                    raise
                _run_waiting()
            finally:
                _WAITING.clear()
                while Sweeps.started:
                    print_sweep(Sweeps.started.pop(), bool({"--json", "json=true"} & {*arguments}))
    except _Failed as failure:
        assert failure.__cause__ is not None
        raise failure.__cause__ from None
    except OverrideParseException as error:
        typed = error.override.lstrip("+")
        raise InputError(f"cannot read {typed}; close its brackets, or quote the value") from None
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(_brief(error)) from None
    except OSError as error:
        if isinstance(error, BrokenPipeError) or error.filename is None:
            raise
        raise StorageError(
            f"cannot use {error.filename}: {error.strerror}; choose a writable folder"
        ) from None


def _brief(error: Exception) -> str:
    text = str(error).split("Config search path")[0].split("See https://")[0]
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if str(getattr(error, "missing_cfg_file", "")).startswith("hydra/launcher"):
        lines = [lines[0] + "; launchers come with pip install 'nnbsde[sweeps]'"]
    return " ".join(line for line in lines[:6] if "object_type" not in line)


@contextlib.contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and prints its own tracebacks unless told to raise."""
    before = sys.argv
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [before[0], *arguments], "1"
    try:
        yield
    finally:
        sys.argv = before
