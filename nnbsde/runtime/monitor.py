"""How a solve tells of its progress."""

from collections.abc import Sequence


class Monitor:
    """Hears of a solve's progress and ignores it. The command's monitor draws bars and curves."""

    def backward_step(
        self, index: int, n_steps: int, curve: Sequence[float], held_out: float
    ) -> None:
        """Date `index` is fitted, with these training losses and this held-out loss."""

    def forward_paths(self, done: int, planned: int) -> None:
        """The forward pass has priced `done` paths."""
