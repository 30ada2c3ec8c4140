"""Runs the real command in a process of its own, so that its time and peak memory are its own."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import nnbsde

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "examples"
NNBSDE = [sys.executable, "-m", "nnbsde"]


class Cost(NamedTuple):
    seconds: float  # from the start of Python to its exit
    peak_gb: float  # of the largest process, if the command starts several
    cpu_seconds: float  # of all of them


def cost_of(command: Sequence[str], folder: Path, source: Path = ROOT) -> Cost:
    """Run `command` in `folder`, with the nnbsde of the checkout `source`."""
    environment = os.environ | {"PYTHONPATH": str(source)}
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{' '.join(command)} failed:\n{log.read()}")
    peak_gb = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    return Cost(seconds, peak_gb, usage.ru_utime + usage.ru_stime)


def checkout(commit: str, folder: Path) -> Path:
    """The project as it was then, in a new folder inside this one."""
    release = folder / "release"
    subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, release], check=True)
    subprocess.run(["git", "checkout", "--quiet", commit], cwd=release, check=True)
    return release


def first_trade() -> str:
    """The README's first whole contract file."""
    return re.findall(r"```yaml\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]


def measure(*overrides: str) -> dict[str, Any]:
    """A run's result.json, with its `cost`, each side's first control and a contract's Greeks."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cost = cost_of([*NNBSDE, "report=false", *overrides, "hydra.run.dir=."], folder)
        result = json.loads((folder / "result.json").read_text()) | {"cost": cost}
        is_file = any(override.startswith("contract=") for override in overrides)
        for side in {"upper", "lower"} & set(result):
            if is_file:
                solution = nnbsde.load(folder, side=side)
                result[side]["hedge"] = hedge = nnbsde.hedge(solution)
                result[side]["delta"] = next(iter(hedge.delta.values()))
                if len(hedge.delta) == 1:
                    result[side]["risk"] = nnbsde.risk(solution)
            elif "solver=default" in overrides and not any("_target_" in o for o in overrides):
                solution = nnbsde.load(folder, side=side)
                first = solution.control(0, solution.problem.initial_state)
                result[side]["first_control"] = first.tolist()
    return result
