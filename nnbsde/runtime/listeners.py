"""What a solve from Python tells its caller: bars, curves, a Fabric's loggers and a callback."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from nnbsde.errors import InputError
from nnbsde.runtime.monitor import Monitor, current_monitor, loss_figures, pilot_figures
from nnbsde.runtime.workers import Workers


class Progress(NamedTuple):
    """`stage` is "pilot", "backward", "forward" or "dual". `figures` are named as their curves."""

    stage: str
    done: int
    planned: int
    figures: dict[str, float]


class _Calling(Monitor):
    def __init__(self, callback: Callable[[Progress], object]) -> None:
        self._callback, self._pilots = callback, 0

    def pilot_started(self, number: int, planned: int) -> None:
        self._pilots = planned

    def pilot_ended(self, number: int, earned: float, best: float) -> None:
        self._callback(Progress("pilot", number, self._pilots, pilot_figures(earned, best)))

    def backward_step(
        self, index: int, n_steps: int, curve: Sequence[float], held_out: float
    ) -> None:
        figures = loss_figures(curve, held_out)
        self._callback(Progress("backward", n_steps - index, n_steps, figures))

    def forward_paths(self, done: int, planned: int) -> None:
        self._callback(Progress("forward", done, planned, {}))

    def dual_passes(self, done: int, planned: int) -> None:
        self._callback(Progress("dual", done, planned, {}))


class _Several(Monitor):
    def __init__(self, monitors: Sequence[Monitor]) -> None:
        def to_all(name: str) -> Callable[..., object]:
            return lambda *told: [getattr(each, name)(*told) for each in monitors]

        vars(self).update({name: to_all(name) for name in vars(Monitor) if name[0] != "_"})


@contextmanager
def listening(
    side: str,
    workers: Workers,
    progress: bool,
    log_dir: str | PathLike[str] | None,
    callback: Callable[[Progress], object] | None,
) -> Iterator[Monitor]:
    """Of several processes, each calls back, and only the first draws and writes."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one argument, not {callback!r}")
    monitors = [current_monitor(), *([_Calling(callback)] if callback else [])]
    fabric: Any = workers.fabric
    if fabric is not None and fabric.loggers:
        monitors.append(_Calling(lambda p: p.figures and fabric.log_dict(p.figures, p.done)))
    with ExitStack() as stack:
        if workers.rank == 0 and (progress or log_dir is not None):
            from nnbsde.runtime.display import Display  # TensorBoard takes a while to import

            folder = None if log_dir is None else Path(log_dir).expanduser() / side
            monitors.append(stack.enter_context(closing(Display(side, folder, 0, progress))))
        yield _Several(monitors) if monitors[1:] else monitors[0]
