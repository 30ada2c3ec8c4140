"""`finance/model/local_volatility.py`."""

from typing import Annotated

from nnbsde.kernels.compiler.arrays import Array, blocks, working
from nnbsde.kernels.compiler.control import require, span
from nnbsde.kernels.compiler.values import LANES, at_least, at_most, where
from nnbsde.kernels.source.market import Controls, States
from nnbsde.kernels.source.maths import log

ByAsset = Annotated[Array, "assets"]


def local_volatilities(
    first: ByAsset,
    density: ByAsset,
    is_relative: ByAsset,
    values: Annotated[Array, "assets nodes 2"],
    x: States,
    a: Controls,
    found: Controls,
    skews: Annotated[Array, "n assets"],
) -> None:
    n_assets, n_nodes, _ = values.shape
    require((n_assets <= x.shape[1]) & (n_assets <= a.shape[1]) & (n_nodes > 1))
    last = (n_nodes - 1).to_float()
    for block in blocks(x.shape[0]):
        spots, controls = block.read(x.leading(n_assets)), block.read(a)
        for i in span(n_assets):
            place = (log(spots[i]) - first[i]) * density[i]
            place = at_most(where(place > 0, place, 0.0), last)  # a NaN must not become an index
            below, ends = working(), working(2, 2)
            below[()] = at_most(place.to_whole().to_float(), last - 1)
            for lane in span(LANES):
                node = below.each_lane()[lane].to_whole()
                for end in range(2):
                    for part in range(2):
                        ends.each_lane()[end, part, lane] = values[i, node + end, part]
            share = place - below[()]
            local, slope = (ends[0, p] + share * (ends[1, p] - ends[0, p]) for p in range(2))
            factor = 1 + is_relative[i] * controls[i]
            controls[i] = at_least(local * factor + (1 - is_relative[i]) * controls[i], 0.0)
            block.write(skews, slope * factor, i)
        for i in span(a.shape[1]):
            block.write(found, controls[i], i)
