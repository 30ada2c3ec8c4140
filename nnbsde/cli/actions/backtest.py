"""`nnbsde backtest`: the profit and loss of a saved run's hedge."""

from argparse import Namespace
from pathlib import Path

from nnbsde.cli.printing import show
from nnbsde.cli.run_folder import RunFolder
from nnbsde.cli.saved_run import saved_solutions
from nnbsde.errors import InputError
from nnbsde.finance.desk.backtest import backtest
from nnbsde.finance.desk.sides import side_label
from nnbsde.finance.model.contract import Contract
from nnbsde.report.desk_tables import backtest_table
from nnbsde.solution import record_of


def run(options: Namespace) -> None:
    folder = RunFolder(Path(options.run))
    solutions = saved_solutions(options)
    if isinstance(solutions[0].problem, Contract):
        record_of(solutions[0]).require_simulation()
    tests = []
    for solution in solutions:
        if (mid := folder.centre_to_backtest(solution)) is None:
            raise InputError("a backtest needs a contract, solved with solver.dispersion above 0")
        tests.append(backtest(solution, n_paths=options.paths, seed=options.seed, mid=mid))
    text = "\n\n".join(f"{side_label(t.side, True)}\n{backtest_table(t)}" for t in tests)
    show(options, {test.side: test.summary() for test in tests}, text)
