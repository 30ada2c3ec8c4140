"""Starts Lightning Fabric, on one process or several."""

from __future__ import annotations

import logging
import os
from typing import TYPE_CHECKING, Any

from nnbsde.runtime.workers import check_device

if TYPE_CHECKING:
    from lightning.fabric import Fabric


def launch(device: str, processes: int = 1, nodes: int = 1) -> Fabric:
    """A launched Fabric with `processes` processes on each of `nodes` machines.

    Under torchrun they already run; otherwise Fabric starts this command again for each.
    """
    check_device(device, processes)
    from lightning.fabric import Fabric  # slow to import, and not needed to load a solution
    from lightning.fabric.plugins.environments.lightning import LightningEnvironment

    for name in ("lightning.fabric", "lightning.pytorch", "lightning_utilities"):
        logging.getLogger(name).setLevel(logging.ERROR)
    options: dict[str, Any] = {"strategy": "ddp", "num_nodes": nodes}
    if processes * nodes == 1:
        # One job of a Slurm sweep must not take itself for a rank of a larger job.
        options = {"plugins": [LightningEnvironment()]}
    fabric = Fabric(accelerator=device, devices=processes, **options)
    if processes * nodes > 1:
        fabric.launch()
    return fabric


def torchrun_layout() -> tuple[int, int] | None:
    """(processes a machine, machines) if torchrun started this process."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return None
    local = int(os.environ["LOCAL_WORLD_SIZE"])
    return local, int(os.environ["WORLD_SIZE"]) // local
