"""Keeps each finished measurement in a folder, so that an interrupted run goes on from there."""

import hashlib
import multiprocessing
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from proving_ground.trial import prepare_process

from nnbsde.runtime.atomic import write_atomically


@dataclass(frozen=True)
class Kept:
    folder: Path

    def __call__(self, name: str, measure: Callable[[], Any]) -> Any:
        path = self.folder / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.pickle"
        if not path.exists():
            write_atomically(path, pickle.dumps(measure()))
            print("measured", name, flush=True)
        return pickle.loads(path.read_bytes())

    def on_all_cores(self, name: str, measure: Callable[[Any], Any], cases: Sequence[Any]) -> list:
        """For what is not timed. Each process has one thread."""
        names = (f"{name} {number}" for number in range(len(cases)))
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(None, context, prepare_process) as pool:
            return list(pool.map(self, names, (partial(measure, case) for case in cases)))
