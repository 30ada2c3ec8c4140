"""Trades a contract at its price, delta-hedges it, and records the profit and loss."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.finance.desk.hedging import (
    contract_of,
    doubt_greeks,
    doubt_own_members,
    doubt_plain_paths,
)
from nnbsde.finance.desk.reference import centre_solution
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.model.options.hedged_contract import options_of
from nnbsde.finance.model.walk import carry_over, walk, walk_times, worst_case
from nnbsde.problem.check import start_states
from nnbsde.runtime.settings import count
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import Solution, record_of

SCENARIOS = {
    "low": "lowest volatility",
    "high": "highest volatility",
    "wandering": "wandering in the band",
    "worst_case": "worst case",
}
HEDGES = {"band": "band hedge", "black_scholes": "reference hedge"}
_WANDERINGS = 4.0  # times that the wandering volatility forgets its past before maturity


@dataclass(frozen=True)
class Backtest:
    """`pnl[hedge][scenario]` is each path's discounted profit (n,), for each of `HEDGES` and
    `SCENARIOS`. Each hedge trades at its own model's price, `premium[hedge]`."""

    side: str
    n_rebalances: int
    premium: dict[str, float]
    pnl: dict[str, dict[str, Tensor]]

    def summary(self) -> list[dict[str, Any]]:
        """One row for each scenario and hedge: mean, its standard error, deviation, 5% quantile."""
        return [
            {
                "scenario": scenario,
                "hedge": hedge,
                "premium": self.premium[hedge],
                "mean": float(pnl.mean()),
                "stderr": float(pnl.std()) / len(pnl) ** 0.5,
                "deviation": float(pnl.std()),
                "quantile_5": float(pnl.quantile(0.05)),
            }
            for scenario in SCENARIOS
            for hedge in HEDGES
            for pnl in [self.pnl[hedge][scenario]]
        ]


@plain_tensors
def backtest(
    solution: Solution, *, n_paths: int = 2000, seed: int = 0, mid: Solution | None = None
) -> Backtest:
    """Sell at the ask (an upper solution) or buy at the bid (a lower one), and delta-hedge.

    If the contract has quotes, the options of the hedge are bought too, and held until they expire.

    Beside it runs the hedge of the model at the centre of all bands, on the same paths. That is
    Black-Scholes, or any surface's local volatility. `mid` is its solution, if that is at hand.
    """
    contract, record = contract_of(solution), record_of(solution)
    n, seed = count(n_paths, "n_paths", 16), count(seed, "seed", 0)
    record.require_simulation()
    doubt_greeks(solution, 0.0)
    doubt_plain_paths(solution)
    doubt_own_members(contract, "backtest")
    workers = record.workers(seed)
    mid = mid or centre_solution(contract, record.settings, record.workers())
    policies = record.policy, record_of(mid).policy
    times = walk_times(record.policy, 2)
    chunks = []
    for index, size in enumerate(map(len, torch.empty(n, 0).split(2048))):
        stream = workers.stream(Purpose.DISPLAY, index)
        x = start_states(contract, size * len(SCENARIOS), workers)
        chunks.append(_seller_gains(contract, policies, times, x, stream).view(2, -1, size))
    premium = dict(zip(HEDGES, (solution.result.value, mid.result.value), strict=True))
    sign, gains = record.policy.task.sign, torch.cat(chunks, 2)
    pnl = {
        hedge: dict(zip(SCENARIOS, sign * (premium[hedge] + gains[i]), strict=True))
        for i, hedge in enumerate(HEDGES)
    }
    return Backtest(solution.result.side, len(times) - 1, premium, pnl)


def _seller_gains(
    contract: Contract,
    policies: tuple[FeedbackPolicy, ...],
    times: list[float],
    x: Tensor,
    stream: Stream,
) -> Tensor:
    """Hedging gains less payments (hedges, n), discounted. `x` holds one block a scenario.

    Only the first hedge holds options.
    """
    d, n, options = contract.n_assets, len(x) // len(SCENARIOS), options_of(contract)
    gains = x.new_zeros(len(policies), len(x), dtype=torch.float64)
    gains[0] -= options.cost if options else 0.0
    mood = stream.normal(n, contract.controls.dim)

    def scenarios(t: float, end: float, x: Tensor, alive: Tensor) -> Tensor:
        nonlocal mood
        controls = contract.controls_at(t)
        low, high = controls.low.to(x), controls.high.to(x)
        ends = ((low + high) / 2).repeat(2, n, 1)
        ends[0, :, :d], ends[1, :, :d] = low[:d], high[:d]
        wandering = torch.lerp(low, high, torch.special.ndtr(mood))
        memory = math.exp(-_WANDERINGS * (end - t) / contract.horizon)
        mood = memory * mood + (1 - memory**2) ** 0.5 * stream.normal(*mood.shape)
        worst = worst_case(policies[0], t, x[-n:], alive[-n:]).a
        return torch.cat([controls.project(torch.cat([*ends, wandering])), worst])

    for stride in walk(policies[0], times, x, stream, scenarios, len(SCENARIOS)):
        t, end, x, alive = stride.start, stride.end, stride.x, stride.alive[1]
        carry = carry_over(contract, stride)
        profit, discount = stride.exits * carry - x[:, :d], contract.rates.discount(0, t)
        gains -= stride.paid
        for gain, policy in zip(gains, policies, strict=True) if t < contract.horizon else ():
            delta = policy.fit_at(t).gradient(x)[:, :d]
            gain += torch.where(alive, discount * (delta * profit).sum(1), 0.0)
        if options:  # they are hedged on their own from where the trade ends
            start = torch.where(alive[:, None], stride.exits, x[:, :d] / carry)
            delta = options.greeks(t, torch.where(alive[:, None], stride.exits, x[:, :d])).delta
            gains[0] += discount * (delta * carry * (stride.arrival[:, :d] - start)).sum(1)
            gains[0] -= contract.rates.discount(0, end) * options.paid(end, stride.state)
    return gains
