"""One side of one problem, and the means that solving it may use."""

from dataclasses import asdict, dataclass, field
from typing import Any

from torch import Tensor

from nnbsde.problem.base import ControlProblem, sign_of
from nnbsde.problem.check import Dimensions, start_states
from nnbsde.problem.time_scales import TimeScales
from nnbsde.runtime.memory import MemoryBudget
from nnbsde.runtime.monitor import Monitor
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.workers import Workers


@dataclass(frozen=True)
class Plan:
    problem: ControlProblem
    side: str
    size: Dimensions
    settings: Settings
    workers: Workers
    memory: MemoryBudget
    monitor: Monitor
    time_scales: TimeScales = field(default_factory=TimeScales, kw_only=True)
    # Errors are judged against at least this, where the problem is what is left of a larger one.
    least_at_risk: float = field(default=0.0, kw_only=True)
    dual_stride: int = field(default=1, kw_only=True)  # the dual keeps one date in so many

    def __post_init__(self) -> None:
        sign_of(self.side)  # refuses an unknown side

    @property
    def sign(self) -> float:
        return sign_of(self.side)

    def start(self, n: int) -> Tensor:
        """The initial state repeated, (n, d)."""
        return start_states(self.problem, n, self.workers)

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with the one that it continues, the problem aside."""
        named = {f"solver.{key}": value for key, value in asdict(self.settings).items()}
        return named | {
            "side": self.side,
            "seed": self.workers.seed,
            "precision": 8 * self.workers.dtype.itemsize,
            "processes": self.workers.size,
        }
