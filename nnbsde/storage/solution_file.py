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
from nnbsde.regression.backward import Learned
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.choice import regressor_for
from nnbsde.regression.interface import Task
from nnbsde.regression.truncation import Truncation
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.tape import TAPE_PATHS
from nnbsde.runtime.workers import Workers
from nnbsde.storage.files import read_record, write_record
from nnbsde.storage.problem_record import Rebuild, record_problem, restore_problem

_STORED_SAMPLES = 2 * TAPE_PATHS  # one block to record a user's functions on, and one to test them


@dataclass(frozen=True)
class SolutionRecord:
    """Everything that a solution consists of."""

    policy: FeedbackPolicy
    settings: Settings
    result: Result
    low: Tensor  # (dates, d): the range of the training paths
    high: Tensor
    n_noises: int
    samples: tuple[Tensor, ...]  # typical states (n, d) and controls (n, k)
    can_simulate: bool = True
    stored_problem: dict[str, Any] | None = None  # kept from a load, to save it again as it was

    def workers(self, seed: int = 0) -> Workers:
        """One process, with the solution's precision and device."""
        return Workers(seed, self.low.dtype, self.low.device)


def write_solution(solution: SolutionRecord, path: Path) -> None:
    write_record(path, "solution", stored_form(solution))


def stored_form(solution: SolutionRecord) -> dict[str, Any]:
    """The solution as tensors and plain values."""
    policy, (x, a) = solution.policy, (part[:_STORED_SAMPLES].clone() for part in solution.samples)
    return {
        "problem": solution.stored_problem
        or record_problem(policy.task.problem, policy.times, x, a, solution.n_noises),
        "basis": policy.regressor.record(x, a),  # format 1's name for any regressor's own part
        "times": list(policy.times),
        "fits": [fit.state() for fit in policy.fits],
        "head": policy.task.head_name,
        "truncation": asdict(policy.task.truncation),
        "settings": asdict(solution.settings),
        "result": asdict(solution.result),
        "low": solution.low,
        "high": solution.high,
        "n_noises": solution.n_noises,
        "samples": (x, a),
    }


def read_solution(
    path: Path, rebuild: Rebuild, problem: ControlProblem | None, basis: Basis | None, device: str
) -> SolutionRecord:
    """`problem` and `basis`, if given, stand in for the stored ones."""
    stored = read_record(path, "solution", device)
    try:
        settings = Settings.from_preset("default", **stored["settings"])
        result, given = Result(**stored["result"]), problem is not None
        if problem is None:
            problem = restore_problem(stored["problem"], stored["times"], rebuild)
        else:
            _require_match(problem, stored)
        regressor = regressor_for(settings, basis).reopened(stored["basis"])
        head, truncation = named_head(stored["head"], problem), Truncation(**stored["truncation"])
        task = Task(problem, sign_of(result.side), stored["head"], head, truncation)
        fits = [regressor.restore(task, state) for state in stored["fits"]]
        return SolutionRecord(
            FeedbackPolicy(Learned(task, regressor, stored["times"], fits)),
            settings,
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
