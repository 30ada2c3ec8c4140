"""Follows paths of a contract one by one, with any options that are held beyond its end.

The forward pass weighs a path by its chance to be alive. A hedger must know whether it is.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, cast

import torch
from torch import Tensor

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.finance.model.barrier import survivals
from nnbsde.finance.model.contract import Contract, knock_outs_after, terms_of, trades_reward_at_hit
from nnbsde.finance.model.market import growth_under, with_volatilities
from nnbsde.finance.model.options.hedged_contract import HedgedContract, options_of
from nnbsde.finance.model.trades import rebates
from nnbsde.finance.terms.script.script import Barrier
from nnbsde.heads.objective import Hamiltonian
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.move import Move, terminal_reward
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.grid import refine
from nnbsde.simulation.rollout import Decision, Rollout, TakenStep, brownian

POINT = 0.01  # of volatility, the unit in which a desk counts vega
_FEWEST_STEPS = 8  # between two dates after the trade's maturity


class Stride(NamedTuple):
    """One step of n paths."""

    start: float
    end: float
    x: Tensor  # (n, d)
    a: Tensor  # (n, k)
    # (4, n): whether the trade lives at the start, after any exercise, after any barrier, and after
    # the events at the end
    alive: Tensor
    exits: Tensor  # (n, assets): the arrival, or the level at which a barrier ended the trade
    arrival: Tensor  # (n, d), before any event
    state: Tensor  # (n, d), after it
    paid: Tensor  # (n,): by the trade itself, discounted to today
    is_called: Tensor  # (n,): whether the issuer ended the trade at the start


Steer = Callable[[float, float, Tensor, Tensor], Tensor]
"""The market's controls (n, k) for a step's start and end, states (n, d), and who is alive (n,)."""


def contract_in(policy: FeedbackPolicy) -> Contract:
    assert isinstance(policy.task.problem, Contract)
    return policy.task.problem


def walk_times(policy: FeedbackPolicy, n_substeps: int) -> list[float]:
    """The policy's own dates, cut finer, and on to the last expiry of any quote."""
    terms, times = terms_of(contract_in(policy)), set(refine(policy.times, n_substeps))
    usual_step = terms.last_date / (len(times) - 1)
    dates = {terms.maturity, *terms.market_dates, *(quote.maturity for quote in terms.quotes)}
    for start, end in pairwise(sorted(t for t in dates if t >= terms.maturity)):
        times.update(
            refine([start, end], max(math.ceil((end - start) / usual_step), _FEWEST_STEPS))
        )
    return sorted(times | dates)


