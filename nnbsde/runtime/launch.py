"""Starts or joins the processes that share a run's paths, through Lightning Fabric."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import TYPE_CHECKING

import torch

from nnbsde.errors import InputError, NnbsdeError
from nnbsde.runtime.startup import collector_paused
from nnbsde.runtime.subprocesses import Program, started

if TYPE_CHECKING:
    from lightning.fabric import Fabric
    from lightning.fabric.plugins.environments.lightning import LightningEnvironment


@contextlib.contextmanager
def launched(
    device: str,
    processes: int,
    nodes: int,
    *,
    others: Program | None,
    on_ready: Callable[[], object] | None,
) -> Iterator[Fabric | None]:
    """A Fabric of `processes` processes on each of `nodes` machines, or None for one process.

    Under torchrun or srun they already run. Otherwise the first on a machine starts the program
    `others` for the rest, each of which tells it through `on_ready` that they can meet.
    """
    is_torchrun = "TORCHELASTIC_RUN_ID" in os.environ
    if is_torchrun:
        processes, nodes = _torchrun_layout(processes, nodes)
    is_launched = is_torchrun or _started_by_srun(processes, nodes)
    if processes * nodes == 1:
        yield None  # lightning takes twice as long to import as torch, and has nothing to do
        return
    with contextlib.ExitStack() as stack:
        stack.callback(_restore_variables, dict(os.environ))  # for the next job of a sweep
        is_first = not is_launched and "LOCAL_RANK" not in os.environ
        if is_first:
            os.environ["LOCAL_RANK"] = "0"  # or Fabric would run this command again for each
        fabric = _fabric(device, processes, nodes, is_launched)
        meeting = _own_meeting(fabric)
        if meeting and nodes > 1:
            _check_meeting_point(nodes)
        if on_ready:
            on_ready()
        if others and meeting and is_first:
            place = {"MASTER_ADDR": meeting.main_address, "MASTER_PORT": str(meeting.main_port)}
            stack.enter_context(started(others, processes, place))
        stack.callback(_leave)
        _join(fabric, processes * nodes)
        yield fabric


def _restore_variables(before: dict[str, str]) -> None:
    for name in os.environ.keys() - before:
        del os.environ[name]


def _leave() -> None:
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


def _fabric(device: str, processes: int, nodes: int, is_launched: bool) -> Fabric:
    with collector_paused():
        from lightning.fabric import Fabric
        from lightning.fabric.plugins.environments.lightning import LightningEnvironment

    for name in ("lightning.fabric", "lightning.pytorch", "lightning_utilities"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # Fabric takes any Slurm job's tasks for its processes, so in a job of one task it would run
    # one. They are its processes only if srun has started several.
    plugins = LightningEnvironment() if "SLURM_NTASKS" in os.environ and not is_launched else None
    return Fabric(
        accelerator=device, strategy="ddp", devices=processes, num_nodes=nodes, plugins=plugins
    )


def _own_meeting(fabric: Fabric) -> LightningEnvironment | None:
    """Where the processes meet, unless a cluster's launcher has seen to that."""
    from lightning.fabric.plugins.environments.lightning import LightningEnvironment

    environment = getattr(fabric.strategy, "cluster_environment", None)
    return environment if isinstance(environment, LightningEnvironment) else None


def _started_by_srun(processes: int, nodes: int) -> bool:
    """Whether this process is one of several tasks of an srun, which must then match the run."""
    n_tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    # Fabric's own sign of a shell that was opened with srun.
    if n_tasks == "1" or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return False
    if processes * nodes == 1:
        raise InputError(
            f"srun started {n_tasks} tasks, and each would make the whole run. To share it, add "
            "nodes=N processes=P as in srun --nodes=N --ntasks-per-node=P; or use srun --ntasks=1"
        )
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
