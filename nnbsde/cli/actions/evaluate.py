"""`nnbsde evaluate`: prices a saved run's policy again, on more paths."""

from argparse import Namespace
from pathlib import Path

from nnbsde.cli.printing import show
from nnbsde.cli.request import own_object
from nnbsde.cli.run_folder import RunFolder
from nnbsde.errors import InputError
from nnbsde.report.tables import Table
from nnbsde.solution import record_of


def run(options: Namespace) -> None:
    problem = options.problem and own_object({"_target_": options.problem}, "--problem")
    data, rows = {}, []
    for solution in RunFolder(Path(options.run)).solutions(options.side, problem):
        if not record_of(solution).can_simulate:
            raise InputError("this run solved a problem of your own; add --problem MODULE.CLASS")
        earned = solution.evaluate(options.paths, seed=options.seed, n_substeps=options.substeps)
        side, (low, high) = solution.result.side, earned.interval
        data[side] = {
            "policy_value": earned.value,
            "policy_stderr": earned.stderr,
            "n_paths": earned.n_paths,
        }
        cells = (
            f"{earned.value:.6g} +- {earned.stderr:.2g}",
            f"[{low:.6g}, {high:.6g}]",
            f"{earned.n_paths:,}",
        )
        rows.append([side, *cells])
    show(options, data, Table(["", "policy value", "95% interval", "paths"], rows))
