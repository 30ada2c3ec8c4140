"""How a solve tells of its progress."""

import logging
from collections.abc import Sequence


class Monitor:
    """Hears of a solve's progress and ignores it. The command's monitor draws bars and curves."""

    def pilot_started(self, number: int, planned: int) -> None:
        """A rough solve begins, in search of where the training paths should go."""

    def pilot_ended(self, number: int, earned: float, best: float) -> None:
        """Its policy `earned` this, or an infinity if it failed. The `best` so far is kept."""

    def backward_step(
        self, index: int, n_steps: int, curve: Sequence[float], held_out: float
    ) -> None:
        """Date `index` is fitted, with these training losses and this held-out loss."""

    def forward_paths(self, done: int, planned: int) -> None:
        """The forward pass has priced `done` paths."""

    def dual_passes(self, done: int, planned: int) -> None:
        """The bracket's dual has made `done` passes over its paths."""

    def round_ended(self, number: int, width: float, sequel: str) -> None:
        """Under a tolerance, a round has left a bracket of this `width`, relative to the value."""


class LoggingMonitor(Monitor):
    """For a call from Python, which says nothing unless it refines. That can take minutes."""

    def round_ended(self, number: int, width: float, sequel: str) -> None:
        logging.getLogger("nnbsde").warning(round_line(number, width, sequel))  # shown by default


def round_line(number: int, width: float, sequel: str) -> str:
    return f"round {number}: the bracket's width is {100 * width:.3g}% of the value; {sequel}"