class Source(Protocol):
    """Where a walk's moves come from."""

    def noise(self, t: float, end: float) -> Tensor:
        """(n, q)."""

    def arrival(
        self, t: float, end: float, x: Tensor, a: Tensor, dw: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The states (n, d) before any event, and what a portfolio's knock-outs pay (n,)."""

    def hits(self, barriers: list[Barrier], step: TakenStep) -> Iterator[tuple[Tensor, Tensor]]:
        """For each: who reached it (n,), and the spot (n,) at which those unwind their hedge."""


class _Simulated:
    def __init__(self, contract: Contract, stream: Stream, n: int, copies: int) -> None:
        self._contract, self._stream = contract, stream
        self._noise = brownian(stream, n // copies, contract.n_noises, copies)

    def noise(self, t: float, end: float) -> Tensor:
        return cast(Tensor, self._noise(t, end))

    def arrival(
        self, t: float, end: float, x: Tensor, a: Tensor, dw: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        arrival = self._contract.transition(t, x, a, end - t, dw)
        return arrival, rebates(structure_of(self._contract).parts(), t, x, a, end - t, arrival)

    def hits(self, barriers: list[Barrier], step: TakenStep) -> Iterator[tuple[Tensor, Tensor]]:
        contract, x, dt = self._contract, step.x, step.end - step.start
        volatilities = with_volatilities(contract, step.start, x, step.decision.control, dt)
        left = survivals(barriers, x, volatilities, dt, step.move.arrival, contract.correlation)
        uniform = self._stream.uniform(len(x))
        for barrier, clear in zip(barriers, left, strict=True):
            yield uniform >= clear, x.new_full((len(x),), barrier.level)


def walk(
    policy: FeedbackPolicy,
    times: list[float],
    x: Tensor,
    stream: Stream,
    steer: Steer,
    copies: int = 1,
) -> Iterator[Stride]:
    """The paths from `x` (n, d) form `copies` equal blocks, all driven by the same noise."""
    return follow(policy, times, x, _Simulated(contract_in(policy), stream, len(x), copies), steer)


def follow(
    policy: FeedbackPolicy, times: list[float], x: Tensor, source: Source, steer: Steer
) -> Iterator[Stride]:
    """The holder and the issuer choose as the `policy` says."""
    contract = contract_in(policy)
    options, alive = options_of(contract), x.new_ones(len(x), dtype=torch.bool)
    event = contract.trade_event if isinstance(contract, HedgedContract) else contract.event

    def decide(t: float, end: float, x: Tensor) -> Decision:
        # Zero noise does not end the trade; it shows in the worst case's controls.
        may_stop = t < contract.horizon and not policy.task.stopping.has_zero_noise
        exercise = policy.exit(t, x) if may_stop else None
        going_on = alive & ~exercise.stops if exercise else alive
        return Decision(steer(t, end, x, going_on), exit=exercise)

    def take(_: Any, t: float, end: float, x: Tensor, a: Tensor, dw: Tensor, *__: Any) -> Move:
        arrival, rebate = source.arrival(t, end, x, a, dw)
        paid = 0.0 if rebate is None else rebate / contract.rates.discount(t, end)
        if end in contract.event_times:
            state, amount, survives = event(end, arrival)
            return Move(arrival, state, amount + paid, survives)
        state = _after_dividends(contract, end, arrival) if end > contract.horizon else arrival
        return Move(arrival, state, paid, 1.0)

    for step in Rollout(contract, times, decide).steps(x, source.noise, take):
        t, end, x, a = step.start, step.end, step.x, step.decision.control
        arrival, state, amount, survives = step.move
        lives, paid = [alive], x.new_zeros(len(x), dtype=torch.float64)
        is_called = torch.zeros_like(alive)
        if exercise := step.decision.exit:
            is_called = alive & exercise.is_called
            reward = exercise.reward - (options.value(t, x) if options else 0)
            paid, alive = paid + (alive & exercise.stops) * reward, alive & ~exercise.stops
        lives.append(alive)
        exits = arrival[:, : contract.n_assets].clone()
        if barriers := knock_outs_after(contract, t):
            for barrier, (reached, spot) in zip(barriers, source.hits(barriers, step), strict=True):
                hit = alive & reached
                exits[hit, barrier.asset], alive = spot[hit], alive & ~hit
                paid += hit * trades_reward_at_hit(contract, barrier, t, arrival)
        lives.append(alive)
        paid *= contract.rates.discount(0, t)
        discount = contract.rates.discount(0, end)
        paid, alive = paid + torch.where(alive, discount * amount, 0.0), alive & (survives > 0)
        if end == contract.horizon:
            paid += torch.where(alive, discount * terminal_reward(contract, state), 0.0)
            alive = torch.zeros_like(alive)
        yield Stride(
            t, end, x, a, torch.stack([*lives, alive]), exits, arrival, state, paid, is_called
        )


def carry_over(contract: Contract, stride: Stride) -> Tensor:
    """(assets,) or (n, assets). A unit that is held over the step gains `carry * arrival - spot`.

    Dividends and funding accrue on it. A quanto's profit is in its own currency, and so also earns
    its covariance with the exchange rate.
    """
    dt = stride.end - stride.start
    return torch.exp(
        -growth_under(contract, stride.start, stride.x, stride.a, dt).to(stride.x) * dt
    )


def _after_dividends(contract: Contract, t: float, x: Tensor) -> Tensor:
    left = [asset.after_dividend(t, x[:, i]) for i, asset in enumerate(contract.assets)]
    return torch.cat([torch.stack(left, 1), x[:, len(left) :]], 1)


@dataclass(frozen=True)
class WorstCase:
    """The market's choice, and the Hamiltonian around it: a parabola along each volatility."""

    a: Tensor  # (n, k)
    curvature: Tensor  # (n, assets): that second derivative, which is gamma times the spot squared
    # With their rows: where the trade is alive, and where only its options are.
    hamiltonians: list[tuple[Tensor, Hamiltonian]]

    @cached_property
    def slope(self) -> Tensor:
        """(n, assets), in each asset's control."""
        return self.slope_at(self.a)[:, : self.curvature.shape[1]]

    def slope_at(self, a: Tensor) -> Tensor:
        """(n, k), at any controls `a` (n, k)."""
        slope = torch.zeros_like(a)
        for rows, hamiltonian in self.hamiltonians:
            slope[rows] = hamiltonian.with_slope(a[rows])[1]
        return slope


def worst_case(policy: FeedbackPolicy, t: float, x: Tensor, alive: Tensor) -> WorstCase:
    """From the fit where the trade is `alive` (n,), and from the options alone where it is not."""
    contract, rows, ended = contract_in(policy), alive.nonzero()[:, 0], (~alive).nonzero()[:, 0]
    d, controls = contract.n_assets, contract.controls_at(t)
    a = controls.project((controls.low + controls.high)[None].to(x) / 2).repeat(len(x), 1)
    gamma, hamiltonians = torch.zeros_like(x), []
    if (options := options_of(contract)) and len(ended):
        gamma[ended, :d] = options.greeks(t, states := x[ended]).gamma
        a[ended, :d] = options.controls(t, gamma[ended, :d])
        alone = Jet(0 * states[:, 0], 0 * states, Curvature.from_diagonal(gamma[ended]))
        hamiltonians.append((ended, Hamiltonian(contract, 1.0, t, states, alone)))
    if len(rows):
        chosen, jet = policy.fit_at(t).decide(t, states := x[rows])
        a[rows] = policy(t, states) if policy.task.stopping.has_zero_noise else chosen
        jet = jet or policy.fit_at(t).jet(states)
        gamma[rows] = jet.curvature.diagonal()
        hamiltonians.append((rows, Hamiltonian(contract, 1.0, t, states, jet)))
    return WorstCase(a, (gamma * x**2)[:, :d], hamiltonians)


def worst_walk(
    policy: FeedbackPolicy, times: list[float], x: Tensor, stream: Stream
) -> Iterator[tuple[Stride, WorstCase]]:
    """Each step in the worst-case market."""
    chosen: list[WorstCase] = []

    def steer(t: float, end: float, x: Tensor, alive: Tensor) -> Tensor:
        chosen.append(worst_case(policy, t, x, alive))
        return chosen[-1].a

    return ((stride, chosen.pop()) for stride in walk(policy, times, x, stream, steer))
