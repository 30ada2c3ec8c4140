"""nnbsde's own problems by name, and `load`, which can rebuild these and nothing else."""

import inspect
import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from nnbsde.errors import InputError
from nnbsde.experiments import markets
from nnbsde.experiments.consumption import Consumption
from nnbsde.experiments.different_rates import DifferentRates
from nnbsde.experiments.dividends import Dividends
from nnbsde.experiments.jumps import JumpCallSpread
from nnbsde.experiments.linear_quadratic import LinearQuadratic
from nnbsde.experiments.liquidation import Liquidation
from nnbsde.experiments.lqg import LinearQuadraticGaussian
from nnbsde.experiments.market_making import MarketMaking
from nnbsde.experiments.switching import Switching
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.model.options.hedged_contract import HedgedContract
from nnbsde.finance.model.portfolio import Portfolio
from nnbsde.finance.terms.format_1 import as_solved
from nnbsde.problem.base import ControlProblem, sign_of
from nnbsde.problem.controls import finite_tensor
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.choice import OwnModels
from nnbsde.runtime.presets import read_bundled
from nnbsde.runtime.tensors import checked_device, plain_tensors
from nnbsde.solution import Solution
from nnbsde.spelling import unknown
from nnbsde.storage.solution_file import read_solution

_KINDS: dict[str, Callable[..., ControlProblem]] = {
    "contract": Contract,
    "linear_quadratic": LinearQuadratic,
    "lqg": LinearQuadraticGaussian,
    "consumption": Consumption,
    "liquidation": Liquidation,
    "dividends": Dividends,
    "switching": Switching,
    "market_making": MarketMaking,
    "different_rates": DifferentRates,
    "jump_call_spread": JumpCallSpread,
    "long_short_spread": markets.long_short_spread,
    "geo_call_spread": markets.geo_call_spread,
    "geo_outperformer": markets.geo_outperformer,
    "worst_of_digital": markets.worst_of_digital,
    "max_call": markets.max_call,
}


def build_problem(kind: Any, arguments: dict[str, Any]) -> ControlProblem:
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(unknown("problem.kind", kind, _KINDS))
    parameters = inspect.signature(_KINDS[kind]).parameters
    known = [name for name in parameters if name != "terms"]
    if "terms" in parameters:
        known += ["maturity", "rate", "correlation"]
    for key, value in arguments.items():
        if key not in known:
            raise InputError(unknown("key", f"problem.{key}", (f"problem.{k}" for k in known)))
        numeric = key in parameters and isinstance(parameters[key].default, float)
        if (
            numeric
            and finite_tensor(value, f"problem.{key}", math.inf if key == "horizon" else 0).dim()
        ):
            raise InputError(f"problem.{key} must be one number, not {value!r}")
    if kind == "contract" and "assets" not in arguments:
        raise InputError("problem.assets is missing; add it")
    return _KINDS[kind](**arguments)


def experiment(name: str, **changes: Any) -> ControlProblem:
    """The problem of a bundled experiment, with `changes` to its `problem:` keys.

    >>> len(experiment("long_short_spread", n_assets=50).initial_state)
    50
    """
    arguments = read_bundled("experiment", name)["problem"] | changes
    return build_problem(arguments.pop("kind"), arguments)


def solution_path(folder: Path, side: str) -> Path:
    return folder / f"solution_{side}.pt"


@plain_tensors
def load(
    path: str | PathLike[str],
    *,
    side: str | None = None,
    problem: ControlProblem | None = None,
    basis: Basis | None = None,
    network: nn.Module | None = None,
    device: str = "cpu",
) -> Solution:
    """Open a solution file, or a run's folder. No code from the file is run.

    Args:
        side: which of a folder's two solutions to open.
        problem: your own problem, needed only to simulate it again (`Solution.evaluate`) or
            if saving warned that it could not be stored. One that differs from the problem that
            was solved is refused.
        basis: your own basis, on the same condition.
        network: a module like the one that was trained, if that was your own. Copies of it get
            the stored weights.
    """
    path = Path(path)
    checked_device(device)
    if side is not None:
        sign_of(side)
    if path.is_dir():
        sides = [name for name in ("upper", "lower") if solution_path(path, name).exists()]
        if side is None and len(sides) == 2:
            raise InputError(f"{path} holds both sides; pass side='upper' or side='lower'")
        path = solution_path(path, side or (sides or ["upper"])[0])

    def rebuild(recipe: dict[str, Any]) -> ControlProblem:
        if recipe["kind"] == "hedged_contract":  # only a solve makes one, so it is no `kind`
            return HedgedContract(**recipe["arguments"])
        if recipe["kind"] == "portfolio":
            return Portfolio(**recipe["arguments"])
        return build_problem(recipe["kind"], recipe["arguments"])

    def upgrade(recipe: dict[str, Any]) -> dict[str, Any]:
        is_contract = recipe["kind"] == "contract"
        return recipe | {"arguments": as_solved(recipe["arguments"])} if is_contract else recipe

    solution = Solution(
        read_solution(path, rebuild, upgrade, problem, OwnModels(basis, network), device)
    )
    if side not in (None, solution.result.side):
        raise InputError(f"{path} holds the {solution.result.side} side, not the {side}")
    return solution
