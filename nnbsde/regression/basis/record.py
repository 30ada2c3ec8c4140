"""Stores a basis: a bundled one by its name and scales, a user's by tapes of its functions."""

import warnings
from typing import Any

from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.basis.paper_bases import BASES, BundledBasis
from nnbsde.runtime.tape import record, replay


class _TapedBasis(Basis):
    def __init__(self, tapes: dict[str, Any]) -> None:
        super().__init__()
        self.tapes = tapes

    def features(self, x: Tensor, a: Tensor) -> Tensor:
        features: Tensor = replay(self.tapes["features"], x, a)
        return features

    def amplitude(self, x: Tensor) -> Tensor | None:
        height: Tensor | None = replay(self.tapes["amplitude"], x)
        return height


def record_basis(basis: Basis, x: Tensor, a: Tensor) -> dict[str, Any]:
    if isinstance(basis, BundledBasis):
        return {"name": basis.name, "height": basis.height, **basis.state_dict()}
    if isinstance(basis, _TapedBasis):
        return basis.tapes
    tapes = {"features": record(basis.features, [x, a]), "amplitude": record(basis.amplitude, [x])}
    if None in tapes.values():
        warnings.warn(
            "the basis cannot be stored as tensor operations; "
            "open this solution with nnbsde.load(path, basis=...)",
            stacklevel=7,  # the line that called Solution.save
        )
    return tapes


def restore_basis(stored: dict[str, Any]) -> Basis:
    if "name" in stored:
        return BASES[stored["name"]](stored["centres"], stored["spreads"], stored["height"])
    if None in stored.values():
        raise InputError("this solution's basis could not be stored; pass it as load(basis=...)")
    return _TapedBasis(stored)
