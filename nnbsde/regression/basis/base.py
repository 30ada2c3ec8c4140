"""Regression bases: Q(x, a) as a linear index of features, or as a sigmoid of one."""

from typing import Any

import torch
from torch import Tensor, nn

from nnbsde.errors import InputError
from nnbsde.heads.objective import Objective


class Basis(nn.Module):
    """Q(x, a) = coefficients . features(x, a). Subclass it and write `features`.

    Write `amplitude` too for Q(x, a) = amplitude(x) * sigmoid(coefficients . features(x, a)).
    The solver keeps one vector of coefficients for each date.
    """

    def features(self, x: Tensor, a: Tensor) -> Tensor:
        """(n, p), from states (n, d) and controls (n, k). Keep them of order one."""
        raise InputError(f"{type(self).__name__} must define features(x, a)")

    def amplitude(self, x: Tensor) -> Tensor | None:
        """The sigmoid's positive height (n,); None for a linear basis."""
        return None

    def forward(self, x: Tensor, a: Tensor, coefficients: Tensor) -> Tensor:
        """Q (n,), for `coefficients` (p,)."""
        index, height = self.features(x, a) @ coefficients, self.amplitude(x)
        return index if height is None else height * torch.sigmoid(index)

    # The methods below let the bundled bases go faster and be stored by name.

    def index_parabolas(
        self, x: Tensor, coefficients: Tensor
    ) -> tuple[Tensor, Tensor | None] | None:
        """`Objective.parabolas` of the index in closed form, or None."""
        return None

    def description(self) -> dict[str, Any] | None:
        return None


class BasisIndex(Objective):
    """The sigmoid is increasing, so the control that maximises the index maximises Q."""

    def __init__(self, basis: Basis, coefficients: Tensor, sign: float, x: Tensor) -> None:
        self.basis, self.coefficients, self.x = basis, sign * coefficients, x

    def __call__(self, a: Tensor) -> Tensor:
        return self.basis.features(self.x, a) @ self.coefficients

    def parabolas(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.basis.index_parabolas(self.x, self.coefficients) or super().parabolas(low, high)
