"""The ways in which a path can end early, for a reward that is known exactly.

A holder may stop, if the problem has a `stop_reward`, and an issuer may call, if its structure says
so. Or the control may switch all noise off for good, as a market does whose volatility band reaches
zero. The value then keeps the payoff's kinks for ever. A network would round them off, so zero
noise is valued exactly, like stopping.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.move import advance, stop_reward, terminal_reward
from nnbsde.problem.peaks import Peak, Ridges, find_ridges
from nnbsde.problem.structure import ZeroNoise, structure_of


def holder_may_stop(problem: ControlProblem, times: Iterable[float], x: Tensor) -> bool:
    """Whether stopping is offered at any of `times`. `x` (1, d) is any state."""
    return any(problem.stop_reward(t, x) is not None for t in times)


def issuer_may_call(problem: ControlProblem, times: Iterable[float], x: Tensor) -> bool:
    return any(structure_of(problem).call_price(t, x) is not None for t in times)


class Continuation(Protocol):
    """A fit of the value of going on."""

    def value(self, x: Tensor) -> Tensor: ...

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor: ...


class Exit(NamedTuple):
    """Who stops on a date, and for what."""

    stops: Tensor  # (n,)
    reward: Tensor  # (n,), and zero for the others
    is_called: Tensor  # (n,): those of them whom the issuer stops


@dataclass(frozen=True)
class Stopping:
    problem: ControlProblem
    n_noises: int
    sign: float = 1.0  # of whoever chooses; a holder maximises on both sides
    has_zero_noise: bool = False
    has_peaks: bool = False  # whether it pays to look for any
    crossing: float = math.inf  # the time that the noise takes to cross the narrowest

    @cached_property
    def zero_noise(self) -> ZeroNoise | None:
        return structure_of(self.problem).zero_noise() if self.has_zero_noise else None

    def reward(self, t: float, x: Tensor) -> Tensor | None:
        """The reward (n,) for ending now, -inf on paths that may not; None if none may."""
        problem, frozen = self.problem, self.zero_noise
        if frozen is None:
            return stop_reward(problem, t, x)
        if t < frozen.start:
            return None
        still = frozen.control.to(x).expand(len(x), -1)
        move = advance(problem, t, problem.horizon, x, still, x.new_zeros(len(x), self.n_noises))
        return move.reward + move.weight * terminal_reward(problem, move.state)

    def call_price(self, t: float, x: Tensor) -> Tensor | None:
        """What the issuer must pay (n,) to end now. A holder who is called may still stop."""
        if (price := structure_of(self.problem).call_price(t, x)) is None:
            return None
        reward = self.reward(t, x)
        return price if reward is None else price.maximum(reward)

    def best(self, t: float, x: Tensor, going_on: Tensor) -> Tensor:
        """The value (n,) if each who may end at `t` does so where that beats going on."""
        if (price := self.call_price(t, x)) is not None:
            going_on = going_on.minimum(price)
        if (reward := self.reward(t, x)) is None:
            return going_on
        return (torch.maximum if self.sign > 0 else torch.minimum)(going_on, reward)

    def exit(self, t: float, x: Tensor, fit: Continuation, peak: Peak | None = None) -> Exit | None:
        """None if no path may end at `t`. A path near a higher `peak` waits for it.

        A fit rounds off the kink at a peak, and alone would stop such a path too soon.
        """
        reward, price = self.reward(t, x), self.call_price(t, x)
        if reward is None and price is None:
            return None
        return self.exit_for(reward, price, fit.value(x), peak)

    def exit_for(
        self,
        reward: Tensor | None,
        price: Tensor | None,
        going_on: Tensor,
        peak: Peak | None = None,
    ) -> Exit:
        """Given what stopping, a call and going on are worth, each (n,)."""
        stops = is_called = torch.zeros_like(going_on, dtype=torch.bool)
        paid = torch.zeros_like(going_on)
        if reward is not None:
            stops = self.sign * reward >= self.sign * going_on
            if peak is not None:
                stops &= ~(peak.is_near & (self.sign * peak.worth > self.sign * reward))
            paid = reward.where(stops, paid)
        if price is not None:
            is_called = price < going_on
            stops, paid = stops | is_called, price.where(is_called, paid)
        return Exit(stops, paid, is_called)

    def in_motion(self, t: float, a: Tensor) -> Tensor:
        """The controls `a` (n, k) of paths that go on. With zero noise they would never move."""
        frozen = self.zero_noise
        return frozen.with_noise(a) if frozen and t >= frozen.start else a

    def peak(
        self, dates: tuple[float, float], x: Tensor, a: Tensor, fit: Continuation
    ) -> Peak | None:
        """The peaks that paths from `x` (n, d) under `a` (n, k) may touch, and would stop on."""
        if not self.has_peaks:
            return None
        with torch.no_grad():
            # Beside a ridge the value slopes towards it, even where the reward is flat.
            across = x.new_ones(len(x), 1) if self.n_noises == 1 else fit.z(dates[0], x, a)
            across = torch.nn.functional.normalize(across, dim=1, eps=1e-30)
            if (found := self.ridges(dates, x, a, across)) is None:
                return None
            top, move = self.reward(dates[1], found.move.state), found.move
            assert top is not None
            wanted = self.sign * top >= self.sign * fit.value(move.state)
            rows = found.rows[wanted]
            peak = Peak(across, *(x.new_full((len(x),), none) for none in (1.0, torch.inf, 0.0)))
            peak.normal[rows] = found.normal[wanted]
            peak.first[rows], peak.last[rows] = found.first[wanted], found.last[wanted]
            peak.worth[rows] = (move.reward + move.weight * top)[wanted]
        return peak

    def ridges(
        self,
        dates: tuple[float, float],
        x: Tensor,
        a: Tensor,
        across: Tensor,
        any_angle: bool = False,
    ) -> Ridges | None:
        """None also if the step ends on an event, or if no path may end in the middle of it."""
        problem, (t, end) = self.problem, dates
        if end == problem.horizon or end in problem.event_times:
            return None
        if any(self.reward(when, x[:1]) is None for when in (t + (end - t) / 2**0.5, end)):
            return None

        def height(when: float, states: Tensor) -> Tensor:
            reward = self.reward(when, states)
            if reward is None:
                return states.new_zeros(len(states))
            allowed = reward.nan_to_num(neginf=0.0)  # as for an option that is out of the money
            return self.sign * torch.where(reward.isinf(), allowed.min().clamp_max(0), reward)

        return find_ridges(problem, height, dates, x, a, across, any_angle, self.crossing)
