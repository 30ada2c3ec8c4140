"""Regression bases: Q(x, a) as a linear index of features, or as a sigmoid of one."""

import torch
from torch import Tensor, nn

from nnbsde.errors import InputError
from nnbsde.problem.calls import Call
from nnbsde.problem.independence import require_separate_rows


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


def check_basis(basis: Basis, x: Tensor, a: Tensor) -> None:
    if not isinstance(basis, Basis):
        raise InputError(f"basis must be a name or an instance of nnbsde.Basis, not {basis!r}")
    features, height = basis.features(x, a), basis.amplitude(x)
    if not isinstance(features, Tensor) or features.dim() != 2 or len(features) != len(x):
        got = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise InputError(f"features returned {got}; expected shape ({len(x)}, p)")
    if height is not None and getattr(height, "shape", None) != (len(x),):
        raise InputError(f"amplitude must return None or a tensor of shape ({len(x)},)")
    require_separate_rows("features", Call(basis.features, (x, a)))
    require_separate_rows("amplitude", Call(basis.amplitude, (x,)))
