"""Hands a market's work to the CPU's kernels. Each function gives None where they decline it."""

from collections.abc import Sequence
from functools import lru_cache
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from nnbsde.finance.model.correlation import CorrelationBounds
from nnbsde.finance.terms.formula.levels import Level
from nnbsde.heads.objective import Hamiltonian
from nnbsde.kernels import calls
from nnbsde.problem.derivatives import Curvature

# Kept outside the bounds, so that no copy or file of them carries an address.
_PACKED: WeakKeyDictionary[CorrelationBounds, calls.Group] = WeakKeyDictionary()
_FLAT = calls.group("Flat")


def step(
    bounds: CorrelationBounds,
    skews: Tensor | None,
    growth: Tensor,
    x: Tensor,
    a: Tensor,
    dt: float,
    dw: Tensor,
) -> Tensor | None:
    """The states (n, d) after `dt`, where the assets grow at the rates `growth` (assets,)."""
    if not calls.suit(x):
        return None
    groups = _group(bounds), _FLAT if skews is None else calls.group("Skewed", skews)
    moved = x.new_empty(x.shape)
    is_done = calls.run("market_step", *groups, growth.to(x), float(dt), x, a, dw, moved)
    return moved if is_done else None


def local_volatilities(
    table: Sequence[Tensor], x: Tensor, a: Tensor
) -> tuple[Tensor, Tensor] | None:
    """As `LocalVolatility`."""
    if not calls.suit(x):
        return None
    found = calls.paths_last(x, a.shape[1]), calls.paths_last(x, len(table[0]))
    return found if calls.run("local_volatilities", *table, x, a, *found) else None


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
    groups, x = (_group(bounds), gamma.for_kernels()), x[:, : gamma.width]
    is_done = calls.run("market_gamma_terms", *groups, x, a, dw, *found)
    return found if is_done else None


def best_controls(
    objective: Hamiltonian, bounds: CorrelationBounds, low: Tensor, high: Tensor
) -> Tensor | None:
    """(n, k), from `low` to `high`, each (k,) or (n, k)."""
    if not calls.suit(x := objective.x):
        return None
    groups = _group(bounds), objective.jet.curvature.for_kernels()
    best, x = x.new_empty(len(x), low.shape[-1]), x[:, : objective.jet.curvature.width]
    ends = low.expand_as(best), high.expand_as(best)
    is_done = calls.run("market_head", *groups, float(objective.sign), x, *ends, best)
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
