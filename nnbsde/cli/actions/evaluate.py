"""`nnbsde evaluate`: prices a saved run's policy again, on more paths."""

from argparse import Namespace

from nnbsde.amounts import amount, decimals_within
from nnbsde.cli.printing import show
from nnbsde.cli.saved_run import saved_solutions
from nnbsde.report.tables import Table


def run(options: Namespace) -> None:
    data, rows = {}, []
    for solution in saved_solutions(options):
        earned = solution.evaluate(options.paths, seed=options.seed, n_substeps=options.substeps)
        side, (low, high) = solution.result.side, earned.interval
        data[side] = {
            "policy_value": earned.value,
            "policy_stderr": earned.stderr,
            "n_paths": earned.n_paths,
        }
        places = decimals_within([earned.value], [earned.stderr])
        cells = (
            f"{amount(earned.value, places)} +- {amount(earned.stderr, figures=2)}",
            f"[{amount(low, places)}, {amount(high, places)}]",
            f"{earned.n_paths:,}",
        )
        rows.append([side, *cells])
    show(options, data, Table(["", "policy value", "95% interval", "paths"], rows))
