"""The solver's settings, checked. `conf/solver/default.yaml` explains each one."""

import math
import re
from dataclasses import dataclass, fields
from numbers import Real
from typing import Annotated, Any, get_args, get_origin

from torch import optim

from nnbsde.errors import InputError
from nnbsde.runtime.presets import read_preset
from nnbsde.spelling import unknown

_HEADS = (
    *("auto", "enumeration", "separable", "quadratic"),
    *("lattice", "sweep", "search", "newton", "slopes"),
)
_NETWORKS = ("value", "q")
CUSTOM = "custom"  # stands for a user's own basis or network, which no setting can hold


@dataclass(frozen=True)
class Settings:
    """A whole number is annotated with its least value, and any other with its range."""

    name: str
    n_paths: Annotated[int, 64]
    n_steps: Annotated[int, 1]
    grading: Annotated[float, 1, 4]
    jump_intensity: Annotated[float, 0, 1e9]
    corner_share: Annotated[float, 0, 1]
    mark_correlation: Annotated[float, 0, 1]
    mark_range: Annotated[float, 1e-6, 1]
    dispersion: Annotated[float, 0, 3]
    pilot_rounds: Annotated[int, 0]
    stray_share: Annotated[float, 0, 1]
    network: str
    basis: str | None
    sigmoid_height: Annotated[float | None, 1e-30, 1e30]
    width: Annotated[int, 2]
    n_pairs: Annotated[int, 1]
    first_iterations: Annotated[int, 1]
    iterations: Annotated[int, 1]
    head: str
    optimizer: str
    learning_rate: Annotated[float | None, 1e-12, 1e6]
    optimizer_steps: Annotated[int, 2]
    state_bound: Annotated[float | None, 1e-30, 1e30]
    noise_bound: Annotated[float | None, 1e-3, 1e30]
    lipschitz: Annotated[float | None, 0, 1e6]
    n_substeps: Annotated[int, 1]
    relative_step_error: Annotated[float, 0, 1]
    n_eval_paths: Annotated[int, 16]
    relative_stderr: Annotated[float, 0, 1]
    max_eval_paths: Annotated[int, 16]
    control_variate: bool
    bracket: bool
    n_dual_paths: Annotated[int, 32]
    tolerance: Annotated[float | None, 1e-6, 1]
    time_budget: Annotated[float, 0, 1e9]

    @property
    def gives_greeks(self) -> bool:
        """Without a dispersed start, today's fit has seen one state and has no derivatives."""
        return self.dispersion > 0

    @classmethod
    def from_preset(cls, preset: str, /, **changes: Any) -> "Settings":
        known = [field.name for field in fields(cls)]
        for key in changes:
            if key not in known:
                raise InputError(unknown("solver setting", key, known))
        values = read_preset(preset) | changes
        if values["n_eval_paths"] is None:
            values["n_eval_paths"] = values["n_paths"]
        for field in fields(cls):
            if get_origin(field.type) is Annotated:
                values[field.name] = _number(values[field.name], field.name, *get_args(field.type))
        if values["head"] not in _HEADS:
            raise InputError(f"solver.head: {unknown('head', values['head'], _HEADS)}")
        for key in ("control_variate", "bracket"):
            if not isinstance(values[key], bool):
                raise InputError(f"solver.{key} must be true or false")
        if not isinstance(values["basis"], str | None):
            raise InputError("solver.basis must be the name of a basis, or null for the network")
        if isinstance(values["network"], dict):
            raise InputError("solver.network needs its class: add solver.network._target_=...")
        if values["network"] not in (*_NETWORKS, CUSTOM):
            raise InputError(f"solver.network: {unknown('network', values['network'], _NETWORKS)}")
        if values["basis"] is not None and values["network"] == CUSTOM:
            raise InputError("a basis and a network of your own exclude each other; keep one")
        values["optimizer"] = _optimizer_name(values["optimizer"])
        if values["lipschitz"] is not None and values["state_bound"] is None:
            raise InputError(
                "solver.lipschitz needs solver.state_bound, which the bounds grow with"
            )
        return cls(**values)


def _number(value: Any, key: str, kind: Any, low: float, high: float = math.inf) -> Any:
    if kind is int:
        return count(value, f"solver.{key}", int(low))
    if value is None and isinstance(None, kind):
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"solver.{key} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


def _optimizer_name(given: Any) -> str:
    """The name of a class in torch.optim, from the class itself or its name in any case."""
    classes = {name: getattr(optim, name) for name in dir(optim) if name != "Optimizer"}
    known = [name for name, cls in classes.items() if isinstance(cls, type)]
    for name in known:
        if (
            given is classes[name]
            or str(given).removeprefix("torch.optim.").lower() == name.lower()
        ):
            return name
    raise InputError(f"solver.optimizer: {unknown('optimizer', given, known)}")


def count(value: Any, field: str, least: int) -> int:
    """A whole number, also when it is written 1e6, 2**16 or 1_000_000."""
    number = value
    if isinstance(value, str):
        power = re.fullmatch(r"(\d{1,3})(?:\*\*|\^)(\d\d?)", value)
        try:
            number = int(power[1]) ** int(power[2]) if power else float(value)
        except ValueError:
            number = math.nan
    whole = isinstance(number, Real) and not isinstance(number, bool) and number % 1 == 0
    if not whole or not least <= int(number) < 2**63:
        raise InputError(f"{field} must be a whole number, at least {least}, not {value!r}")
    return int(number)
