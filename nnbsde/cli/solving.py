"""Solves a request's sides, at the same time if the machine allows, and writes what they give."""

import contextlib
import sys
import warnings
from functools import partial
from importlib import import_module
from typing import Any

import torch
import yaml

from nnbsde.cli.request import Request, is_of_a_file
from nnbsde.cli.result_file import result_file, target_entries
from nnbsde.cli.run_folder import RunFolder
from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.reference import price_in, reference_beside
from nnbsde.finance.model.contract import Contract
from nnbsde.loading import load, solution_path
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.atomic import write_atomically
from nnbsde.runtime.display import Display, erase_bars
from nnbsde.runtime.shared_results import sharing_results
from nnbsde.runtime.side_by_side import may_fork, run_tasks, spare_cores_for, torch_threads
from nnbsde.runtime.startup import collector_paused
from nnbsde.simulation.estimate import Estimate
from nnbsde.solution import Solution


def solve_and_write(request: Request, plan: Plan, folder: RunFolder) -> None:
    print(f"writing to {folder}", file=sys.stderr, flush=True)
    config = request.config | {"threads": torch.get_num_threads()}  # the digits depend on it
    text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    write_atomically(folder.path / "config.yaml", text)

    n_sides = len(request.sides)
    is_remote = config["scheduler"] is not None and plan.workers.can_fork and may_fork()
    at_once = n_sides > 1 and (is_remote or _two_at_once(plan))
    tasks = [
        partial(_solve_side, request, side, plan.workers.fabric, folder, line if at_once else 0)
        for line, side in enumerate(request.sides)
    ]
    for_report = partial(torch_threads, _threads_for_report(n_sides, plan))
    sharing = sharing_results if n_sides > 1 and plan.workers.can_fork else contextlib.nullcontext
    try:
        with sharing():
            meanwhile = for_report()(partial(_without_a_side, request, folder))
            sides, centre = run_tasks(tasks, meanwhile, at_once=at_once)
    finally:
        if at_once:
            erase_bars()

    results, problem = [result for result, _ in sides], request.problem
    reference = price_in(centre) if centre else sides[0][1]
    contents = result_file(problem, results, reference, request.title, request.config["resume"])
    contents |= target_entries(problem, centre.result if centre else None)
    if config["report"]:
        has_backtest = request.regressor.settings.gives_greeks and "solve_for" not in contents
        mid = centre if has_backtest else None
        with for_report():
            _write_report(request, folder, contents, mid, _two_at_once(plan))
    folder.write("result.json", contents)


def _threads_for_report(n_sides: int, plan: Plan) -> int:
    """A lone side's report is made by two processes, which gain more than threads would."""
    n_processes = 2 if n_sides == 1 and plan.workers.can_fork else 1
    return max(torch.get_num_threads() // n_processes, 1)


def _two_at_once(plan: Plan) -> bool:
    return plan.memory.solves_at_once >= 2 and plan.workers.can_fork and spare_cores_for(2)


def _solve_side(
    request: Request, side: str, fabric: Any, folder: RunFolder, line: int
) -> tuple[Result, Estimate | None]:
    """A portfolio's first side gives the reference too, since a solve for that would take long."""
    with contextlib.closing(Display(side, folder.curves(side), line)) as monitor:
        solution = request.solve(side, fabric, folder.checkpoint(side), monitor)
    solution.save(solution_path(folder.path, side))
    if side != request.sides[0] or not structure_of(request.problem).parts():
        return solution.result, None
    try:
        with torch_threads(1):
            return solution.result, reference_beside(solution, request.workers.seed)
    except NumericalError as error:
        warnings.warn(f"there is no reference price: {error}", stacklevel=1)
        return solution.result, None


def _without_a_side(request: Request, folder: RunFolder) -> Solution | None:
    """The work that needs neither side: the report's imports, and a contract's reference."""
    if request.config["report"]:
        with collector_paused():
            import_module("nnbsde.report.page")
    if not isinstance(request.problem, Contract) or structure_of(request.problem).parts():
        return None
    try:
        return folder.centre_solution(request.problem, request.regressor.settings, request.workers)
    except (InputError, NumericalError) as error:
        warnings.warn(f"there is no reference price, and no backtest: {error}", stacklevel=1)
        return None


def _write_report(
    request: Request,
    folder: RunFolder,
    contents: dict[str, Any],
    mid: Solution | None,
    at_once: bool,
) -> None:
    from nnbsde.report.page import render_report  # matplotlib, which report=false does not need

    print("drawing the report", file=sys.stderr, flush=True)
    # A contract file is stored whole, and giving it again would only cost the time to compare it.
    problem = None if is_of_a_file(request.config) else request.problem
    given: dict[str, Any] = request.options.own._asdict() | {
        "problem": problem,
        "device": request.config["device"],
    }
    solutions = [load(folder.path, side=side, **given) for side in request.sides]
    try:
        report = render_report(contents, solutions, mid, at_once=at_once)
    except (InputError, NumericalError) as error:  # the prices are sound; keep them
        warnings.warn(f"the report could not be drawn: {error}", stacklevel=1)
        return
    for side, picture in report.control_surfaces.items():
        write_atomically(folder.path / f"control_surface_{side}.png", picture)
    write_atomically(folder.path / "report.html", report.page)
