"""How a problem's figures converge as the steps and the paths grow, and how seeds scatter them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem
from nnbsde.runtime.settings import count
from nnbsde.simulation.estimate import Estimate
from nnbsde.solver import solve
from nnbsde.spelling import unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = "regression_value", "policy_value", "value"
_FEWEST = 3  # sizes or seeds, for an order with a standard error


@dataclass(frozen=True)
class Convergence:
    """`rows` has one for each solve. `errors` and `orders` are by "n_steps" and "n_paths"."""

    figure: str
    has_true_value: bool
    rows: list[dict[str, Any]]
    errors: dict[str, dict[int, float]]
    orders: dict[str, Estimate]  # the error falls as the size to minus this

    def plot(self) -> "Figure":
        from nnbsde.plots.convergence import convergence_plot  # matplotlib

        return convergence_plot(self.figure, self.has_true_value, self.errors, self.orders)


def convergence(
    problem: ControlProblem,
    *,
    n_steps: Sequence[int] = (8, 16, 32, 64),
    n_paths: Sequence[int] = (512, 1024, 2048, 4096),
    seeds: Sequence[int] = (0, 1, 2),
    true_value: float | None = None,
    figure: str = "regression_value",
    **options: Any,
) -> Convergence:
    """Solve at each of `n_steps` with the most paths, and each of `n_paths` with the most steps.

    An error is the root mean square distance of that `figure` from the `true_value`. With none, it
    is the change to the next number of steps, and for the paths the deviation among the seeds.
    `options` are those of `solve`.
    """
    if figure not in _FIGURES:
        raise InputError(unknown("figure", figure, _FIGURES))
    sizes = {"n_steps": _sizes(n_steps, "n_steps"), "n_paths": _sizes(n_paths, "n_paths")}
    if "seed" in options or len(seeds := _sizes(seeds, "seeds", 0)) < _FEWEST:
        raise InputError(f"give seeds, as a list of at least {_FEWEST}")
    if not (varied := [name for name in sizes if len(sizes[name]) >= _FEWEST]):
        raise InputError(f"give at least {_FEWEST} of n_steps, or of n_paths")
    most, rows = {name: own[-1] for name, own in sizes.items()}, []
    options = {"bracket": False, "relative_step_error": 0} | options
    for steps, paths in sorted({tuple((most | {k: n}).values()) for k in sizes for n in sizes[k]}):
        for seed in seeds:
            found = solve(problem, n_steps=steps, n_paths=paths, seed=seed, **options)
            row = {"n_steps": steps, "n_paths": paths, "seed": seed, "dates": len(found.times) - 1}
            row |= {name: getattr(found.result, name) for name in (*_FIGURES, "policy_stderr")}
            rows.append(row | {"seconds": sum(found.result.seconds.values())})
    errors, orders = {}, {}
    for name in varied:
        own = [row for row in rows if all(row[k] == most[k] for k in most if k != name)]
        values = np.array([row[figure] for row in own]).reshape(-1, len(seeds))
        # Events and quick dynamics may add dates, and it is those that count.
        at = np.array([row["dates" if name == "n_steps" else name] for row in own[:: len(seeds)]])
        found_errors = _errors(name, values, true_value)
        errors[name] = dict(zip(at.tolist(), found_errors.tolist(), strict=False))
        orders[name] = _order(name, at, values, true_value)
    return Convergence(figure, true_value is not None, rows, errors, orders)


def _sizes(stated: Any, name: str, least: int = 1) -> list[int]:
    listed = stated if isinstance(stated, Sequence) and not isinstance(stated, str) else [stated]
    if not listed:
        raise InputError(f"{name} is empty; list one or more")
    return sorted({count(each, name, least) for each in listed})


def _errors(name: str, values: np.ndarray, true_value: float | None) -> np.ndarray:
    """From `values` (sizes, seeds)."""
    if true_value is not None:
        return np.sqrt(np.square(values - true_value).mean(1))
    return abs(np.diff(values.mean(1))) if name == "n_steps" else values.std(1, ddof=1)


def _order(name: str, sizes: np.ndarray, values: np.ndarray, true_value: float | None) -> Estimate:
    """Its standard error is the jackknife's over the seeds."""

    def fitted(values: np.ndarray) -> float:
        y = np.log(_errors(name, values, true_value).clip(1e-300))
        x = np.log(sizes[: len(y)]) - np.log(sizes[: len(y)]).mean()
        return float(-(x @ y) / (x @ x)) if x.any() else np.nan

    n = values.shape[1]
    without = [fitted(np.delete(values, i, 1)) for i in range(n)]
    return Estimate(fitted(values), float(np.std(without) * (n - 1) ** 0.5), n)
