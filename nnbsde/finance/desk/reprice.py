"""Marks a solved trade in a new market, or on a later date."""

import math
import time
import warnings
from typing import Any

from nnbsde.errors import FieldError, InputError, InputWarning
from nnbsde.finance.desk.explain import LEFT_OVER, explained
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.marking import job_like, marked, require_movable
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.contract_structure import remade
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.contract_file import placed
from nnbsde.finance.terms.market import MarketData, trade_of
from nnbsde.finance.terms.market_file import in_market, read_market
from nnbsde.finance.terms.script.past import TradeEndedError
from nnbsde.finance.terms.times import read_date
from nnbsde.runtime.settings import count
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import Solution, record_of
from nnbsde.solver import in_words, solve_once
from nnbsde.wrappers.own_prices import with_own_prices


@plain_tensors
def reprice(solution: Solution, market: Any, *, retrain: bool = False, seed: int = 1) -> Solution:
    """The same trade in another `market`: a market file's path, or a mapping of its keys.

    The policy is kept, unless its bracket has widened too far or `retrain` is true. The result's
    notes say which, and its `explain` splits the change in value by cause.
    """
    require_movable(solution, "reprice")
    old, seed = record_of(solution), count(seed, "seed", 0)
    contract, started = _trade_in(contract_of(solution), market), time.perf_counter()
    parts = explained(old, contract, seed)
    seconds = time.perf_counter() - started
    job = job_like(old, contract, seed)
    new = with_own_prices(lambda _: marked(old, contract, seed, retrain), solve_once, job)
    values = {cause: part.value for cause, part in parts.items()}
    errors = {cause: part.stderr for cause, part in parts.items()}
    values[LEFT_OVER] = new.result.value - old.result.value - sum(values.values())
    ends = old.result.policy_stderr, new.result.policy_stderr
    errors[LEFT_OVER] = math.hypot(*ends, *errors.values())
    spent = new.result.seconds | {"forward": new.result.seconds["forward"] + seconds}
    new = new.with_result(explain=values, explain_stderr=errors, seconds=spent)
    return in_words(contract, new.with_result(solved=old.result.solved))


def _trade_in(old: Contract, market: Any) -> Contract:
    """The same trade, carried to that market's date."""
    if (terms := terms_of(old)).quotes:
        raise InputError(
            "a price with quotes rests on the day's option prices, which a market file lacks; "
            "solve the trade again with new quotes, or reprice a run without them"
        )
    shared, document = read_market(market)
    try:
        new = remade(old, _carried(terms, shared))
    except TradeEndedError:
        raise
    except InputError as error:
        raise InputError(placed(error, market if document else "market", document)) from None
    for doubt in terms_of(new).doubts:
        warnings.warn(doubt, InputWarning, stacklevel=4)
    return new


def _carried(terms: Terms, market: dict[str, Any]) -> dict[str, Any]:
    """The spots of each earlier mark serve as that day's fixings, unless the market has those."""
    then, day = terms.valuation_date, read_date(market.get("valuation_date"), "valuation_date")
    if (then is None) != (day is None):
        has, lacks = ("the run", "this market") if then else ("this market", "the run")
        fix = "add it here" if then else "drop it here, or solve again with one in the market"
        raise FieldError(
            "valuation_date", f": {has} has one and {lacks} none, so the time is unknown; {fix}"
        )
    if then and day and day < then:
        raise FieldError("valuation_date", f": {day} is before the run's, {then}; give a later one")
    stated = in_market(trade_of(terms), market)
    if not (then and day):
        return stated
    known = MarketData.of(terms).history if day > then else [terms.stated.get("history", {})]
    own = stated.get("history", [])
    return stated | {"history": known + (own if isinstance(own, list) else [own])}
