"""The solver's settings, checked. `conf/solver/default.yaml` explains each one."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from torch import optim

from nnbsde.errors import InputError
from nnbsde.runtime.presets import read_preset
from nnbsde.spelling import unknown

_COUNTS = {
    "n_paths": 64,
    "n_steps": 1,
    "pilot_rounds": 0,
    "width": 2,
    "n_pairs": 1,
    "first_iterations": 1,
    "iterations": 1,
    "optimizer_steps": 2,
    "n_substeps": 1,
    "n_eval_paths": 16,
    "max_eval_paths": 16,
    "n_dual_paths": 32,
}
_RANGES = {
    "grading": (1, 4),
    "jump_intensity": (0, 1e9),
    "corner_share": (0, 1),
    "mark_correlation": (0, 1),
    "mark_range": (1e-6, 1),
    "dispersion": (0, 3),
    "stray_share": (0, 1),
    "learning_rate": (1e-12, 1e6),
    "relative_stderr": (0, 1),
    "relative_step_error": (0, 1),
    "sigmoid_height": (1e-30, 1e30),
    "state_bound": (1e-30, 1e30),
    "noise_bound": (1e-3, 1e30),
    "lipschitz": (0, 1e6),
    "tolerance": (1e-6, 1),
    "time_budget": (0, 1e9),
}
_OPTIONAL = (
    "learning_rate",
    "sigmoid_height",
    "state_bound",
    "noise_bound",
    "lipschitz",
    "tolerance",
)
_HEADS = ("auto", "enumeration", "separable", "quadratic", "lattice", "sweep", "search", "newton")
_NETWORKS = ("value", "q")
CUSTOM = "custom"  # stands for a user's own basis or network, which no setting can hold


@dataclass(frozen=True)
class Settings:
    name: str
    n_paths: int
    n_steps: int
    grading: float
    jump_intensity: float
    corner_share: float
    mark_correlation: float
    mark_range: float
    dispersion: float
    pilot_rounds: int
    stray_share: float
    network: str
    basis: str | None
    sigmoid_height: float | None
    width: int
    n_pairs: int
    first_iterations: int
    iterations: int
    head: str
    optimizer: str
    learning_rate: float | None
    optimizer_steps: int
    state_bound: float | None
    noise_bound: float | None
    lipschitz: float | None
    n_substeps: int
    relative_step_error: float
    n_eval_paths: int
    relative_stderr: float
    max_eval_paths: int
    control_variate: bool
    bracket: bool
    n_dual_paths: int
    tolerance: float | None
    time_budget: float

    @property
    def gives_greeks(self) -> bool:
        """Without a dispersed start, today's fit has seen one state and has no derivatives."""
        return self.dispersion > 0

    @classmethod
    def from_preset(cls, preset: str, /, **changes: Any) -> Settings:
        known = [field.name for field in fields(cls)]
        for key in changes:
            if key not in known:
                raise InputError(unknown("solver setting", key, known))
        values = read_preset(preset) | changes
        if values["n_eval_paths"] is None:
            values["n_eval_paths"] = values["n_paths"]
        for key, least in _COUNTS.items():
            values[key] = count(values[key], f"solver.{key}", least)
        for key, (low, high) in _RANGES.items():
            value = values[key]
            if value is None and key in _OPTIONAL:
                continue
            if (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not low <= float(value) <= high
            ):
                raise InputError(
                    f"solver.{key} must be a number from {low:g} to {high:g}, not {value!r}"
                )
            values[key] = float(value)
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
