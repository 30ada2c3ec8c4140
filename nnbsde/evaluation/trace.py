"""Whole paths under a policy, where the forward pass keeps only their rewards."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nnbsde.evaluation.forward import ForwardPass
from nnbsde.problem.check import start_states
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers


@dataclass(frozen=True)
class Paths:
    """n paths on m dates. A path that has ended keeps its last state, and its controls are NaN."""

    times: Tensor  # (m,)
    states: Tensor  # (n, m, d)
    controls: Tensor  # (n, m - 1, k), each in force from its date on
    is_alive: Tensor  # (n, m): false once a path has stopped, or has surely been absorbed
    rewards: Tensor  # (n,): each path's whole discounted reward


class Recorder:
    """Observes a forward pass, and keeps its first chunk of paths on the dates `shown`."""

    def __init__(self, shown: Collection[float]) -> None:
        self._shown, self._paths = set(shown), list[Paths]()
        self._times: list[float] = []
        self._states: list[Tensor] = []
        self._controls: list[Tensor] = []
        self._alive: list[Tensor] = []

    @property
    def paths(self) -> Paths:
        return self._paths[0]

    def __call__(
        self, t: float, x: Tensor, a: Tensor | None, weight: Tensor, total: Tensor
    ) -> None:
        if self._paths or t not in self._shown:
            return
        states, alive = self._states, self._alive
        states.append(torch.where(alive[-1][:, None], x, states[-1]) if alive else x)
        alive.append(weight > 0)
        self._times.append(t)
        if a is not None:
            self._controls.append(a.where(alive[-1][:, None], torch.nan))
            return
        seen, chosen, lived = (torch.stack(part, 1) for part in (states, self._controls, alive))
        self._paths.append(Paths(x.new_tensor(self._times), seen, chosen, lived, total.to(x)))


def trace(
    forward: ForwardPass, n_paths: int, workers: Workers, purpose: Purpose, shown: Collection[float]
) -> Paths:
    """`n_paths` of this process, seen on the dates `shown`, which include the horizon."""
    recorder, x = Recorder(shown), start_states(forward.problem, n_paths, workers)
    replace(forward, observe=recorder).rewards(x, workers.stream(purpose))
    return recorder.paths
