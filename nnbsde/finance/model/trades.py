"""A portfolio's trades as the parts of its problem, and what they do between dates."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from nnbsde.finance.model.market import Market, controls_among
from nnbsde.finance.terms.contract import Terms, Trade
from nnbsde.finance.terms.portfolio.netted import placed_trades
from nnbsde.problem.base import defines
from nnbsde.problem.structure import Branch, Part, structure_of

_Step = tuple[float, Tensor, Tensor, float, Tensor]  # t, x, a, dt, and the states after it


def parts_of(whole: Market, trades: Sequence[Trade], make: Callable[[Terms], Market]) -> list[Part]:
    parts = []
    for trade, weight, states in placed_trades(trades, whole.n_assets):
        if weight is None:
            continue
        own = make(trade.terms)
        key, controls = (trade.id, *own.state_names), controls_among(whole, trade.assets, own)
        parts.append(
            Part(trade.id, key, own, trade.quantity, states, own.n_assets, controls, weight)
        )
    return parts


def knocking_out(parts: Sequence[Part]) -> list[Part]:
    return [part for part in parts if defines(part.problem, "survival")]


def after_knock_outs(parts: Sequence[Part], *step: Any) -> Tensor:
    """The step's last states (n, d), with each weight cut by its trade's chance of a knock-out.

    The policy then acts on that chance and not on the fact, which only short steps make alike.
    """
    if not (watching := list(_live(knocking_out(parts), *step))):
        return step[-1]
    weights = torch.tensor([part.weight for part, _ in watching], device=step[1].device)
    chances = torch.stack([part.problem.survival(*own) for part, own in watching], 1)
    return step[-1].index_copy(1, weights, step[1][:, weights] * chances)


def rebates(parts: Sequence[Part], *step: Any) -> Tensor | None:
    paid = [
        part.quantity * step[1][:, part.weight] * amount
        for part, own in _live(knocking_out(parts), *step)
        if (amount := structure_of(part.problem).absorption_reward(*own)) is not None
    ]
    return torch.stack(paid).sum(0) if paid else None


def summed_branches(parts: Sequence[Part], *step: Any) -> list[Branch]:
    """All the trades' branches at once, since the value is linear in the weights.

    With each weight cut to its own branch's chance, one is those branches, and the other takes
    off what was drawn in their place.
    """
    arrival, pairs = step[-1], list[Tensor]()
    unweighted = arrival.index_fill(1, arrival.new_tensor([p.weight for p in parts]).long(), 0)
    touching = [part for part in parts if structure_of(part.problem).has_branches]
    for part, own in _live(touching, *step):
        assert part.weight is not None
        for number, (rows, other, chance) in enumerate(structure_of(part.problem).branches(*own)):
            if number == len(pairs):
                pairs.append(unweighted.repeat(2, 1, 1))
            pairs[number][0, rows[:, None], part.states] = other
            pairs[number][:, rows, part.weight] = arrival[rows, part.weight] * chance
    found = []
    for pair in pairs:
        rows = (pair[1] != unweighted).any(1).nonzero()[:, 0]
        ones = arrival.new_ones(len(rows))
        found += [Branch(rows, pair[0, rows], ones), Branch(rows, pair[1, rows], -ones)]
    return found


def _live(
    parts: Sequence[Part], t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor
) -> Iterator[tuple[Part, _Step]]:
    """Each that has not matured, with its own view of the step."""
    for part in (each for each in parts if t < each.problem.horizon):
        yield part, (t, x[:, part.states], a[:, part.controls], dt, x_next[:, part.states])
