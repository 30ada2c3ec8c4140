"""What a finished run shows: its pictures, its page and its closing table."""

import sys
import warnings
from dataclasses import fields
from typing import Any

from nnbsde.cli.run_folder import RunFolder
from nnbsde.errors import InputError, NumericalError
from nnbsde.evaluation.result import Result
from nnbsde.experiments.catalogue import solution_path
from nnbsde.finance.desk.backtest import mid_solution
from nnbsde.finance.model.contract import Contract
from nnbsde.plots import control_surface
from nnbsde.plots.canvas import png
from nnbsde.report.page import has_greeks, render_page
from nnbsde.report.tables import price_table
from nnbsde.runtime.atomic import write_atomically
from nnbsde.solution import Solution


def leg_prices(contents: dict[str, Any]) -> dict[str, float]:
    sides = {side: contents.get(side, {}) for side in ("upper", "lower")}
    return {side: s["leg_by_leg_value"] for side, s in sides.items() if "leg_by_leg_value" in s}


def comparison_hedge(folder: RunFolder, solution: Solution) -> Solution | None:
    """The Black-Scholes solution for the backtest: solved once, then kept with the run."""
    if not isinstance(solution.problem, Contract) or not has_greeks(solution):
        return None
    if (mid := folder.mid_solution()) is None:
        mid = mid_solution(solution)
        if folder.path.is_dir():
            mid.save(solution_path(folder.path, "mid"))
    return mid


def write_pictures_and_page(
    folder: RunFolder, solutions: list[Solution], contents: dict[str, Any]
) -> None:
    print("drawing the report", file=sys.stderr, flush=True)
    try:
        for solution in solutions:
            path = folder.path / f"control_surface_{solution.result.side}.png"
            write_atomically(path, png(control_surface(solution)))
        mid = comparison_hedge(folder, solutions[0])
        page = render_page(contents["title"], solutions, leg_prices(contents), mid)
        write_atomically(folder.path / "report.html", page)
    except (InputError, NumericalError) as error:  # the prices are sound; keep them
        warnings.warn(f"the report is incomplete: {error}", stacklevel=1)


def print_summary(folder: RunFolder) -> None:
    contents = folder.read("result.json")
    results = [
        Result(**{field.name: contents[side][field.name] for field in fields(Result)})
        for side in ("upper", "lower")
        if side in contents
    ]
    table = price_table(results, leg_prices(contents), contents["is_contract"])
    print(f"\n{contents['title']}\n{table}\n")
    for result in results:
        for warning in result.warnings:
            print(f"warning ({result.side}): {warning}")
    page = folder.path / "report.html"
    print(f"report: {page}" if page.exists() else f"results: {folder.path}")
