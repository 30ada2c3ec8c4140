"""What the search for a static hedge must know of a problem's instruments."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.base import ControlProblem
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.workers import Workers
from nnbsde.static_hedge.local_model import LocalModel, Proposal


class Instruments(ABC):
    """A quantity is what is bought, on either side, and is negative for a sale."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def holding(self, side: str, quantities: Sequence[float]) -> ControlProblem:
        """The problem whose value is that side's price, given these holdings and their cost."""

    @abstractmethod
    def local_model(
        self, policy: FeedbackPolicy, settings: Settings, workers: Workers
    ) -> LocalModel:
        """From one pass of the `policy` of a problem that `holding` made."""

    def exact_holdings(
        self,
        sign: float,
        unhedged: LocalModel,
        settings: Settings,
        progress: Callable[[float], None],
    ) -> Proposal | None:
        """The best holdings, if prices can be had with no regression. `progress` goes up to 1."""
        return None

    @abstractmethod
    def listed(self, quantities: Sequence[float]) -> list[dict[str, Any]]:
        """Each instrument's terms, with its `quantity` and its `cost`, as plain values."""


@singledispatch
def instruments_of(problem: Any) -> Instruments | None:
    return None
