"""The parts of the model that are set from the data, and not trained."""

from dataclasses import dataclass
from functools import cached_property
from inspect import get_annotations
from typing import ClassVar

import torch
from torch import Tensor

from nnbsde.kernels.constants import SMALLEST_POSITIVE
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.simulation.randomization import Region


class Part:
    """Holds a copy of each tensor that its class annotates, or None if that is not given.

    It is no `nn.Module`, whose hooks would outweigh those tensors. A book has 100,000 parts.
    """

    trained: ClassVar[tuple[str, ...]] = ()  # those that one step of Gauss-Newton moves together
    _names: ClassVar[list[str]]

    def __init_subclass__(cls) -> None:
        cls._names = [name for name in get_annotations(cls) if name != "trained"]

    def __init__(self, **tensors: Tensor) -> None:
        for name in self._names:
            setattr(self, name, tensors[name].clone() if name in tensors else None)

    def tensors(self) -> list[Tensor | None]:
        return [getattr(self, name) for name in self._names]

    def state(self) -> dict[str, Tensor]:
        named = zip(self._names, self.tensors(), strict=True)
        return {name: tensor for name, tensor in named if tensor is not None}

    @property
    def weights(self) -> list[Tensor]:
        return [getattr(self, name) for name in self.trained]


class InputScaling(Part):
    """u = (x - centre) / spread, with the logarithm of x where it is `positive`."""

    positive: Tensor
    centre: Tensor
    spread: Tensor

    @classmethod
    def over(cls, region: Region) -> "InputScaling":
        return cls(positive=region.positive, centre=region.centre, spread=region.spread)

    def __call__(self, x: Tensor) -> "Scaled":
        return Scaled(self, x)

    @cached_property
    def takes_logarithms(self) -> bool:
        return bool(self.positive.any())

    @cached_property
    def _takes_only_logarithms(self) -> bool:
        return bool(self.positive.all())

    def where_positive(self, there: Tensor, elsewhere: Tensor | float) -> Tensor:
        """Picks each column of (n, d)."""
        return there if self._takes_only_logarithms else there.where(self.positive, elsewhere)


@dataclass(frozen=True)
class Scaled:
    """States `x` (n, d) as the other parts see them. Each form is found once, when asked for."""

    scaling: InputScaling
    x: Tensor

    @cached_property
    def u(self) -> Tensor:
        """(d, n)."""
        scaling, x = self.scaling, self.x
        if scaling.takes_logarithms:
            x = scaling.where_positive(x.clamp_min(SMALLEST_POSITIVE).log_(), x)
        return (x - scaling.centre).div_(scaling.spread).T

    @cached_property
    def squares(self) -> Tensor:
        return self.u * self.u

    @cached_property
    def rates(self) -> tuple[Tensor, Tensor]:
        """du/dx and (d2u/dx2) / (du/dx), each (n, d), or (1, d) if no logarithm is taken."""
        scaling, rate = self.scaling, 1 / self.scaling.spread[None]
        if not scaling.takes_logarithms:
            return rate, torch.zeros_like(rate)
        inverse = self.x.clamp_min(SMALLEST_POSITIVE).reciprocal_()
        return rate * scaling.where_positive(inverse, 1.0), -scaling.where_positive(inverse, 0.0)

    def in_state(self, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Curvature]:
        """The derivatives in x, from a `slope` (d, n) and a `curvature` (n or 1, d, d) in u."""
        rate, turn = self.rates
        gradient, hessian = slope.T * rate, curvature * rate[..., None] * rate[:, None]
        if self.scaling.takes_logarithms:
            hessian.diagonal(dim1=1, dim2=2).addcmul_(gradient, turn)
        return gradient, Curvature(hessian.expand(len(gradient), -1, -1))


class Trend(Part):
    """What the MLP need not learn, and could not extrapolate. Either term may be absent."""

    linear: Tensor | None  # (d,): the slopes in x
    quadratic: Tensor | None  # (d + 1, d + 1): Q, in [u, 1]' Q [u, 1] / 2

    def __call__(self, states: Scaled) -> Tensor | float:
        linear = 0.0 if self.linear is None else states.x @ self.linear
        return linear if self.quadratic is None else linear + self._quadratic(states.u)[0]

    def added_to(self, jet: Jet | None, states: Scaled) -> Jet:
        """With no `jet` to add to, the trend must have a quadratic term."""
        if self.quadratic is not None:
            value, slope = self._quadratic(states.u)
            own = Jet(value, *states.in_state(slope, self.quadratic[None, :-1, :-1]))
            jet = own if jet is None else jet + own
        assert jet is not None
        if self.linear is None:
            return jet
        return Jet(jet.value + states.x @ self.linear, jet.gradient + self.linear, jet.curvature)

    def _quadratic(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The values (n,) and the slopes (d, n)."""
        assert self.quadratic is not None
        rates = torch.addmm(self.quadratic[:, -1:], self.quadratic[:, :-1], u)
        return ((rates[:-1] * u).sum(0) + rates[-1]) / 2, rates[:-1]


class OutputTransform(Part):
    """level + scale * sinh(y). It is linear over the bulk, and makes errors beyond it relative.

    With an asymptote for its level and a tiny scale it is an exponential, as utilities are.
    """

    level: Tensor
    scale: Tensor
    limits: Tensor  # (2,): the least and the most y, since sinh would blow an extrapolation up
    is_exponential: Tensor | None

    def __call__(self, y: Tensor) -> Tensor:
        return self.level + self.scale * y.clamp(*self.limits).sinh()

    def inverse(self, values: Tensor) -> Tensor:
        return torch.asinh((values - self.level) / self.scale)

    def rate(self, y: Tensor) -> Tensor:
        return self.scale * y.clamp(*self.limits).cosh()

    def jet(self, y: Tensor, slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The output's value (n,), slope (r, n) and curvature (n, r, r), from those of `y`.

        The `curvature` of y is (r, r, n), and is overwritten.
        """
        y = y.clamp(*self.limits)
        sinh, cosh = self.scale * y.sinh(), self.scale * y.cosh()
        curvature.mul_(cosh).addcmul_((slope * sinh)[:, None], slope)
        return self.level + sinh, slope * cosh, curvature.permute(2, 0, 1)
