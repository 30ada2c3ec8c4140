"""The value of a parameter that gives a price, on both sides and at the reference."""

from typing import Any

from nnbsde.errors import InputError
from nnbsde.finance.desk.reference import centre_solution
from nnbsde.finance.model.contract import Contract, terms_of
from nnbsde.finance.model.contract_structure import remade
from nnbsde.finance.terms.fields import keyword
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import Solution, record_of
from nnbsde.solver import solve


@plain_tensors
def solve_for(
    contract: Contract,
    parameter: str | None = None,
    price: float | None = None,
    *,
    between: tuple[Any, Any] | None = None,
    seed: int = 0,
    **options: Any,
) -> dict[str, Solution]:
    """Solutions under "lower", "reference" and "upper", whose results have `solved`.

    The arguments replace those under the contract's own `solve_for`. `options` go to `solve`.
    """
    if not isinstance(contract, Contract):
        raise InputError("solve_for needs a Contract")
    stated, given = terms_of(contract).stated, {"parameter": parameter, "price": price}
    target = {
        key: value for key, value in (given | {"between": between}).items() if value is not None
    }
    own = {keyword(key): value for key, value in stated.get("solve_for", {}).items()}
    contract = remade(contract, stated | {"solve_for": own | target})
    lower, upper = (solve(contract, side=side, seed=seed, **options) for side in ("lower", "upper"))
    record = record_of(upper)
    centre = centre_solution(contract, record.settings, record.workers(seed))
    return {"lower": lower, "reference": centre, "upper": upper}
