"""Hands a market's work to the CPU's kernels. Each function gives None where they decline it."""

from collections.abc import Sequence
from functools import lru_cache
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from nnbsde.finance.model.correlation import CorrelationBounds, MarketControls
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.heads.objective import Hamiltonian
from nnbsde.kernels import calls
from nnbsde.problem.derivatives import Curvature

# Kept outside the bounds, so that no copy or file of them carries an address.
_PACKED: WeakKeyDictionary[CorrelationBounds, calls.Group] = WeakKeyDictionary()


def step(
    bounds: CorrelationBounds, growth: Tensor, x: Tensor, a: Tensor, dt: float, dw: Tensor
) -> Tensor | None:
    """The states (n, d) after `dt`, where the assets grow at the rates `growth` (assets,)."""
    if not calls.suit(x):
        return None
    moved = x.new_empty(x.shape)
    is_done = calls.run("market_step", _group(bounds), growth.to(x), float(dt), x, a, dw, moved)
    return moved if is_done else None


def surprise(growth: Tensor, x: Tensor, x_next: Tensor) -> Tensor | None:
    """(n, d), where each asset is expected to gain the share `growth` (assets,)."""
    if not calls.suit(x):
        return None
    found = x.new_empty(x.shape)
    return found if calls.run("market_surprise", growth, x, x_next, found) else None


def gamma_terms(
    bounds: CorrelationBounds, x: Tensor, a: Tensor, dw: Tensor, gamma: Curvature
) -> tuple[Tensor, Tensor] | None:
    """As `Structure.gamma_terms`."""
    if not calls.suit(x):
        return None
    found = x.new_empty(len(x)), x.new_empty(len(x))
    is_done = calls.run("market_gamma_terms", _group(bounds), gamma.for_kernels(), x, a, dw, *found)
    return found if is_done else None


def best_controls(objective: Hamiltonian, controls: MarketControls) -> Tensor | None:
    """(n, k)."""
    if not calls.suit(x := objective.x):
        return None
    groups = _group(controls.correlation), objective.jet.curvature.for_kernels()
    low, high, best = controls.low.to(x), controls.high.to(x), x.new_empty(len(x), controls.dim)
    is_done = calls.run("market_head", *groups, float(objective.sign), x, low, high, best)
    return best if is_done else None


def survivals(
    levels: Sequence[Level], x: Tensor, a: Tensor, dt: float, to: Tensor, bounds: CorrelationBounds
) -> Tensor | None:
    """(levels, n)."""
    if not calls.suit(x):
        return None
    groups, chances = (_group(bounds), _barriers(*levels)), x.new_empty(len(levels), len(x))
    is_done = calls.run("barrier_survivals", *groups, float(dt), x, a, to, chances.T)
    return chances if is_done else None


def flagged(
    touches: Sequence[tuple[int, Sequence[Level]]],
    x: Tensor,
    a: Tensor,
    dt: float,
    moved: Tensor,
    uniform: Tensor,
    bounds: CorrelationBounds,
) -> Tensor | None:
    """The states `moved` (n, d), whose flags are set in place."""
    if not calls.suit(x):
        return None
    for index, levels in touches:
        given = _group(bounds), _barriers(*levels), float(dt), x, a, moved, uniform
        if not calls.run("barrier_touches", *given, x[:, index], moved[:, index]):
            return None
    return moved


def _group(bounds: CorrelationBounds) -> calls.Group:
    if (known := _PACKED.get(bounds)) is None:
        anchor = bounds.anchor.float()
        if bounds.independent or bounds.uncertain:
            known = calls.group("Independent" if bounds.independent else "Uncertain", anchor)
        else:
            known = calls.group("Fixed", anchor, bounds.anchor_root.float())
        _PACKED[bounds] = known
    return known


@lru_cache
def _barriers(*levels: Level) -> calls.Group:
    rows = [(each.asset, each.level, 1 if each.upward else -1) for each in levels]
    return calls.group("Barriers", *torch.tensor(rows, dtype=torch.float32, device="cpu").T)
