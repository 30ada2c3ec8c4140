"""A drawn problem with its true value, as plain data."""

import math
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

import nnbsde


class Truth(NamedTuple):
    value: float
    error: float = 0.0  # how far the independent method itself may be off


class Case(NamedTuple):
    maker: str  # the class, by its full name
    arguments: dict[str, Any]
    side: str
    truth: Truth
    at_risk: float  # errors and widths are shares of this

    def problem(self) -> nnbsde.ControlProblem:
        module, name = self.maker.rsplit(".", 1)
        return getattr(import_module(module), name)(**self.arguments)


def case_of(problem_class: type, **arguments: Any) -> Case:
    """For a class that knows its own `truth()`."""
    plain = {key: np.asarray(value).tolist() for key, value in arguments.items()}
    problem = problem_class(**plain)
    truth, maker = problem.truth(), f"{problem_class.__module__}.{problem_class.__name__}"
    return Case(maker, plain, problem.side, truth, abs(truth.value))


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def count_between(rng: np.random.Generator, low: int, high: int) -> int:
    """Small counts are the more likely, as they are in use."""
    return int(log_uniform(rng, low, high + 1))


def rounded(number: float) -> float:
    """To six digits, so that a file which states it is short and exact."""
    return float(f"{number:.6g}")
