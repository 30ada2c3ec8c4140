"""`nnbsde check`: a contract file's terms as they were understood. It imports no torch."""

import sys
from argparse import Namespace

from nnbsde.cli.changes import typed_changes
from nnbsde.finance.terms.contract import read_terms
from nnbsde.finance.terms.contract_file import read_contract_file
from nnbsde.finance.terms.portfolio.file import is_portfolio_file, read_portfolio_file
from nnbsde.finance.terms.portfolio.reader import read_portfolio
from nnbsde.finance.terms.quotes.refusal import require_explained
from nnbsde.finance.terms.quotes.summary import quote_lines
from nnbsde.finance.terms.summary import aligned, contract_summary, schedule_lines
from nnbsde.finance.terms.surface.summary import ERRORS_NOTE, fit_rows
from nnbsde.runtime.startup import collector_paused


def run(options: Namespace) -> None:
    changes = typed_changes(options.changes)
    with collector_paused():  # a whole chain is a million objects, and none of them is garbage
        if is_portfolio_file(options.contract):
            terms = read_portfolio_file(options.contract, read_portfolio, changes)
        else:
            terms = read_contract_file(options.contract, read_terms, changes=changes)
    for term, text in contract_summary(terms):
        print(f"{term}: {text}")
    if not terms.trades:
        print("schedule:", *schedule_lines(terms), sep="\n")
    for asset in (each for each in terms.assets if each.surface):
        print(*aligned(fit_rows(asset, terms)), ERRORS_NOTE, sep="\n")
    if terms.quotes:
        print(*quote_lines(terms), sep="\n")
    for note in terms.notes:
        print(note)
    sys.stdout.flush()  # the table helps to choose a band, so it comes before any refusal
    require_explained(terms.quotes, terms.assets, terms.rates)
