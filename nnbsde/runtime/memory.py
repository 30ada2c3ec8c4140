"""Refuses a run that cannot fit in memory, before anything is allocated."""

import math
from pathlib import Path

import psutil
import torch

from nnbsde.errors import InputError
from nnbsde.problem.check import Dimensions
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.workers import Workers

_BYTES_A_DATE = 200  # a float in a list and a set, with room to sort it


def available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.mem_get_info(device)[0])
    free = float(psutil.virtual_memory().available)
    try:
        return min(free, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container limit
        return free


def room_for_paths(settings: Settings, size: Dimensions, workers: Workers) -> float:
    """The bytes that this process may spend on keeping its training paths."""
    n, item = workers.share(settings.n_paths), workers.dtype.itemsize
    pair = size.state + size.control
    replayed = 2 * math.sqrt(settings.n_steps + 1) * pair
    if settings.basis is None:
        width = settings.width + 12
        draws = 8 * settings.n_pairs // (4 if size.noise > 8 else 1) + 2
        hessians = (3 * min(size.state, 16) + 8) * (width + size.state) + 4 * size.control
        working = draws * (size.state + 2 * size.noise + 4) + hessians
        weights = width * (width + 20)
        fixed = 40 * weights**2 + settings.n_steps * (4000 + item * (weights + 32 * size.state))
    else:
        working = 4 * pair + (min((pair + 2) ** 2 // 2, 500) if pair > 5 else 24)
        fixed = settings.n_steps * 4000
    dates = settings.n_steps * settings.n_substeps
    needed = n * item * (replayed + working) + fixed + dates * _BYTES_A_DATE
    sharing = workers.size if workers.device.type == "cpu" else 1
    free = available_bytes(workers.device) / sharing
    if float(workers.reduce(workers.tensor(float(needed > free)), "max")):
        raise InputError(
            f"this run needs about {needed / 2**30:,.1f} GB but {free / 2**30:.1f} GB are free; "
            f"lower solver.n_paths ({settings.n_paths:,}), solver.n_steps ({settings.n_steps:,}), "
            f"solver.n_substeps ({settings.n_substeps:,}) or solver.width ({settings.width:,})"
        )
    return (free - needed) / 2
