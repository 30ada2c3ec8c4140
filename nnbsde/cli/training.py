"""Starts a training request's processes, and has the first of them keep the run's folder."""

import contextlib
import hashlib
import shlex
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from nnbsde.cli.printing import print_summary
from nnbsde.cli.request import Request, is_of_a_file
from nnbsde.cli.run_folder import RunFolder
from nnbsde.cli.solving import solve_and_write
from nnbsde.errors import DamagedFileError, InputError, NnbsdeError, NumericalError
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import recipe_of
from nnbsde.runtime.launch import launched
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.side_by_side import torch_threads
from nnbsde.runtime.startup import reuse_freed_memory
from nnbsde.runtime.subprocesses import Program
from nnbsde.runtime.workers import Workers


def train(
    request: Request,
    path: Path,
    *,
    others: Program | None = None,
    on_ready: Callable[[], object] | None = None,
    is_one_of_many: bool = False,
) -> None:
    """`others` and `on_ready` are as `launched` takes them. A sweep prints all its JSON at once."""
    reuse_freed_memory()
    config, size, settings = request.config, request.size, request.regressor.settings
    layout = config["device"], config["processes"], config["nodes"]
    with launched(*layout, others=others, on_ready=on_ready) as fabric:
        workers = request.workers
        if fabric is not None:
            workers = replace(workers, device=fabric.device, fabric=fabric)
        memory = request.regressor.memory_budget(size, workers)
        plan = Plan(request.problem, request.sides[0], size, settings, workers, memory, Monitor())
        n_threads = config["threads"] or _default_threads(request, workers, RunFolder(path))
        with torch_threads(n_threads):
            if workers.rank == 0:
                _lead(request, plan, RunFolder(path), is_one_of_many)
            elif shared := workers.gathered(None)[0]:
                for side in request.sides:
                    request.solve(side, fabric, RunFolder(Path(shared)).checkpoint(side), Monitor())


def _default_threads(request: Request, workers: Workers, folder: RunFolder) -> int:
    """Torch's choice, split between the sides if they can run at once.

    One side gains far less from a second thread than two sides do from a core each.
    A resumed run keeps the number that it had, since its saved steps depend on the digits.
    """
    available = torch.get_num_threads()
    if request.config["resume"] and (earlier := folder.recorded_config()):
        recorded = earlier.get("threads")  # the first release wrote null, and used them all
        return min(recorded, available) if isinstance(recorded, int) and recorded > 0 else available
    n_sides = len(request.sides) if workers.can_fork else 1
    return max(1, available // n_sides)


def _lead(request: Request, plan: Plan, folder: RunFolder, is_one_of_many: bool) -> None:
    """The one writer's part. It tells the others which folder to use, or None to stand down."""
    config, workers = request.config, plan.workers
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(folder.locked())
            if config["resume"] and not folder.started:
                print(f"nothing to resume in {folder.path}; starting afresh", file=sys.stderr)
            identity = _identity(request, plan)
            folder.claim(identity, resume=config["resume"], overwrite=config["overwrite"])
        except NnbsdeError:
            workers.gathered(None)
            raise
        workers.gathered(None if folder.finished else str(folder.path))
        if not folder.finished:
            try:
                solve_and_write(request, plan, folder)
            except (InputError, NumericalError, DamagedFileError):
                raise  # resuming would only meet them again
            except (KeyboardInterrupt, NnbsdeError, RuntimeError) as stop:
                option = shlex.quote(f"resume={folder}")
                stop.add_note(
                    f"Finished steps are saved. To continue, repeat the command with {option}"
                )
                raise
        folder.drop_checkpoints()
    if not (config["json"] and is_one_of_many):
        print_summary(folder, config["json"])


def _identity(request: Request, plan: Plan) -> dict[str, Any]:
    config = request.config
    stated = recipe_of(request.problem) if is_of_a_file(config) else config["problem"]
    digest = hashlib.sha256(repr((stated, config["solver"]["basis"])).encode()).hexdigest()
    network = {"solver.network": config["solver"]["network"]}  # with its class and arguments
    return plan.identity() | network | {"side": config["side"], "problem": digest}
