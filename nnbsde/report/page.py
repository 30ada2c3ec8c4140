"""Renders the HTML report. Pictures are embedded and there is no script, so it opens anywhere."""

import base64
from collections.abc import Sequence

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from nnbsde import __version__, plots
from nnbsde.finance.desk.backtest import backtest
from nnbsde.finance.desk.hedging import hedge
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms.summary import contract_summary
from nnbsde.plots.canvas import png
from nnbsde.report.tables import backtest_table, hedge_table, price_table, side_label
from nnbsde.solution import Solution, record_of


def has_greeks(solution: Solution) -> bool:
    """Without a dispersed start, today's fit has seen one state and has no derivatives."""
    return record_of(solution).settings.dispersion > 0


def render_page(
    title: str, solutions: Sequence[Solution], legs: dict[str, float], mid: Solution | None
) -> str:
    """`mid` is the Black-Scholes solution; without it the page has no backtest."""
    problem, greeks = solutions[0].problem, has_greeks(solutions[0])
    quoted = isinstance(problem, Contract)
    sides = {side_label(solution.result.side, quoted): solution for solution in solutions}
    backtests = {label: backtest(s, n_paths=1024, mid=mid) for label, s in sides.items() if mid}
    hedged = greeks and quoted
    pages = Environment(
        loader=PackageLoader("nnbsde.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return pages.get_template("page.html").render(
        title=title,
        version=__version__,
        settings=record_of(solutions[0]).settings,
        quoted=quoted,
        terms=contract_summary(problem) if isinstance(problem, Contract) else [],
        prices=price_table([solution.result for solution in solutions], legs, quoted),
        warnings=[f"{label}: {text}" for label, s in sides.items() for text in s.result.warnings],
        price_curve=greeks and _embedded(plots.price_curve(*solutions)),
        delta_curve=greeks and _embedded(plots.delta_curve(*solutions)),
        hedges=hedged and hedge_table({s.result.side: hedge(s) for s in solutions}),
        surfaces={label: _embedded(plots.control_surface(s)) for label, s in sides.items()},
        backtests=[
            (label, test.n_rebalances, backtest_table(test), _embedded(plots.hedge_pnl(test)))
            for label, test in backtests.items()
        ],
        losses=_embedded(plots.training_losses(*solutions)),
    )


def _embedded(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()
