"""Starts or joins the processes that share a run's paths, through Lightning Fabric."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

import torch

from nnbsde.errors import InputError, NnbsdeError
from nnbsde.runtime.startup import collector_paused

if TYPE_CHECKING:
    from lightning.fabric import Fabric


@contextlib.contextmanager
def launched(device: str, processes: int, nodes: int) -> Iterator[Fabric | None]:
    """A Fabric of `processes` processes on each of `nodes` machines, or None for one process.

    Under torchrun or srun they already run. Otherwise Fabric starts this command again for each.
    """
    if "TORCHELASTIC_RUN_ID" in os.environ:
        processes, nodes = _torchrun_layout(processes, nodes)
    if processes * nodes == 1:
        yield None  # lightning takes twice as long to import as torch, and has nothing to do
        return
    fabric = _fabric(device, processes, nodes)
    try:
        _join(fabric, processes * nodes)
        yield fabric
    finally:
        with contextlib.suppress(Exception):
            torch.distributed.destroy_process_group()


@cache
def lone_fabric(device: str) -> Fabric:
    """A Fabric of this process alone, whatever job it is part of."""
    with collector_paused():
        from lightning.fabric import Fabric
        from lightning.fabric.plugins.environments.lightning import LightningEnvironment
    return Fabric(accelerator=device, devices=1, plugins=LightningEnvironment())


def _torchrun_layout(processes: int, nodes: int) -> tuple[int, int]:
    local = int(os.environ["LOCAL_WORLD_SIZE"])
    started = local, int(os.environ["WORLD_SIZE"]) // local
    if processes not in (1, started[0]) or nodes not in (1, started[1]):
        warnings.warn(
            f"torchrun started processes={started[0]} nodes={started[1]}, which is what runs, "
            f"and not processes={processes} nodes={nodes}",
            stacklevel=1,
        )
    return started


def _fabric(device: str, processes: int, nodes: int) -> Fabric:
    in_slurm_job = "SLURM_NTASKS" in os.environ and "TORCHELASTIC_RUN_ID" not in os.environ
    # Fabric takes any Slurm job's tasks for its processes, so in a job of one task it would run
    # one. They are its processes only if srun has started several.
    own_launcher = in_slurm_job and not _started_by_srun(processes, nodes)
    with collector_paused():
        from lightning.fabric import Fabric
        from lightning.fabric.plugins.environments.lightning import LightningEnvironment

    for name in ("lightning.fabric", "lightning.pytorch", "lightning_utilities"):
        logging.getLogger(name).setLevel(logging.ERROR)
    plugins = LightningEnvironment() if own_launcher else None
    fabric = Fabric(
        accelerator=device, strategy="ddp", devices=processes, num_nodes=nodes, plugins=plugins
    )
    environment = getattr(fabric.strategy, "cluster_environment", None)
    if nodes > 1 and isinstance(environment, LightningEnvironment):
        _check_meeting_point(nodes)
    return fabric


def _started_by_srun(processes: int, nodes: int) -> bool:
    """Whether this process is one of several tasks of an srun, which must then match the run."""
    n_tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    # Fabric's own sign of a shell that was opened with srun.
    if n_tasks == "1" or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return False
    found = n_tasks, os.environ.get("SLURM_NTASKS_PER_NODE")
    if found != (str(processes * nodes), str(processes)):
        raise InputError(
            f"srun started {n_tasks} tasks; for processes={processes} nodes={nodes}, "
            f"start it as srun --nodes={nodes} --ntasks-per-node={processes}"
        )
    return True


def _check_meeting_point(nodes: int) -> None:
    """With no launcher to tell them, the machines would wait for each other without end."""
    rank = os.environ.get("NODE_RANK", "0")
    if not os.environ.get("MASTER_PORT", "").isdecimal() or rank not in map(str, range(nodes)):
        raise InputError(
            f"nodes={nodes} needs this command on each machine, with MASTER_ADDR and MASTER_PORT "
            "set to the first machine's address and a free port, "
            f"and NODE_RANK from 0 to {nodes - 1}"
        )
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(f"node {rank} of {nodes}: waiting for the others", file=sys.stderr, flush=True)


def _join(fabric: Fabric, n_expected: int) -> None:
    if fabric.world_size != n_expected:
        raise InputError(
            f"the job's launcher started {fabric.world_size} processes, but processes times nodes "
            f"is {n_expected}; make them agree"
        )
    try:
        fabric.launch()
    except torch.distributed.DistError as error:
        raise NnbsdeError(
            f"the processes could not meet ({str(error).splitlines()[0]}); "
            "check MASTER_ADDR, MASTER_PORT and each machine's NODE_RANK"
        ) from None
