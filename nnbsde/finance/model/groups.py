"""A contract's groups of assets, as problems of their own."""

from collections.abc import Callable, Sequence
from itertools import combinations

import torch

from nnbsde.finance.model.market import Market
from nnbsde.finance.terms.contract import Terms
from nnbsde.finance.terms.groups import states_of_group, terms_of_group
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
    pairs = {pair: d + index for index, pair in enumerate(combinations(range(d), 2))}
    quantos = [i for i, a in enumerate(whole.assets) if a.quanto and a.quanto.is_uncertain]
    groups, apart = [], torch.eye(d, dtype=torch.float64, device="cpu")
    has_bands = False
    for number, assets in enumerate(members):
        states = states_of_group(terms, assets, is_first=number == 0)
        problem = make(terms_of_group(terms, states, is_first=number == 0))
        controls = list(assets)
        if problem.correlation.uncertain:
            has_bands = True
            controls += [pairs[pair] for pair in combinations(assets, 2)]
        controls += [bounds.n_controls + quantos.index(i) for i in assets if i in quantos]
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
    return Split(groups, idle)
