"""`nnbsde risk`: what each end of each band costs, and the chance of ending on each date."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from nnbsde.cli.printing import show
from nnbsde.cli.saved_run import saved_solutions
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.risk import Risk, risk
from nnbsde.finance.model.contract import terms_of
from nnbsde.report.desk_tables import band_table, ending_table


def run(options: Namespace) -> None:
    solutions = saved_solutions(options)
    risks = [risk(solution, n_paths=options.paths, seed=options.seed) for solution in solutions]
    terms = terms_of(contract_of(solutions[0]))
    tables = filter(None, [band_table(risks, terms), ending_table(risks, terms)])
    show(options, {each.side: _plain(each) for each in risks}, "\n\n".join(map(str, tables)))


def _plain(found: Risk) -> dict[str, Any]:
    between = found.ending_between_dates
    return {
        "bands": [
            band._asdict() | {"low": band.low and asdict(band.low), "high": asdict(band.high)}
            for band in found.bands
        ],
        "endings": [{"time": t, **asdict(chance)} for t, chance in found.endings.items()],
        "ending_between_dates": between and asdict(between),
    }
