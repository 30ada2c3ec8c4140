"""Everything that decides the result of one solve, checked before any work starts."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from nnbsde.problem.base import ControlProblem, sign_of
from nnbsde.problem.check import Dimensions
from nnbsde.runtime.memory import MemoryBudget
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.workers import Workers


class Remarks(NamedTuple):
    """What was found before solving, for the result to keep."""

    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Plan:
    """One side of one problem, and the means that solving it may use."""

    problem: ControlProblem
    side: str
    size: Dimensions
    settings: Settings
    workers: Workers
    memory: MemoryBudget
    remarks: Remarks

    def __post_init__(self) -> None:
        sign_of(self.side)  # refuses an unknown side

    @property
    def sign(self) -> float:
        return sign_of(self.side)

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with the one that it continues, the problem aside."""
        named = {f"solver.{key}": value for key, value in asdict(self.settings).items()}
        return named | {
            "side": self.side,
            "seed": self.workers.seed,
            "precision": 8 * self.workers.dtype.itemsize,
            "processes": self.workers.size,
        }
