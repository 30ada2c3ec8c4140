"""The solution file."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from nnbsde.errors import InputError, StorageError
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.result import Result
from nnbsde.heads.generic import named_head
from nnbsde.problem.base import ControlProblem, sign_of
from nnbsde.problem.check import Dimensions, check_problem
from nnbsde.regression.backward import Regressor, Task
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.basis.paper_bases import BASES
from nnbsde.regression.basis.regressor import BasisFit, BasisRegressor
from nnbsde.regression.network.regressor import NetworkRegressor
from nnbsde.regression.truncation import Truncation
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.tape import record, replay
from nnbsde.runtime.workers import Workers
from nnbsde.storage.files import read_record, write_record
from nnbsde.storage.problem_record import Rebuild, record_problem, restore_problem


@dataclass(frozen=True)
class SolutionRecord:
    """Everything that a solution consists of."""

    policy: FeedbackPolicy
    head: str
    settings: Settings
    result: Result
    low: Tensor  # (dates, d): the range of the training paths
    high: Tensor
    n_noises: int
    samples: tuple[Tensor, ...]  # typical states (n, d) and controls (n, k)
    can_simulate: bool = True
    stored_problem: dict[str, Any] | None = None  # kept from a load, to save it again as it was


def write_solution(solution: SolutionRecord, path: Path) -> None:
    policy, (x, a) = solution.policy, (part[:256].clone() for part in solution.samples)
    first = policy.fits[0]
    contents = {
        "problem": solution.stored_problem
        or record_problem(policy.task.problem, policy.times, x, a, solution.n_noises),
        "basis": _record_basis(first.basis, x, a) if isinstance(first, BasisFit) else None,
        "times": list(policy.times),
        "fits": [fit.state() for fit in policy.fits],
        "head": solution.head,
        "truncation": asdict(policy.task.truncation),
        "settings": asdict(solution.settings),
        "result": asdict(solution.result),
        "low": solution.low,
        "high": solution.high,
        "n_noises": solution.n_noises,
        "samples": (x, a),
    }
    write_record(path, "solution", contents)


def read_solution(
    path: Path, rebuild: Rebuild, problem: ControlProblem | None, basis: Basis | None, device: str
) -> SolutionRecord:
    stored = read_record(path, "solution", device)
    try:
        s, result = (
            Settings.from_preset("default", **stored["settings"]),
            Result(**stored["result"]),
        )
        given = problem is not None
        if problem is None:
            problem = restore_problem(stored["problem"], stored["times"], rebuild)
        else:
            _require_match(problem, stored)
        regressor: Regressor = NetworkRegressor(
            s.width, s.n_pairs, s.first_iterations, s.iterations
        )
        if stored["basis"] is not None:
            basis = basis or _restore_basis(stored["basis"])
            regressor = BasisRegressor(basis, s.first_iterations, s.iterations)
        head = named_head(stored["head"], problem)
        task = Task(problem, sign_of(result.side), head, Truncation(**stored["truncation"]))
        fits = [regressor.restore(task, state) for state in stored["fits"]]
        return SolutionRecord(
            FeedbackPolicy(task, stored["times"], fits),
            stored["head"],
            s,
            result,
            stored["low"],
            stored["high"],
            stored["n_noises"],
            stored["samples"],
            can_simulate=given or stored["problem"]["complete"],
            stored_problem=None if given else stored["problem"],
        )
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise StorageError(f"{path} is damaged: {type(error).__name__} {error}") from None


def _require_match(problem: ControlProblem, stored: dict[str, Any]) -> None:
    x, a = stored["samples"]
    expected = Dimensions(x.shape[1], a.shape[1], stored["n_noises"])
    found = check_problem(problem, Workers(0, x.dtype, x.device))
    if found != expected or problem.horizon != stored["times"][-1]:
        raise InputError(
            f"problem does not match the solution, which has horizon {stored['times'][-1]:g} "
            f"and {expected}"
        )


class _TapedBasis(Basis):
    def __init__(self, tapes: dict[str, Any]) -> None:
        super().__init__()
        self.tapes = tapes

    def features(self, x: Tensor, a: Tensor) -> Tensor:
        features: Tensor = replay(self.tapes["features"], x, a)
        return features

    def amplitude(self, x: Tensor) -> Tensor | None:
        height: Tensor | None = replay(self.tapes["amplitude"], x)
        return height

    def description(self) -> dict[str, Any]:
        return self.tapes


def _record_basis(basis: Basis, x: Tensor, a: Tensor) -> dict[str, Any]:
    return basis.description() or {
        "features": record(basis.features, [x, a]),
        "amplitude": record(basis.amplitude, [x]),
    }


def _restore_basis(stored: dict[str, Any]) -> Basis:
    if "name" in stored:
        return BASES[stored["name"]](stored["centres"], stored["spreads"], stored["height"])
    if None in stored.values():
        raise InputError("this solution's basis could not be stored; pass it as load(basis=...)")
    return _TapedBasis(stored)
