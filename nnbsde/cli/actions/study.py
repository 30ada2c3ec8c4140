"""`nnbsde study`: runs a study's sweeps, then writes its CSV file and figure."""

import contextlib
import csv
import io
from argparse import Namespace
from datetime import datetime
from pathlib import Path

from nnbsde.cli.hydra_app import run_hydra
from nnbsde.cli.run_folder import RunFolder
from nnbsde.errors import InputError
from nnbsde.experiments.studies import STUDIES
from nnbsde.plots.canvas import png
from nnbsde.runtime.atomic import write_atomically
from nnbsde.solution import Solution


def run(options: Namespace) -> None:
    chosen = STUDIES[options.name]
    folder = Path(options.output or f"outputs/{options.name}_{datetime.now():%Y-%m-%d_%H-%M-%S}")
    typed = _by_key(options.overrides)
    experiment = typed.get("experiment", f"={chosen.experiment}").partition("=")[2]
    if "solver" in typed or (experiment != chosen.experiment and options.name != "convergence"):
        raise InputError("a study picks its own solvers, and only convergence takes experiment=")
    solutions: list[Solution] = []
    for number, sweep in enumerate(chosen.sweeps(options.size == "quick")):
        runs = folder / f"sweep_{number}"
        fixed = [f"experiment={experiment}", "report=false", f"hydra.sweep.dir={runs}"]
        fixed.append("solver.bracket=false")  # no study's table shows one
        with contextlib.redirect_stdout(io.StringIO()):  # one table for each run is too many
            run_hydra(["--multirun", *(_by_key([*fixed, *sweep]) | typed).values()])
        for run in sorted(runs.glob("[0-9]*"), key=lambda path: int(path.name)):
            solutions += RunFolder(run).solutions()
    rows, figure = chosen.finish(solutions, experiment)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    for suffix, data in (("csv", text.getvalue().encode()), ("png", png(figure))):
        write_atomically(folder / f"{options.name}.{suffix}", data)
        print(folder / f"{options.name}.{suffix}")


def _by_key(overrides: list[str]) -> dict[str, str]:
    return {override.lstrip("+").partition("=")[0]: override for override in overrides}
