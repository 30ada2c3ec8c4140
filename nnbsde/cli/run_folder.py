"""The files of one run."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from nnbsde.errors import DamagedFileError, InputError, StorageError
from nnbsde.finance.desk.reference import centre_solution
from nnbsde.finance.model.contract import Contract
from nnbsde.loading import load, solution_path
from nnbsde.runtime.atomic import write_atomically
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.workers import Workers
from nnbsde.solution import Solution, record_of
from nnbsde.storage.checkpoint import require_same

RESULT_FORMAT = 1
_CHECKPOINTS, _CURVES = _OWN_FOLDERS = ("checkpoint", "tensorboard")
_OWN_FILES = (
    "result.json",
    "report.html",
    "waterfall.png",
    *(f"solution_{side}.pt" for side in ("upper", "lower", "mid")),
    *(f"control_surface_{side}.png" for side in ("upper", "lower")),
    "config.yaml",
    "run.json",  # last: while it stands, the folder is known to be a run's
)


class RunFolder:
    """`run.json` marks a started run and `result.json` a finished one."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def __str__(self) -> str:
        """The path, as short as it can be typed from here."""
        return (
            os.path.relpath(self.path) if self.path.is_relative_to(Path.cwd()) else str(self.path)
        )

    @property
    def started(self) -> bool:
        return (self.path / "run.json").exists()

    @property
    def finished(self) -> bool:
        return (self.path / "result.json").exists()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps a second run out. The system frees the lock however this process ends."""
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"another run is using {self.path}; wait, or use a new folder"
            ) from None
        except OSError as error:
            raise StorageError(
                f"cannot write in {self.path}: {error.strerror}; choose a writable folder"
            ) from None
        try:
            yield
        finally:
            lock.release()

    def require_free(self, overwrite: bool, how: str = "overwrite=true") -> None:
        """A run never goes over another one's files, unless it is told to, as by `how`."""
        present = [name for name in (*_OWN_FILES, *_OWN_FOLDERS) if (self.path / name).exists()]
        if present and not self.started:
            raise InputError(f"{self.path} holds a {present[0]} of its own; use a new folder")
        if self.started and not overwrite:
            state = (
                "a finished run"
                if self.finished
                else "an unfinished run (resume=true continues it)"
            )
            raise InputError(f"{self.path} holds {state}; use a new folder, or {how}")

    def claim(self, identity: dict[str, Any], *, resume: bool, overwrite: bool) -> None:
        """Start or continue a run here."""
        if self.started and resume:
            require_same(
                self.read("run.json")["identity"], json.loads(json.dumps(identity)), self.path
            )
            return
        self.require_free(overwrite)
        for name in _OWN_FOLDERS:
            shutil.rmtree(self.path / name, ignore_errors=True)
        for name in _OWN_FILES:
            (self.path / name).unlink(missing_ok=True)
        self.write("run.json", {"identity": identity})

    def recorded_config(self) -> dict[str, Any]:
        """The contents of config.yaml; empty if the run has not written one that can be read."""
        try:
            return dict(yaml.safe_load((self.path / "config.yaml").read_bytes()))
        except (OSError, yaml.YAMLError, TypeError, ValueError):
            return {}

    def checkpoint(self, side: str) -> Path:
        return self.path / _CHECKPOINTS / side

    def curves(self, side: str) -> Path:
        return self.path / _CURVES / side

    def drop_checkpoints(self) -> None:
        shutil.rmtree(self.path / _CHECKPOINTS, ignore_errors=True)
        for draft in self.path.glob(".*.part"):  # left by a killed run
            draft.unlink(missing_ok=True)

    def write(self, name: str, contents: dict[str, Any]) -> None:
        text = json.dumps({"format": RESULT_FORMAT, **contents}, indent=2, allow_nan=False)
        write_atomically(self.path / name, text + "\n")

    def read(self, name: str) -> dict[str, Any]:
        path = self.path / name
        try:
            contents = json.loads(path.read_text(encoding="utf-8"))
            version = int(contents["format"])
        except OSError:
            raise InputError(f"{self.path} is not a finished run: it has no {name}") from None
        except (ValueError, KeyError, TypeError):
            raise DamagedFileError(
                f"{path} is truncated or damaged; restore it from a copy, or solve again with "
                "overwrite=true in place of resume"
            ) from None
        if version > RESULT_FORMAT:
            raise StorageError(f"{path} has the newer format {version}; upgrade nnbsde")
        return dict(contents)

    def solutions(self, side: str | None = None, **own: Any) -> list[Solution]:
        """`own` holds the user's problem and network, as `load` takes them."""
        if self.path.is_file():
            return [load(self.path, side=side, **own)]
        paths = [
            solution_path(self.path, name) for name in ([side] if side else ["upper", "lower"])
        ]
        if not any(path.exists() for path in paths):
            raise InputError(f"{self.path} holds no {paths[0].name}; give a finished run's folder")
        return [load(path, **own) for path in paths if path.exists()]

    def centre_solution(self, contract: Contract, settings: Settings, workers: Workers) -> Solution:
        """With every band at its centre. It is solved once, and then kept with the run."""
        if (path := solution_path(self.path, "mid")).exists():
            with contextlib.suppress(DamagedFileError):
                return load(path, device=workers.device.type)
        centre = centre_solution(contract, settings, workers)
        if self.path.is_dir():
            with contextlib.suppress(StorageError):  # it can be solved again; let the sides go on
                centre.save(path)
        return centre

    def centre_to_backtest(self, solution: Solution) -> Solution | None:
        """None if the run has no hedge to test. Under solve_for each side has its own."""
        record, problem = record_of(solution), solution.problem
        has_hedge = record.can_simulate and record.settings.gives_greeks
        if not (has_hedge and isinstance(problem, Contract)):
            return None
        find = self.centre_solution if solution.result.solved is None else centre_solution
        return find(problem, record.settings, record.workers())
