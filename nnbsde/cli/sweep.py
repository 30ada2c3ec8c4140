"""The one table in which a sweep ends. Its jobs may have run in other processes, or elsewhere."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from nnbsde.runtime.atomic import write_atomically

_MARK = "sweep_job.json"
_SIDE_KEYS = "value", "bracket", "policy_stderr", "solved", "solved_interval", "warnings"
_TOP_KEYS = "is_contract", "reference", "reference_stderr", "solve_for", "reference_solved"


class Sweeps(Callback):
    """Only Hydra knows a sweep's folder, whose name may hold the time."""

    OVERRIDE = f"+hydra.callbacks.sweeps._target_={__name__}.Sweeps"
    started: ClassVar[list[Path]] = []

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.started.append(Path(config.hydra.sweep.dir).resolve())


def mark_job(folder: Path, number: int, overrides: Sequence[str], error: str | None) -> None:
    pairs = (each.lstrip("+").partition("=") for each in overrides)
    mark = {"job": number, "overrides": {key: value for key, _, value in pairs}, "error": error}
    write_atomically(folder / _MARK, json.dumps(mark))


def print_sweep(folder: Path, as_json: bool) -> None:
    """Of the jobs that have ended since Hydra began this sweep, and wrote its own file."""
    if not (begun := folder / "multirun.yaml").exists():
        return
    marks = (p for p in folder.rglob(_MARK) if p.stat().st_mtime >= begun.stat().st_mtime)
    if not (jobs := sorted(map(_job, marks), key=lambda job: job["job"])):
        return
    from nnbsde.report.sweep_table import sweep_table  # it imports torch

    text = json.dumps({"format": 1, "jobs": jobs}, indent=2)
    write_atomically(folder / "sweep.json", text + "\n")
    print(text if as_json else f"\n{sweep_table(jobs)}\n\nruns: {folder}")


def _job(mark: Path) -> dict[str, Any]:
    job = json.loads(mark.read_bytes()) | {"folder": str(mark.parent)}
    if job["error"]:
        return job
    contents = json.loads((mark.parent / "result.json").read_bytes())
    sides = (side for side in ("lower", "upper") if side in contents)
    job |= {side: {key: contents[side].get(key) for key in _SIDE_KEYS} for side in sides}
    return job | {key: contents[key] for key in _TOP_KEYS if key in contents}
