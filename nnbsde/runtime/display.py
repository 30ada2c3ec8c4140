"""Progress bars on a terminal, plain lines elsewhere, and TensorBoard curves."""

import contextlib
import io
import math
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from tqdm import tqdm

from nnbsde.errors import StorageError
from nnbsde.runtime.monitor import Monitor, groups_line, loss_figures, pilot_figures, round_line

_ERASE_FROM_THIS_LINE_DOWN = "\r\x1b[J"


def erase_bars() -> None:
    """Clear up after bars that other processes drew, and may have been stopped in the middle of."""
    if sys.stderr.isatty():
        print(_ERASE_FROM_THIS_LINE_DOWN, end="", file=sys.stderr, flush=True)


class Display(Monitor):
    """Events are written in the calling thread. TensorBoard's own writer has a background
    thread, in which a full disk would be a traceback or a hang."""

    def __init__(
        self, side: str, event_folder: Path | None, line: int, is_shown: bool = True
    ) -> None:
        """`line` says how far below the cursor to draw, so that two sides' bars keep apart."""
        self._line, self._is_shown = line, is_shown
        self.side = side
        self._events = event_folder and event_folder / "events.out.tfevents.0.nnbsde"
        self._bar: Any = None
        self._stage = ""
        self._started = False
        self._prefix = ""  # keeps each later round's curves apart
        self._group = ""  # the label of the group in hand, whose stages share the groups' bar
        self._group_prefix = ""
        self._hedge_prefix = ""  # for all that follows the unhedged solve

    def groups_solved(self, done: int, planned: int, next_label: str) -> None:
        if not self._group:
            self._open("groups", f"{self.side}: groups", planned, "group")
        self._group, self._group_prefix, self._prefix = next_label, f"group_{done + 1}/", ""
        self._bar.set_postfix_str(next_label, refresh=False)
        self._bar.update(done - self._bar.n)
        self._say_without_bar(f"{self.side}: {groups_line(done, planned)}")

    def jobs_done(self, what: str, done: int, planned: int) -> None:
        if what != self._stage:
            self._open(what, f"{self.side}: {what}", planned, "job")
        self._bar.update(done - self._bar.n)
        self._say_without_bar(f"{self.side}: {done} of {planned} {what}")

    def hedge_searched(self, share: float) -> None:
        if share == 0:
            self._open("hedge", f"{self.side}: choosing options", 100, "%")
            self._say_without_bar(f"{self.side}: choosing options")
            self._hedge_prefix, self._group_prefix = "hedged/", ""
        self._bar.update(round(100 * share) - self._bar.n)

    def parameter_tried(self, name: str, value: str, price: float) -> None:
        self._say(f"{self.side}: {name} {value} gives about {price:.5g}")

    def pilot_started(self, number: int, planned: int) -> None:
        self._show("pilot", number - 1, planned, "round")

    def pilot_ended(self, number: int, earned: float, best: float) -> None:
        figures = pilot_figures(earned, best)
        self._write(
            [(self._prefix + tag, number, v) for tag, v in figures.items() if math.isfinite(v)]
        )
        outcome = f"earns {earned:.6g}" if math.isfinite(earned) else "failed"
        outcome += ", kept" if earned == best and math.isfinite(earned) else ", dropped"
        self._bar.set_postfix_str(f"round {number} {outcome}", refresh=False)
        self._show("pilot", number, self._bar.total, "round")
        self._say_without_bar(f"{self.side}: pilot round {number} {outcome}")

    def backward_step(
        self, index: int, n_steps: int, curve: Sequence[float], held_out: float
    ) -> None:
        done = n_steps - index
        points = [
            *((tag, done, value) for tag, value in loss_figures(curve, held_out).items()),
            *((f"training_curve/date_{index:04}", *point) for point in enumerate(curve)),
        ]
        self._write([(self._prefix + tag, step, value) for tag, step, value in points])
        self._show("backward", done, n_steps, "step")

    def forward_paths(self, done: int, planned: int) -> None:
        self._show("forward", done, planned, "path")

    def dual_passes(self, done: int, planned: int) -> None:
        self._show("dual", done, planned, "pass")

    def round_ended(self, number: int, width: float, sequel: str) -> None:
        self._write([("bracket/relative_width", number, width)])
        self._prefix, self._stage = f"round_{number + 1}/", ""
        if not self._group:
            self.close()
        heading = ", ".join(filter(None, [self.side, self._group]))
        self._say(f"{heading}: {round_line(number, width, sequel)}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _show(self, stage: str, done: int, total: int, unit: str) -> None:
        if self._group:
            self._bar.set_postfix_str(f"{self._group}: {stage} {done}/{total}", refresh=False)
            self._bar.update(0)
            return
        if stage != self._stage:
            self._open(stage, f"{self.side}: {stage} pass", total, unit)
            self._say_without_bar(f"{self.side}: {stage} pass")
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def _open(self, stage: str, label: str, total: int, unit: str) -> None:
        self.close()
        self._stage = stage
        self._bar = tqdm(
            desc=label,
            total=total,
            unit=unit,
            leave=False,
            disable=None if self._is_shown else True,
            position=self._line,
            miniters=0,
            smoothing=0,  # a recent rate would count only the time since a group's last redraw
        )

    def _say(self, line: str) -> None:
        if self._is_shown:
            with contextlib.suppress(OSError):
                tqdm.write(line, file=sys.stderr)

    def _say_without_bar(self, line: str) -> None:
        if self._is_shown and self._bar.disable:
            with contextlib.suppress(OSError):
                print(line + "\n", end="", file=sys.stderr, flush=True)  # one write

    def _write(self, points: list[tuple[str, int, float]]) -> None:
        if self._events is None:
            return
        buffer = io.BytesIO()
        records, now = RecordWriter(buffer), time.time()
        if not self._started:
            records.write(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
        prefix = self._hedge_prefix + self._group_prefix
        for tag, step, value in points:
            summary = Summary(value=[Summary.Value(tag=prefix + tag, simple_value=value)])
            records.write(Event(wall_time=now, step=step, summary=summary).SerializeToString())
        try:
            self._events.parent.mkdir(parents=True, exist_ok=True)
            # A resumed run reports its restored steps again, so it starts the file afresh.
            with self._events.open("ab" if self._started else "wb") as file:
                file.write(buffer.getvalue())
        except OSError as error:
            raise StorageError(
                f"cannot write {self._events}: {error.strerror}; free some space"
            ) from None
        self._started = True
