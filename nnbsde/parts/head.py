"""The control that one part meets: the whole problem's best, with the others as they tend to be."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nnbsde.heads.objective import Hamiltonian, Objective
from nnbsde.parts.jets import JetSum
from nnbsde.problem.controls import ControlSet
from nnbsde.problem.structure import Part
from nnbsde.regression.interface import StepFit, Task
from nnbsde.runtime.streams import Stream

# A state is completed from the nearest of so many of the whole problem's for each of its own
# coordinates, up to three. Each block of states draws its own, so that none serves a whole patch.
_CANDIDATES, _BLOCK = 40, 64


@dataclass(frozen=True)
class SharedHead:
    """A head for one step of a `part`."""

    part: Part
    whole: Task
    n_shared: int
    others: Sequence[tuple[Part, StepFit]]
    states: Tensor  # (m, d): typical ones of the whole problem
    stream: Stream

    def __call__(self, objective: Objective, controls: ControlSet) -> Tensor:
        assert isinstance(objective, Hamiltonian)
        task, t = self.whole, objective.t
        if not len(controls.free):
            return controls.low.to(objective.x).expand(len(objective.x), -1)
        x = self._completed(objective.x)
        total = JetSum(x, self.n_shared).add_fits(self.others).add_jet(self.part, objective.jet)
        best = task.best_controls(Hamiltonian(task.problem, task.sign, t, x, total.total()), t)
        return best[:, self.part.controls]

    def _completed(self, own: Tensor) -> Tensor:
        """Whole states (n, d) that have the part's `own` (n, its d)."""
        part, states = self.part, self.states
        if part.weight is not None and (alive := states[:, part.weight] > 0).any():
            states = states[alive]
        known, n_blocks = states[:, part.states], -(-len(own) // _BLOCK)
        centre, spread = known.mean(0), known.std(0, correction=0)
        scale = torch.where(spread > 0, 1 / spread, 0.0)
        count = _CANDIDATES * min(own.shape[1], 3)
        rows = self.stream.integers(len(states), n_blocks * count).view(n_blocks, -1)
        candidates = ((known - centre) * scale)[rows]
        wanted = own.new_zeros(n_blocks * _BLOCK, own.shape[1])
        wanted[: len(own)] = (own - centre) * scale
        squares = candidates.square().sum(2)[:, None]
        distances = squares.baddbmm(wanted.view(n_blocks, _BLOCK, -1), candidates.mT, alpha=-2)
        x = states[rows.gather(1, distances.min(2).indices).flatten()[: len(own)]]
        x[:, part.states] = own
        return x
