"""Carries out a training request in a run's folder."""

import contextlib
import hashlib
import os
import shlex
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import yaml

from nnbsde import __version__
from nnbsde.cli.monitor import CommandMonitor
from nnbsde.cli.outputs import print_summary, write_pictures_and_page
from nnbsde.cli.request import Request
from nnbsde.cli.run_folder import RunFolder
from nnbsde.errors import NnbsdeError, StorageError
from nnbsde.experiments.catalogue import solution_path
from nnbsde.finance.desk.netting import leg_by_leg
from nnbsde.finance.model.contract import Contract
from nnbsde.problem.check import check_problem
from nnbsde.runtime.atomic import write_atomically
from nnbsde.runtime.launch import launch, torchrun_layout
from nnbsde.runtime.memory import room_for_paths
from nnbsde.runtime.workers import Workers
from nnbsde.solution import Solution
from nnbsde.solver import Job, Monitor


def train(request: Request, path: Path) -> None:
    config = request.config
    processes, nodes = torchrun_layout() or (config["processes"], config["nodes"])
    alone = Workers(request.seed, request.dtype)
    if processes * nodes == 1 and config["device"] == "cpu":  # refuse before anything is written
        room_for_paths(request.settings, check_problem(request.problem, alone), alone)
    fabric = launch(config["device"], processes, nodes)
    if config["threads"]:
        torch.set_num_threads(config["threads"])
    workers = Workers(request.seed, request.dtype, fabric.device, fabric)
    jobs = [
        Job(request.problem, side, request.settings, workers, request.basis)
        for side in request.sides
    ]
    try:
        if workers.rank == 0:
            _lead(request, jobs, RunFolder(path))
        elif shared := fabric.broadcast(None):
            for job in jobs:
                job.run(Monitor(), Path(shared) / "checkpoint" / job.side)
    except RuntimeError as error:
        if workers.size == 1 or not _lost_peer(error):
            raise
        lost = NnbsdeError("another process of this run has stopped")
        lost.__notes__ = getattr(error, "__notes__", [])
        raise lost from None
    finally:
        if workers.size > 1:
            with contextlib.suppress(Exception):
                torch.distributed.destroy_process_group()


def _lost_peer(error: RuntimeError) -> bool:
    return isinstance(error, torch.distributed.DistError) or "gloo" in str(error).lower()


def _lead(request: Request, jobs: list[Job], folder: RunFolder) -> None:
    """The one writer's part. It tells the others which folder to use, or None to stand down."""
    config, workers = request.config, jobs[0].workers

    def tell_others(path: Path | None) -> None:
        if workers.fabric is not None and workers.size > 1:
            workers.fabric.broadcast(path and str(path))

    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(folder.locked())
            if config["resume"] and not (folder.path / "run.json").exists():
                print(f"nothing to resume in {folder.path}; starting afresh", file=sys.stderr)
            identity = _identity(request, jobs[0])
            folder.claim(identity, resume=config["resume"], overwrite=config["overwrite"])
        except NnbsdeError:
            tell_others(None)
            raise
        tell_others(None if folder.finished else folder.path)
        if not folder.finished:
            try:
                _solve_and_write(request, jobs, folder)
            except (KeyboardInterrupt, StorageError, RuntimeError) as stop:
                stop.add_note(_how_to_resume(folder.path))
                raise
        folder.drop_checkpoints()
    print_summary(folder)


def _solve_and_write(request: Request, jobs: list[Job], folder: RunFolder) -> None:
    print(f"writing to {_shown(folder.path)}", file=sys.stderr, flush=True)
    text = yaml.safe_dump(request.config, sort_keys=False, allow_unicode=True)
    write_atomically(folder.path / "config.yaml", text)
    solutions: list[Solution] = []
    for job in jobs:
        monitor = CommandMonitor(job.side, folder.path / "tensorboard" / job.side)
        with contextlib.closing(monitor):
            solutions.append(job.run(monitor, folder.path / "checkpoint" / job.side))
        solutions[-1].save(solution_path(folder.path, job.side))
    contents = _result(request, solutions)
    if request.config["report"]:
        write_pictures_and_page(folder, solutions, contents)
    folder.write("result.json", contents)


def _result(request: Request, solutions: list[Solution]) -> dict[str, Any]:
    contents: dict[str, Any] = {}
    for solution in solutions:
        result = solution.result
        contents[result.side] = asdict(result) | {"policy_interval": list(result.interval)}
        if isinstance(request.problem, Contract):
            legs = leg_by_leg(request.problem, result.side)
            contents[result.side] |= {} if legs is None else {"leg_by_leg_value": legs}
    passes = ("backward", "forward")
    return contents | {
        "seconds": {name: sum(s.result.seconds[name] for s in solutions) for name in passes},
        "title": request.title,
        "is_contract": isinstance(request.problem, Contract),
        "resumed": request.config["resume"],
        "nnbsde": __version__,
    }


def _identity(request: Request, job: Job) -> dict[str, Any]:
    stated = (
        request.problem.description() if request.config["contract"] else request.config["problem"]
    )
    digest = hashlib.sha256(repr((stated, request.config["solver"]["basis"])).encode()).hexdigest()
    return job.identity() | {"side": request.config["side"], "problem": digest}


def _shown(path: Path) -> str:
    return os.path.relpath(path) if path.is_relative_to(Path.cwd()) else str(path)


def _how_to_resume(path: Path) -> str:
    option = shlex.quote(f"resume={_shown(path)}")
    return f"Finished steps are saved. To continue, repeat the command with {option}"
