"""The states of a ladder: every combination of some ranges, such as ACME=80:120:5."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.finance.desk.hedging import Hedge, contract_of, hedges
from nnbsde.finance.desk.states import named_state, without_ended
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.terms import fields, numbers
from nnbsde.finance.terms.formula.parser import EACH
from nnbsde.finance.terms.times import years
from nnbsde.problem.base import ControlProblem
from nnbsde.solution import Solution

USUAL_RANGE = "80%:120%:5%"
_MOST_RUNGS = 10_000  # a step that makes more is likely in the wrong unit


def ladder(solution: Solution, spots: Mapping[str, Any] | None = None, t: Any = 0.0) -> list[Hedge]:
    """The `hedge` at every combination of `spots`, each a value or a range such as "80:120:5".

    `each` stands for all assets, and by default goes from 80% to 120%.
    """
    contract = contract_of(solution)
    time, given = years(t, "time", contract.valuation_date), spots or {EACH: USUAL_RANGE}
    return hedges(solution, time, *ladder_states(contract, time, given))


def ladder_states(
    problem: ControlProblem, t: float, given: Mapping[str, Any]
) -> tuple[Tensor, Tensor]:
    """The states (n, d), and where (n,) only a trade's options are left."""
    rows = rungs(problem, {name: str(value) for name, value in given.items()})
    named = [without_ended(problem, row) for row in rows]
    x = torch.stack([named_state(problem, t, *each) for each in named])
    return x, torch.tensor([flag for _, flag in named])


def rungs(problem: ControlProblem, given: Mapping[str, str]) -> list[dict[str, str]]:
    """`given` maps names to a value or to FROM:TO:STEP. In a contract, `each` is all the assets."""
    ranges = [_values(name, text) for name, text in given.items()]
    if math.prod(map(len, ranges)) > _MOST_RUNGS:
        raise InputError(f"the ladder has over {_MOST_RUNGS:,} rows; take longer steps")
    return [_spelled_out(problem, dict(zip(given, row, strict=True))) for row in product(*ranges)]


def _values(name: str, text: str) -> list[str]:
    if ":" not in text:
        return [text]
    parts = [numbers.written(part, name) for part in text.split(":")]
    if len(parts) != 3 or len({part.is_share for part in parts}) > 1:
        raise InputError(
            f"{name}: write a range as FROM:TO:STEP in one unit, like 80:120:5 or {USUAL_RANGE}"
        )
    first, last, step = (part.value for part in parts)
    if step == 0 or (n_steps := abs((last - first) / step)) >= _MOST_RUNGS:
        raise InputError(f"{name}: the step makes over {_MOST_RUNGS:,} rows; take a longer one")
    step = math.copysign(step, last - first)
    # The slack keeps a last rung that rounding has left just out of reach.
    values = (first + i * step for i in range(math.floor(n_steps + 1e-9) + 1))
    return [f"{100 * v:.12g}%" if parts[0].is_share else f"{v:.12g}" for v in values]


def _spelled_out(problem: ControlProblem, rung: dict[str, str]) -> dict[str, str]:
    """An asset that is named keeps its own value."""
    taken = {fields.folded(name) for name in problem.state_names}
    key = next((name for name in rung if fields.folded(name) == EACH), None)
    if key is None or EACH in taken or not isinstance(problem, Contract):
        return rung
    value, named = rung.pop(key), {fields.folded(name) for name in rung}
    if problem.n_assets > 1 and not numbers.written(value, key).is_share:
        raise InputError(f"{key} moves all assets, so give it in percent, like {USUAL_RANGE}")
    return {a.name: value for a in problem.assets if fields.folded(a.name) not in named} | rung
