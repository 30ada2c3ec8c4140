"""How a solve tells of its progress."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from nnbsde.diagnostics import Diagnostic, Note, among

_MANY_GROUPS = 10  # fewer take little longer than one large solve


class Monitor:
    """Hears of a solve's progress and ignores it. The command's monitor draws bars and curves."""

    def chose(self, remarks: Sequence[Diagnostic]) -> None:
        """The solver is chosen, with these remarks, which the result will repeat."""

    def groups_solved(self, done: int, planned: int, next_label: str) -> None:
        """A problem is solved group by group. What follows is of the next group, if any is left."""

    def jobs_done(self, what: str, done: int, planned: int) -> None:
        """Of other independent jobs, such as the trades' own prices."""

    def hedge_searched(self, share: float) -> None:
        """The search for a static hedge has done this share of the most work that it may take.

        It follows the unhedged solve, and begins with 0.
        """

    def parameter_tried(self, name: str, value: str, price: float) -> None:
        """In the search for a target price, a solve has given `price`."""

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
    """For a call from Python, which says nothing unless its work takes minutes."""

    def chose(self, remarks: Sequence[Diagnostic]) -> None:
        for note in among(remarks, Note):  # no fault, so it is logged, at a level that Python shows
            logging.getLogger("nnbsde").warning(str(note))

    def groups_solved(self, done: int, planned: int, next_label: str) -> None:
        if planned >= _MANY_GROUPS:
            logging.getLogger("nnbsde").warning(groups_line(done, planned))

    def round_ended(self, number: int, width: float, sequel: str) -> None:
        logging.getLogger("nnbsde").warning(round_line(number, width, sequel))  # shown by default


_CURRENT = ContextVar[Monitor]("monitor")


def current_monitor() -> Monitor:
    return _CURRENT.get(LoggingMonitor())


@contextmanager
def reporting_to(monitor: Monitor) -> Iterator[None]:
    """Solves within the block tell `monitor`. So `solve` needs no public argument for it."""
    token = _CURRENT.set(monitor)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def pilot_figures(earned: float, best: float) -> dict[str, float]:
    return {"pilot/policy_value": earned, "pilot/best_value": best}


def loss_figures(curve: Sequence[float], held_out: float) -> dict[str, float]:
    return {"regression/train_loss": curve[-1], "regression/held_out_loss": held_out}


def groups_line(done: int, planned: int) -> str:
    return f"{done} of {planned} groups solved"


def round_line(number: int, width: float, sequel: str) -> str:
    return f"round {number}: the bracket's width is {100 * width:.3g}% of the value; {sequel}"
