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
from nnbsde.problem.derivatives import Jet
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


class _Hedge:
    """The shares that n paths hold, and what trading them has cost."""

    def __init__(self, rule: TradingRule, spots: Tensor) -> None:
        self.held, self.costs = torch.zeros_like(spots), spots.new_zeros(len(spots)).double()
        self._rule, self._period = rule, torch.full_like(spots, -1).double()

    def is_due(self, t: float, is_fresh: Tensor, is_event: bool) -> Tensor:
        """(n, assets): each asset once in a period, on the first row that has its price."""
        is_due = is_fresh & (self._period < self._rule.period(t))
        self._period = self._period.masked_fill(is_due, self._rule.period(t))
        # An event fixes the trade at the last close, so the hedge is set again at that price.
        return is_due | (self._rule.interval is None and is_event)

    def trade_to(self, wanted: Tensor, prices: Tensor) -> None:
        """Both are (n, assets), and the prices are discounted."""
        self.costs = self.costs + self._rule.cost * ((wanted - self.held).abs() * prices).sum(1)
        self.held = wanted


def account(
    record: SolutionRecord, paths: HistoricalPaths, banded: Contract, rule: TradingRule
) -> Account:
    """The gains are split by the bands of the contract that is `banded`."""
    policy, n = record.policy, len(paths)
    contract, start = contract_in(policy), start_states(policy.task.problem, n, record.workers())
    d, options, rates = contract.n_assets, options_of(contract), contract.rates
    moves, realised = HistoricalMoves(contract, paths, start), Realised(banded, paths, start)
    hedge, is_fresh = _Hedge(rule, start[:, :d]), torch.from_numpy(paths.is_fresh())
    cash = start.new_full((n,), record.result.value).double()
    outside, end, is_untrained = 0 * cash, start.new_zeros(n).long(), torch.zeros_like(start).bool()
    is_reset, rows, are_gaps = start.new_ones(n).bool(), [], []

    def at_the_centre(t: float, end: float, x: Tensor, alive: Tensor) -> Tensor:
        return centre_control(contract, t).to(x).expand(n, -1)

    for step, stride in enumerate(follow(policy, paths.times, start, moves, at_the_centre)):
        t, x, alive = stride.start, stride.x, stride.alive[1]
        discount, is_stopped = rates.discount(0, t), stride.alive[0] & ~alive
        figures, cash = _figures(record, t, x, alive), cash - stride.paid * is_stopped
        is_due = hedge.is_due(t, is_fresh[step].to(x.device), t in contract.event_times)
        trades = is_due & rule.is_off(hedge.held, figures.delta) | (is_reset | is_stopped)[:, None]
        hedge.trade_to(figures.delta.where(trades, hedge.held), discount * x[:, :d])
        gain = cash - discount * figures.value if step else 0 * cash
        rows.append((gain, hedge.costs, hedge.held))

        unit_gain = stride.arrival[:, :d] * carry_over(contract, stride) - x[:, :d]
        cash = cash + discount * (hedge.held * unit_gain).sum(1) - stride.paid * ~is_stopped
        has_touched = alive & (moves.has_touched | ~stride.alive[2])
        is_reset = has_touched | (alive & ~stride.alive[3])
        if options:
            cash = cash - rates.discount(0, stride.end) * options.paid(stride.end, stride.state)
            is_reset |= stride.end in options.expiries
        are_gaps.append(has_touched | realised.is_gap(step))
        excess = (figures.gamma * realised.excess(step, stride)).sum((1, 2)) / 2
        outside, end = outside - discount * excess * ~are_gaps[-1], end + alive
        if t < contract.horizon:
            is_untrained |= record.is_outside(t, x) & alive[:, None]

    hedge.trade_to(0 * hedge.held, rates.discount(0, stride.end) * stride.state[:, :d])
    rows.append((cash - (options.cost if options else 0), hedge.costs, hedge.held))
    gains, costs, held = (torch.stack(each, 1) for each in zip(*rows, strict=True))
    gaps = (gains.diff() * torch.stack(are_gaps, 1)).sum(1)
    return Account(gains, costs, held, gaps, outside, end, is_untrained)


def _figures(record: SolutionRecord, t: float, x: Tensor, alive: Tensor) -> _Figures:
    """Of the trade with its options where it is `alive` (n,), and elsewhere of those alone."""
    contract = contract_in(record.policy)
    d, n = contract.n_assets, len(x)
    value, delta, gamma = x.new_zeros(n), x.new_zeros(n, d), x.new_zeros(n, d, d)
    if (options := options_of(contract)) and not alive.all():
        greeks = options.greeks(t, x)
        value, delta, gamma = options.value(t, x), greeks.delta, greeks.gamma.diag_embed()
    if len(rows := alive.nonzero()[:, 0]):
        jet = _jet(record, t, x[rows])
        value[rows], delta[rows] = jet.value, jet.gradient[:, :d]
        gamma[rows] = jet.curvature.leading(d).dense()
    return _Figures(value, delta, gamma)


def _jet(record: SolutionRecord, t: float, x: Tensor) -> Jet:
    """A value of one coordinate goes straight on beyond the trained range, as at a grid's edge.

    With more, the nearest trained state has other spreads, and does worse than the fit itself.
    """
    if x.shape[1] > 1 or t >= record.policy.times[-1]:
        return value_jet(record.policy, t, x)
    edge = x.clamp(*record.trained_range(t))
    jet, beyond = value_jet(record.policy, t, edge), (x - edge)[:, 0]
    bend = jet.times((beyond == 0).to(x)).curvature
    return Jet(jet.value + jet.gradient[:, 0] * beyond, jet.gradient, bend)
