"""The paper's bases. Inputs are centred and scaled, which leaves each basis's span unchanged."""

from itertools import combinations_with_replacement

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.regression.basis.base import Basis
from nnbsde.runtime.workers import Workers
from nnbsde.spelling import unknown

MOST_FEATURES = 500  # each of the scheme's millions of paths holds a row of them


class BundledBasis(Basis):
    """Features are built as rows (p, n) and returned transposed, which keeps them contiguous."""

    name: str
    n_states: int | None = None
    centres: Tensor
    spreads: Tensor

    def __init__(self, centres: Tensor, spreads: Tensor, height: float | None = None) -> None:
        super().__init__()
        self.height = height
        self.register_buffer("centres", centres)
        self.register_buffer("spreads", spreads)

    @staticmethod
    def observed(x: Tensor) -> Tensor:
        """The rows (m, n) of which the basis is a function."""
        return x.T

    def scaled(self, x: Tensor, a: Tensor | None = None) -> Tensor:
        """The observed rows, followed by the controls' if given."""
        rows = self.observed(x)
        rows = torch.cat([rows] if a is None else [rows, a.T]).contiguous()
        return (rows - self.centres[: len(rows), None]) / self.spreads[: len(rows), None]

    def amplitude(self, x: Tensor) -> Tensor | None:
        return None if self.height is None else x.new_full((1,), self.height).expand(len(x))

    def index_parabolas(
        self, x: Tensor, coefficients: Tensor
    ) -> tuple[Tensor, Tensor | None] | None:
        """`Objective.parabolas` of the linear index in closed form, or None if there is none."""
        return None


class PolynomialBasis(BundledBasis):
    """Every monomial of degree at most two in (x, a): the linear-quadratic problem's basis."""

    name = "polynomial"

    def features(self, x: Tensor, a: Tensor) -> Tensor:
        rows = [torch.ones_like(x[:, 0]), *self.scaled(x, a)]
        if len(rows) * (len(rows) + 1) // 2 > MOST_FEATURES:
            raise InputError(
                f"the polynomial basis would need over {MOST_FEATURES} features here; "
                "use solver=default"
            )
        return torch.stack([u * v for u, v in combinations_with_replacement(rows, 2)]).T

    def index_parabolas(self, x: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor] | None:
        if len(coefficients) != 6:  # one state and one control: 1, x, a, x^2, xa, a^2
            return None
        centre, spread = self.centres[1], self.spreads[1]
        curvature = 2 * coefficients[5] / spread**2
        slope = (coefficients[2] + coefficients[4] * self.scaled(x).T) / spread - curvature * centre
        return slope, curvature.expand_as(slope)


class BangBangBasis(BundledBasis):
    """Terms in the state, and each control times the first `n_shared` of them."""

    n_shared: int | None = None

    def terms(self, scaled: Tensor) -> Tensor:
        """1, u and u^2 for each observed row, (terms, n)."""
        return torch.cat([torch.ones_like(scaled[:1]), scaled, scaled * scaled])

    def features(self, x: Tensor, a: Tensor) -> Tensor:
        rows = self.scaled(x, a)
        terms = self.terms(rows[: -a.shape[1]])
        products = rows[-a.shape[1] :, None] * terms[: self.n_shared]
        return torch.cat([terms, products.flatten(0, 1)]).T

    def index_parabolas(self, x: Tensor, coefficients: Tensor) -> tuple[Tensor, None]:
        terms = self.terms(scaled := self.scaled(x))
        shared = terms[: self.n_shared]
        slopes = coefficients[len(terms) :].view(-1, len(shared)) @ shared
        return (slopes / self.spreads[len(scaled) :, None]).T, None


class SpotSigmoidBasis(BangBangBasis):
    """height * S((1, s, s^2) x (1, sigma)): the call spread's and the digital's."""

    name, n_states = "spot_sigmoid", 1


class CorrelationSigmoidBasis(BangBangBasis):
    """height * S((1, s1, s2) x (1, rho)). Volatilities that are fixed give features of zero."""

    name, n_states = "correlation_sigmoid", 2

    def terms(self, scaled: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(scaled[:1]), scaled])


class OutperformerBasis(BangBangBasis):
    """Linear in (1, s1, s2, s1^2, s2^2) x (1, sigma1, sigma2) and s1 s2."""

    name, n_states, n_shared = "outperformer", 2, 5

    def terms(self, scaled: Tensor) -> Tensor:
        return torch.cat([super().terms(scaled), scaled[:1] * scaled[1:]])


class RatioSigmoidBasis(BangBangBasis):
    """height * s1 * S((1, r, r^2) x (1, each control)), r = s2 / s1: for outperformer spreads."""

    name, n_states = "ratio_sigmoid", 2

    @staticmethod
    def observed(x: Tensor) -> Tensor:
        return (x[:, 1] / x[:, 0])[None]

    def amplitude(self, x: Tensor) -> Tensor | None:
        return None if self.height is None else self.height * x[:, 0]


class HatBasis(BangBangBasis):
    """Piecewise linear functions of one state, times (1, each control). Not in the paper."""

    name, n_states = "hats", 1

    def terms(self, scaled: Tensor) -> Tensor:
        knots = torch.linspace(-3, 3, 25, dtype=scaled.dtype, device=scaled.device)[:, None]
        hats = (1 - (scaled.clamp(-3, 3) - knots).abs() * 4).clamp_min(0)
        return torch.cat([hats, (scaled - 3).clamp_min(0), (-3 - scaled).clamp_min(0)])


BASES: dict[str, type[BundledBasis]] = {
    basis.name: basis
    for basis in (
        PolynomialBasis,
        SpotSigmoidBasis,
        CorrelationSigmoidBasis,
        OutperformerBasis,
        RatioSigmoidBasis,
        HatBasis,
    )
}


def bundled_basis(name: str, height: float | None, x: Tensor, a: Tensor, workers: Workers) -> Basis:
    """The basis `name`, scaled to samples `x` and `a`."""
    if name not in BASES:
        raise InputError(f"solver.basis: {unknown('basis', name, BASES)}")
    kind = BASES[name]
    if kind.n_states not in (None, x.shape[1]):
        raise InputError(f"solver.basis: {name} needs {kind.n_states} states, not {x.shape[1]}")
    if name.endswith("sigmoid") and height is None:
        raise InputError(f"solver.basis: {name} needs solver.sigmoid_height, the payoff's cap")
    rows = torch.cat([kind.observed(x), a.T]).double()
    centres = workers.mean(rows.mean(1))
    spreads = workers.mean((rows - centres[:, None]).square().mean(1)).sqrt()
    return kind(centres.to(x), torch.where(spreads > 0, spreads, 1.0).to(x), height)
