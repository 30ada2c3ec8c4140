"""The contents of a run's `result.json`."""

from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any

from nnbsde import __version__
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.netting import leg_by_leg
from nnbsde.finance.desk.reference import reserve_of
from nnbsde.finance.model.contract import Contract, own_members, terms_of
from nnbsde.finance.terms.script.settlement import Settlement
from nnbsde.problem.base import ControlProblem
from nnbsde.simulation.estimate import Estimate


def result_file(
    problem: ControlProblem,
    results: Sequence[Result],
    reference: Estimate | None,
    title: str,
    is_resumed: bool = False,
) -> dict[str, Any]:
    contents: dict[str, Any] = {
        result.side: asdict(result) | {"policy_interval": list(result.interval)}
        for result in results
    }
    if isinstance(problem, Contract):
        # The centre is made from the terms, which know nothing of a subclass's own members.
        price, terms = None if own_members(problem) else reference, terms_of(problem)
        contents["book_notes"] = terms.notes
        contents |= {"reference": price and price.value, "reference_stderr": price and price.stderr}
        for result in results:
            # Under solve_for each of the three prices is of another trade.
            legs = leg_by_leg(problem, result.side) if result.solved is None else None
            reserve = reserve_of(result, price.value) if price and not terms.target else None
            contents[result.side] |= {} if legs is None else {"leg_by_leg_value": legs}
            contents[result.side]["reserve"] = reserve
        _add_settlement(contents, terms.settlement)
    passes = ("backward", "forward", "bracket")
    return contents | {
        "seconds": {name: sum(result.seconds[name] for result in results) for name in passes},
        "title": title,
        "is_contract": isinstance(problem, Contract),
        "resumed": is_resumed,
        "nnbsde": __version__,
    }


def _add_settlement(contents: dict[str, Any], settlement: Settlement) -> None:
    contents |= {"notional": settlement.notional, "currency": settlement.currency}
    if settlement.notional is None:
        return
    for own in (contents[side] for side in ("upper", "lower") if side in contents):
        own["percent"] = own["value"] / settlement.unit
        own["percent_bracket"] = own["bracket"] and [e / settlement.unit for e in own["bracket"]]


def target_entries(problem: ControlProblem, centre: Result | None) -> dict[str, Any]:
    """What `solve_for` adds. `centre` is the reference's own result."""
    if not isinstance(problem, Contract) or (target := terms_of(problem).target) is None:
        return {}
    name, _, is_percentage = target.parameter
    return {
        "solve_for": {"parameter": name, "price": target.price, "is_percentage": is_percentage},
        "reference_solved": centre and centre.solved,
        "reference_solved_interval": centre and centre.solved_interval,
    }


def results_in(contents: dict[str, Any]) -> list[Result]:
    return [
        Result(**{f.name: own[f.name] for f in fields(Result) if f.name in own})
        for side in ("upper", "lower")
        if (own := contents.get(side))
    ]
