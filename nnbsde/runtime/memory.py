"""Refuses a run that cannot fit in memory, before anything is allocated."""

import math
from dataclasses import dataclass

import psutil
import torch

from nnbsde.errors import InputError
from nnbsde.runtime.cgroup import cgroup_room
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.side_by_side import tasks_at_once
from nnbsde.runtime.workers import Workers

_BYTES_A_DATE = 200  # a float in a list and a set, with room to sort it
_BYTES_A_FIT = 4000  # the Python objects that hold one date's weights and losses


@dataclass(frozen=True)
class Footprint:
    """What a regressor needs at its peak, as it estimates itself."""

    numbers_a_path: int  # working space while one date is fitted
    numbers_a_fit: int = 0  # kept for every date
    fixed_bytes: int = 0


@dataclass(frozen=True)
class MemoryBudget:
    """The bytes that one solve needs in this process, and those that it may use."""

    needed: float
    free: float

    @property
    def room_for_paths(self) -> float:
        """Half of what is spare may hold training paths; the rest covers the estimate's error."""
        return (self.free - self.needed) / 2

    @property
    def solves_at_once(self) -> int:
        return int(self.free // self.needed)


def memory_budget(
    settings: Settings, footprint: Footprint, path_width: int, workers: Workers
) -> MemoryBudget:
    """`path_width` counts the coordinates of a state and a control together."""
    # At the least, every sqrt(N)-th date of the paths is kept, and one stretch between two.
    kept = 2 * math.sqrt(settings.n_steps + 1) * path_width
    numbers = workers.share(settings.n_paths) * (kept + footprint.numbers_a_path)
    numbers += settings.n_steps * footprint.numbers_a_fit
    bookkeeping = settings.n_steps * (_BYTES_A_FIT + settings.n_substeps * _BYTES_A_DATE)
    needed = numbers * workers.dtype.itemsize + footprint.fixed_bytes + bookkeeping
    sharing = workers.size * tasks_at_once() if workers.device.type == "cpu" else 1
    free = _available_bytes(workers.device) / sharing
    if workers.anywhere(needed > free):
        raise InputError(
            f"this run needs about {needed / 2**30:,.1f} GB but {free / 2**30:.1f} GB are free; "
            f"lower solver.n_paths ({settings.n_paths:,}), solver.n_steps ({settings.n_steps:,}), "
            f"solver.n_substeps ({settings.n_substeps:,}) or solver.width ({settings.width:,})"
        )
    return MemoryBudget(needed, free)


def _available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.mem_get_info(device)[0])
    return min(float(psutil.virtual_memory().available), cgroup_room())
