"""Runs one solve in a process of its own, so that its time and peak memory are its own."""

import contextlib
import io
import json
import multiprocessing
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import lightning.fabric  # noqa: F401  (forked runs then start with it imported)
import psutil

import nnbsde
import nnbsde.cli.training
from nnbsde.cli.main import main

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
_IMPORTED_BYTES = psutil.Process().memory_info().rss
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["__main__", "lightning.fabric", "nnbsde.cli.training"])


def measure(*overrides: str) -> dict[str, Any]:
    """The command's result.json, with `peak_gb` and, for a contract, each side's delta."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [*overrides, "report=false", f"hydra.run.dir={folder}"]
        if any(override.startswith("processes=") for override in overrides):
            # Fabric starts the other ranks by running the real command again.
            command = [sys.executable, "-m", "nnbsde", *arguments]
            subprocess.run(command, capture_output=True, check=True)
            return json.loads(Path(folder, "result.json").read_text())
        with ProcessPoolExecutor(1, _FORKS) as pool:
            return pool.submit(_run, arguments, folder, _IMPORTED_BYTES).result()


def _run(arguments: list[str], folder: str, imported_bytes: int) -> dict[str, Any]:
    # A fork does not count the libraries' pages until it touches them; add them back.
    uncounted = max(imported_bytes - psutil.Process().memory_info().rss, 0)
    with contextlib.redirect_stdout(log := io.StringIO()), contextlib.redirect_stderr(log):
        if main(arguments):
            raise RuntimeError(log.getvalue())
    result = json.loads(Path(folder, "result.json").read_text())
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    result["peak_gb"] = (peak + uncounted) / 2**30
    for side in {"upper", "lower"} & set(result) if result["is_contract"] else ():
        deltas = nnbsde.hedge(nnbsde.load(folder, side=side)).delta
        result[side]["delta"] = next(iter(deltas.values()))
    return result
