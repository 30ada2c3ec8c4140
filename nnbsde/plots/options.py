"""The options that hedge a contract."""

from typing import Any

import torch
from matplotlib.figure import Figure

from nnbsde.errors import InputError
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.sides import side_label
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.model.options.hedged_contract import HedgedContract
from nnbsde.finance.terms.summary import short_time
from nnbsde.plots.calendar import levels_across
from nnbsde.plots.canvas import drawing, panels, states_around_start, typical_range
from nnbsde.problem.structure import structure_of
from nnbsde.solution import Solution

_MOST_ASSETS, _POINTS = 3, 401


@drawing
def option_hedge(*solutions: Solution) -> Figure:
    """What each side's options pay at each expiry, against the spot, for up to three assets.

    Beside them is the trade's own final payment, if it has one asset. The seller's options should
    resemble that. The buyer's offset it, and so are drawn with the sign turned.
    """
    terms = terms_of(contract_of(solutions[0]))
    if not (quoted := sorted({quote.asset for quote in terms.quotes})[:_MOST_ASSETS]):
        raise InputError("this needs the solution of a contract with quotes")
    is_one = len(quoted) == 1
    figure, axes = panels(*((1, len(solutions)) if is_one else (len(solutions), len(quoted))))
    pairs = [(solution, index) for solution in solutions for index in quoted]
    for axis, (solution, index) in zip(axes.flat, pairs, strict=True):
        _draw_payoffs(axis, solution, index)
    return figure


def _draw_payoffs(axis: Any, solution: Solution, index: int) -> None:
    contract = solution.problem
    assert isinstance(contract, HedgedContract)
    terms, options = terms_of(contract), contract.options
    x, held = states_around_start(solution, _POINTS), options.held
    ends = typical_range(solution, index, 2).tolist()
    strikes = [quote.strike for quote in terms.quotes if quote.asset == index]
    x[:, index] = torch.linspace(min(ends[0], *strikes), max(ends[1], *strikes), _POINTS)
    spots = x[:, index].double().cpu().numpy()
    if contract.n_assets == 1 and terms.has_payoff:
        state, paid, alive = contract.trade_event(
            terms.maturity, structure_of(contract).possible(terms.maturity, x)
        )
        if terms.script.knock_outs:
            alive = alive * (contract.survival(0.0, x, x, 0.0, x) > 0)
        final = paid + alive * contract.terminal_reward(state)
        axis.plot(spots, final.cpu(), color="black", linewidth=1, label="the trade, at maturity")
    for colour, expiry in enumerate(sorted({quote.maturity for quote in terms.quotes})):
        if own := [(q, n) for q, n in held if q.asset == index and q.maturity == expiry]:
            payoff = options.sign * sum(n * quote.payoff(spots) for quote, n in own)
            axis.plot(spots, payoff, f"C{colour}", label=f"options, {short_time(expiry, terms)}")
    title = side_label(options.side, True) + (", sign turned" if options.sign < 0 else "")
    axis.set(title=title, xlabel=terms.assets[index].name, ylabel="payment", xlim=spots[[0, -1]])
    levels_across(axis, contract, index)
    if axis.get_legend_handles_labels()[0]:
        axis.legend()
