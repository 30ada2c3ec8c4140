"""Stochastic control by control randomization. These names are the public interface."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nnbsde.convergence_study import convergence
    from nnbsde.errors import (
        ExtrapolationWarning,
        InputError,
        InputWarning,
        NnbsdeError,
        NumericalError,
        SolveWarning,
        StorageError,
    )
    from nnbsde.evaluation.pricing import evaluate
    from nnbsde.evaluation.result import Result
    from nnbsde.evaluation.trace import Paths
    from nnbsde.experiments.catalogue import experiment
    from nnbsde.finance.desk.backtest import backtest
    from nnbsde.finance.desk.finite_difference import finite_difference
    from nnbsde.finance.desk.hedging import hedge
    from nnbsde.finance.desk.ladder import ladder
    from nnbsde.finance.desk.one_more import one_more
    from nnbsde.finance.desk.reference import reference
    from nnbsde.finance.desk.replay.run import replay
    from nnbsde.finance.desk.reprice import reprice
    from nnbsde.finance.desk.risk import risk
    from nnbsde.finance.desk.scenarios import scenarios
    from nnbsde.finance.desk.sensitivities import sensitivities
    from nnbsde.finance.desk.solve_for import solve_for
    from nnbsde.finance.history.estimate import bands
    from nnbsde.finance.model.contract import Contract
    from nnbsde.finance.model.portfolio import Portfolio
    from nnbsde.loading import load
    from nnbsde.problem.base import ControlProblem
    from nnbsde.problem.controls import Box, FiniteSet
    from nnbsde.problem.mixins import (
        WithConstraints,
        WithExit,
        WithImpulses,
        WithJumps,
        WithStopCost,
    )
    from nnbsde.regression.basis.base import Basis
    from nnbsde.report.records import to_frame, to_workbook
    from nnbsde.runtime.executor import cluster
    from nnbsde.simulation.estimate import Estimate
    from nnbsde.solution import Solution
    from nnbsde.solver import solve

__version__ = "0.1.0"
__all__ = [
    "Basis",
    "Box",
    "Contract",
    "ControlProblem",
    "Estimate",
    "ExtrapolationWarning",
    "FiniteSet",
    "InputError",
    "InputWarning",
    "NnbsdeError",
    "NumericalError",
    "Paths",
    "Portfolio",
    "Result",
    "Solution",
    "SolveWarning",
    "StorageError",
    "WithConstraints",
    "WithExit",
    "WithImpulses",
    "WithJumps",
    "WithStopCost",
    "backtest",
    "bands",
    "cluster",
    "convergence",
    "evaluate",
    "experiment",
    "finite_difference",
    "hedge",
    "ladder",
    "load",
    "one_more",
    "reference",
    "replay",
    "reprice",
    "risk",
    "scenarios",
    "sensitivities",
    "solve",
    "solve_for",
    "to_frame",
    "to_workbook",
]

# Imported on first use, so that `nnbsde --help` does not wait for torch.
_MODULES: dict[str, Sequence[str]] = {
    "experiments.catalogue": ("experiment",),
    "loading": ("load",),
    "convergence_study": ("convergence",),
    "errors": [name for name in __all__ if name.endswith(("Error", "Warning"))],
    "simulation.estimate": ("Estimate",),
    "evaluation.pricing": ("evaluate",),
    "finance.desk.backtest": ("backtest",),
    "finance.model.contract": ("Contract",),
    "finance.model.portfolio": ("Portfolio",),
    "finance.desk.finite_difference": ("finite_difference",),
    "finance.desk.hedging": ("hedge",),
    "finance.desk.ladder": ("ladder",),
    "finance.desk.one_more": ("one_more",),
    "report.records": ("to_frame", "to_workbook"),
    "finance.desk.reference": ("reference",),
    "finance.desk.replay.run": ("replay",),
    "finance.history.estimate": ("bands",),
    "finance.desk.reprice": ("reprice",),
    "finance.desk.risk": ("risk",),
    "finance.desk.scenarios": ("scenarios",),
    "finance.desk.sensitivities": ("sensitivities",),
    "finance.desk.solve_for": ("solve_for",),
    "problem.base": ("ControlProblem",),
    "problem.mixins": [name for name in __all__ if name.startswith("With")],
    "problem.controls": ("Box", "FiniteSet"),
    "regression.basis.base": ("Basis",),
    "evaluation.result": ("Result",),
    "evaluation.trace": ("Paths",),
    "runtime.executor": ("cluster",),
    "solution": ("Solution",),
    "solver": ("solve",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"nnbsde.{module}"), name)
    raise AttributeError(f"module 'nnbsde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
