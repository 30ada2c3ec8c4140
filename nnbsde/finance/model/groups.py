"""A contract's groups of assets, as problems of their own."""

from collections.abc import Callable, Iterator, Sequence

import torch

from nnbsde.finance.model.contract import with_terms
from nnbsde.finance.model.market import Market, controls_among
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.groups import asset_groups, states_of_group, terms_of_group
from nnbsde.finance.terms.portfolio.netted import on_assets, placed_trades
from nnbsde.problem.structure import Group, Split

_NAMES_SHOWN = 3


def split_of(
    whole: Market,
    terms: Terms,
    members: Sequence[Sequence[int]],
    make: Callable[[Terms], Market],
) -> Split:
    """`members` lists each group's assets. `make` turns a group's terms into its problem."""
    d, bounds = whole.n_assets, whole.correlation
    every, members = members, [assets for assets in members if assets[0] < d]
    groups, apart = [], torch.eye(d, dtype=torch.float64, device="cpu")
    has_bands = False
    for number, assets in enumerate(members):
        if terms.trades:
            own, states = on_assets(terms, assets)
        else:
            states = states_of_group(terms, assets, is_first=number == 0)
            own = terms_of_group(terms, states, is_first=number == 0)
        controls = controls_among(whole, assets, problem := make(own))
        has_bands |= problem.correlation.uncertain
        names = [asset.name for asset in problem.assets]
        label = ", ".join(names[:_NAMES_SHOWN] + ["..."] * (len(names) > _NAMES_SHOWN))
        groups.append(Group(label, list(assets), problem, states, controls))

    # Groups that choose correlations are uncorrelated with all else; see `asset_groups`.
    matrix = bounds.anchor
    if has_bands:
        is_forced = (bounds.low > 0) | (bounds.high < 0)
        grouped = [asset for assets in members for asset in assets]
        is_forced[grouped] = False
        for block in [*members, is_forced.any(1).nonzero()[:, 0].tolist()]:
            rows = torch.tensor(block, dtype=torch.long, device="cpu")
            apart[rows[:, None], rows] = matrix[rows[:, None], rows]
        matrix = apart
    idle = (whole.controls.low + whole.controls.high).to(matrix) / 2
    if bounds.uncertain:
        idle[d : bounds.n_controls] = bounds.pairs(matrix)
    unnetted = (each for each in _unnetted(whole, terms) if each.members in every)
    return Split([*groups, *unnetted], idle)


def members_of(terms: Terms) -> list[list[int]]:
    """Each group's assets. A trade that is not netted is one too, led by a number of its own."""
    numbered = enumerate((each for each in terms.trades if not each.is_netted), len(terms.assets))
    return [*asset_groups(terms), *([number, *trade.assets] for number, trade in numbered)]


def _unnetted(whole: Market, terms: Terms) -> Iterator[Group]:
    placed = (each for each in placed_trades(terms.trades, whole.n_assets) if each.weight is None)
    for number, (trade, _, states) in enumerate(placed, whole.n_assets):
        controls = controls_among(whole, trade.assets, own := with_terms(trade.terms))
        yield Group(trade.id, [number, *trade.assets], own, states, controls, trade.quantity)
