"""nnbsde's own problems, by name."""

import inspect
import math
from collections.abc import Callable
from typing import Any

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
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.controls import finite_tensor
from nnbsde.runtime.presets import read_bundled
from nnbsde.spelling import unknown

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
