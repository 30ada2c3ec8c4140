"""Where the reserve comes from: when, at which spots, and from which band.

Hedge as one side's model says, in the market at the centre of all bands. At each moment that earns
the Hamiltonian of the worst case less that of the centre. The mean of those earnings is the
distance from that side's price to the reference.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nnbsde.finance.desk.hedging import contract_of
from nnbsde.finance.desk.reference import centre_control
from nnbsde.finance.model.walk import walk, walk_times, worst_case
from nnbsde.finance.terms.arrays import Array
from nnbsde.problem.check import start_states
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.simulation.estimate import Estimate, Means
from nnbsde.solution import Solution, record_of

MOST_MAPPED = 3  # assets, whose spots are kept


@dataclass(frozen=True)
class Reserve:
    """One side's, over m steps of n paths."""

    side: str
    by_asset: dict[str, Estimate]
    by_correlation: Estimate | None  # None if it is known
    total: Estimate
    times: list[float]  # (m + 1,)
    spots: Array  # (m, n, assets), at the start of each step
    earned: Array  # (m, n): discounted, and divided by n


@plain_tensors
def reserve(solution: Solution, n_paths: int) -> Reserve:
    contract, record = contract_of(solution), record_of(solution)
    policy, workers, d = record.policy, record.workers(1), contract.n_assets
    times, start = walk_times(policy, 1), start_states(contract, n_paths, workers)
    parts, spots, earned = start.new_zeros(n_paths, d + 1, dtype=torch.float64), [], []

    def at_the_centre(t: float, end: float, x: Tensor, alive: Tensor) -> Tensor:
        centre = centre_control(contract, t).to(x).repeat(len(x), 1)
        worst, span = worst_case(policy, t, x, alive), contract.rates.discount(0, t) * (end - t)
        # The slope halfway gives each control half of what two of them earn together.
        gains = worst.slope_at((worst.a + centre) / 2) * (worst.a - centre)
        gains *= policy.task.sign * span
        parts.add_(torch.cat([gains[:, :d], gains[:, d:].sum(1, True)], 1))
        spots.append(x[:, : min(d, MOST_MAPPED)].clone())
        earned.append(gains.sum(1) / n_paths)
        return centre

    for _ in walk(policy, times, start, workers.stream(Purpose.RISK), at_the_centre):
        pass
    means = Means()
    means.add(torch.cat([parts, parts.sum(1, True)], 1).T)
    *by_asset, by_correlation, total = means.estimates(workers)
    return Reserve(
        solution.result.side,
        dict(zip(contract.state_names, by_asset, strict=False)),
        by_correlation if contract.controls.dim > d else None,
        total,
        times,
        torch.stack(spots).double().cpu().numpy(),
        torch.stack(earned).double().cpu().numpy(),
    )
