"""Doubts terms that are each sound, but together may not say what was meant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nnbsde.finance.terms.assets import has_start
from nnbsde.finance.terms.formula.values import Evaluator
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script.script import Script, run_events

_FACTORS = np.geomspace(0.25, 4, 101)  # of all prices, at which two payments are compared


def doubt_combinations(given: Mapping[str, Any], script: Script, reading: Reading) -> None:
    """`given` holds the contract's keys."""
    _doubt_missing_starts(given["assets"], reading)
    if given["history"]:
        _doubt_unused_history(script, reading)
    if given["payoff"] is not None or given["events"] is not None:
        _doubt_cancelled_book(script, reading)


def doubt_call_at_maturity(
    script: Script, spots: Sequence[float], maturity: float, reading: Reading
) -> None:
    """A schedule ends at maturity unless it says otherwise, and a term sheet's calls seldom do."""
    if not (call := script.calls.get(maturity)):
        return
    own = (each.today * (_FACTORS if each.kind == "price" else 1) for each in script.variables)
    state = Evaluator([*np.outer(spots, _FACTORS), *map(np.asarray, own)])
    paid, alive = run_events([call], state)
    if np.any((alive == 0) & (paid < state(script.payoff) - 1e-9 * abs(paid))):
        reading.doubt(
            "call",
            f"{call.field} includes the maturity, where the issuer then pays that amount if the "
            "payoff is more. If the last call comes earlier, end its dates there.",
        )


def _doubt_missing_starts(assets: Mapping[str, Any], reading: Reading) -> None:
    for index, (name, given) in enumerate(assets.items() if reading.begun else ()):
        if index in reading.uses_of_start and not has_start(given):
            reading.doubt(
                "asset",
                f"assets.{name} has no start, so {reading.uses_of_start[index]} is struck at "
                f"today's spot, but {reading.begun[0]} has past dates. If the trade is under way, "
                "give start beside spot.",
            )


def _doubt_unused_history(script: Script, reading: Reading) -> None:
    """For a trade whose market has one."""
    if reading.trade_date is None and reading.begun and script.variables:
        reading.doubt(
            "history",
            f"{reading.begun[0]} has past dates, but the trade has no trade_date. So history is "
            "not used, and the variables are taken as they are stated. To run the past, add one.",
        )


def _doubt_cancelled_book(script: Script, reading: Reading) -> None:
    """For a book beside a trade. Alone, a book with a barrier is how barrier options are stated."""
    last = max((e.dates[-1] for e in script.events if e.field == "book"), default=0)
    ending = [event.field for event in script.events if event.ends and event.dates[0] < last]
    ending += [call.field for t, call in script.calls.items() if t < last]
    if ending := ending + ["knock_out"] * bool(script.knock_outs and last):
        reading.doubt(
            "book",
            f"{ending[0]} ends the contract, and so cancels the book's options too. If they "
            "outlive the trade, as listed ones do, price the book on its own.",
        )
