"""What a control head maximises when the fit is a basis."""

from torch import Tensor

from nnbsde.heads.objective import Objective
from nnbsde.heads.selection import probe_dates
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.basis.paper_bases import BundledBasis
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.randomization import TrainingPaths


class BasisIndex(Objective):
    """The sigmoid is increasing, so the control that maximises the index maximises Q."""

    def __init__(self, basis: Basis, coefficients: Tensor, sign: float, x: Tensor) -> None:
        self.basis, self.coefficients, self.x = basis, sign * coefficients, x

    def __call__(self, a: Tensor) -> Tensor:
        return self.basis.features(self.x, a) @ self.coefficients

    def parabolas(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor | None]:
        closed_form = None
        if isinstance(self.basis, BundledBasis):
            closed_form = self.basis.index_parabolas(self.x, self.coefficients)
        return closed_form or super().parabolas(low, high)


def probe_indices(basis: Basis, paths: TrainingPaths) -> list[Objective]:
    """The basis's index with random coefficients, on which the heads are tried out."""
    stream = paths.workers.stream(Purpose.PROBE, 1)
    probes: list[Objective] = []
    for _, x, a in probe_dates(paths):
        sizes = basis.features(x, a).abs().amax(0).clamp_min(1e-12)
        probes.append(BasisIndex(basis, stream.normal(len(sizes)) / sizes, 1.0, x))
    return probes
