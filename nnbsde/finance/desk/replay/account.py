"""One trader's account along historical paths: the hedge, what it gains, and why."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.evaluation.value_jet import value_jet
from nnbsde.finance.desk.reference import centre_control
from nnbsde.finance.desk.replay.moves import HistoricalMoves
from nnbsde.finance.desk.replay.outside import Realised
from nnbsde.finance.desk.replay.paths import HistoricalPaths
from nnbsde.finance.desk.replay.rule import TradingRule
from nnbsde.finance.model.contract import Contract
from nnbsde.finance.model.options.hedged_contract import options_of
from nnbsde.finance.model.walk import carry_over, contract_in, follow
from nnbsde.problem.check import start_states
from nnbsde.storage.solution_file import SolutionRecord


class Account(NamedTuple):
    """The seller's, with the paths along the first axis. Amounts are discounted to the start."""

    gains: Tensor  # (n, m): so far, with the trade at its fitted value, and before costs
    costs: Tensor  # (n, m): so far
    held: Tensor  # (n, m, assets)
    gaps: Tensor  # (n,): of the gains
    outside: Tensor  # (n,): likewise
    end: Tensor  # (n,): which of the m times the trade ended at
    is_untrained: Tensor  # (n, d): whether that coordinate left the range of training


class _Figures(NamedTuple):
    value: Tensor  # (n,)
    delta: Tensor  # (n, assets)
    gamma: Tensor  # (n, assets, assets)


def account(
    record: SolutionRecord, paths: HistoricalPaths, banded: Contract, rule: TradingRule
) -> Account:
    """The gains are split by the bands of the contract that is `banded`."""
    policy, n = record.policy, len(paths)
    contract, start = contract_in(policy), start_states(policy.task.problem, n, record.workers())
    d, options, moves = (
        contract.n_assets,
        options_of(contract),
        HistoricalMoves(contract, paths, start),
    )
    realised = Realised(banded, paths, start)
    is_fresh = torch.from_numpy(paths.is_fresh()).to(start.device)
    cash, costs = start.new_full((n,), record.result.value).double(), start.new_zeros(n).double()
    held, period = start.new_zeros(n, d), start.new_full((n, d), -1).double()
    gaps, outside, end = 0 * cash, 0 * cash, start.new_zeros(n).long()
    is_untrained, is_gap = torch.zeros_like(start).bool(), start.new_zeros(n).bool()
    is_reset, last_gain, rows = ~is_gap, 0 * cash, []

    def at_the_centre(t: float, end: float, x: Tensor, alive: Tensor) -> Tensor:
        return centre_control(contract, t).to(x).expand(n, -1)

    for step, stride in enumerate(follow(policy, paths.times, start, moves, at_the_centre)):
        t, x, alive = stride.start, stride.x, stride.alive[1]
        discount, is_stopped = contract.rates.discount(0, t), stride.alive[0] & ~alive
        figures = _figures(record, t, x, alive)
        cash = cash - stride.paid * is_stopped
        gain = cash - discount * figures.value if step else last_gain
        gaps, last_gain = gaps + is_gap * (gain - last_gain), gain

        is_due = is_fresh[step] & (period < rule.period(t))
        period = period.masked_fill(is_due, rule.period(t))
        # An event fixes the trade at the last close, so the hedge is set again at that price.
        is_due |= rule.interval is None and t in contract.event_times
        trades = (is_due & rule.is_off(held, figures.delta)) | (is_reset | is_stopped)[:, None]
        wanted = figures.delta.where(trades, held)
        costs, held = (
            costs + discount * rule.cost * ((wanted - held).abs() * x[:, :d]).sum(1),
            wanted,
        )
        rows.append((gain, costs, held))

        unit_gain = stride.arrival[:, :d] * carry_over(contract, stride) - x[:, :d]
        hedge_gain = (held * unit_gain).sum(1)
        cash = cash + discount * hedge_gain - stride.paid * ~is_stopped
        if options:
            cash = cash - contract.rates.discount(0, stride.end) * options.paid(
                stride.end, stride.state
            )
        has_touched = alive & (moves.has_touched | ~stride.alive[2])
        is_gap, is_reset = (
            has_touched | realised.is_gap(step),
            has_touched | (alive & ~stride.alive[3]),
        )
        is_reset |= bool(options and stride.end in options.expiries)
        excess = (figures.gamma * realised.excess(step, stride)).sum((1, 2)) / 2
        outside, end = outside - discount * excess * ~is_gap, end + alive
        if t < contract.horizon:
            is_untrained |= record.is_outside(t, x) & alive[:, None]

    gain, discount = cash - (options.cost if options else 0), contract.rates.discount(0, stride.end)
    costs = costs + discount * rule.cost * (held.abs() * stride.state[:, :d]).sum(1)
    so_far, spent, holdings = (
        torch.stack(each, 1) for each in zip(*rows, (gain, costs, 0 * held), strict=True)
    )
    gaps = gaps + is_gap * (gain - last_gain)
    return Account(so_far, spent, holdings, gaps, outside, end, is_untrained)


def _figures(record: SolutionRecord, t: float, x: Tensor, alive: Tensor) -> _Figures:
    """Of the trade with its options where it is `alive` (n,), and elsewhere of those alone."""
    contract = contract_in(record.policy)
    d, n = contract.n_assets, len(x)
    value, delta, gamma = x.new_zeros(n), x.new_zeros(n, d), x.new_zeros(n, d, d)
    if (options := options_of(contract)) and not alive.all():
        greeks = options.greeks(t, x)
        value, delta, gamma = options.value(t, x), greeks.delta, greeks.gamma.diag_embed()
    if len(rows := alive.nonzero()[:, 0]):
        jet = value_jet(record.policy, t, x[rows])
        value[rows], delta[rows] = jet.value, jet.gradient[:, :d]
        gamma[rows] = jet.curvature.leading(d).dense()
    return _Figures(value, delta, gamma)
