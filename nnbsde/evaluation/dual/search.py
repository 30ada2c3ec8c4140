"""Searches each path of noise for the controls, and the date to stop, that earn most on it.

It is a beam search. At each date every member of the beam tries a few controls, and goes on from
whichever trial of any member it likes best. The members differ in the *price* that they put on
moving the state, so that some pay now to be elsewhere later. The first has no price, and so keeps
the best total so far.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from nnbsde.evaluation.dual.reference import Reference
from nnbsde.evaluation.dual.residual import DualStep
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.base import positive_mask
from nnbsde.problem.coefficients import diffusion, drift
from nnbsde.problem.derivatives import Jet
from nnbsde.problem.impulses import date_reward, impulse_of
from nnbsde.problem.mixins import WithExit, WithImpulses
from nnbsde.problem.peaks import Peak
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.expectation import OneStep
from nnbsde.simulation.rollout import weighted

# Three members' prices are these shares of the slope of the residuals still to come. That slope
# holds only near the policy's own path, and less so the rougher the fit, hence the wide range.
# The whole of it suits a problem with little noise, whose best path is the policy's, corrected.
_TRUST = (0.04, 0.2, 1.0)
# Random controls that a member tries along a whole path. Few dates get many each, since a long
# step, as in an inventory, may hide its best control anywhere.
_RANDOM_TRIALS = 192
# A member stops pushing once it is this many standard deviations of the training states from the
# policy's path. Two real policies on the same noise seldom part further. With many controls,
# foresight alone could go ten times as far, and collect the fit's errors where no policy ever is.
_REACH = 1.5
_FAR_DRAW, _MOST_FALL = 4, 0.75  # under that many standard deviations, a state may lose this share
_NEAREST = 1e-3  # the least share of the way from the policy's control to another that is tried


@dataclass(frozen=True)
class InformationRelaxation:
    """Who sees the future: all who may stop and push the total its way, and perhaps the control.

    The others keep to the policy.
    """

    policy: FeedbackPolicy
    sign: float
    steers: bool  # otherwise the control follows the policy

    def gains(self, reference: Reference, visited: Tensor, stream: Stream) -> Tensor:
        """How much better than the policy's total the best one found is, on each kept path (n,).

        `visited` (m, d) are typical training states.
        """
        start, n, problem = reference.start, len(reference.start), self.policy.task.problem
        prices = [torch.zeros_like(start)[None]] * len(reference.steps)
        if self.steers and (len(problem.controls.free) or isinstance(problem, WithImpulses)):
            prices = self._prices(reference, stream)
        best = self._best_totals(reference, prices, visited, stream)
        usual = self.sign * reference.totals + self.steers * reference.holding
        return (best - usual[:n]).clamp_min(0).where(best.isfinite(), torch.nan)

    def _best_totals(
        self, reference: Reference, prices: list[Tensor], visited: Tensor, stream: Stream
    ) -> Tensor:
        """The best total (n,) that any member reaches, times the sign."""
        steps, start = reference.steps, reference.start
        covariance = visited.T.cov().view(start.shape[1], -1)
        (width, n, d), paths = prices[0].shape, torch.arange(len(start), device=start.device)
        x = start.repeat(width, 1)
        total = self.sign * self.policy.blended_value(0.0, x).double()
        weight, best = torch.ones_like(total), torch.full_like(total, -torch.inf)
        n_random = max(1, _RANDOM_TRIALS // len(steps))
        for step, price, usual in zip(steps, prices, reference.states, strict=True):
            pushed = (price * (x.view(-1, n, d) - usual)).sum(2, True)
            reach = _REACH * ((price @ covariance) * price).sum(2, True).sqrt()
            price = price * (pushed <= reach)
            t, value = step.ahead.start, self.policy.blended_value(step.ahead.start, x)
            options = []
            for moved, earned in self._after_impulses(t, x, stream):
                pushing = price.flatten(0, 1) if width > 1 else None
                found = self._options(step, moved, value - earned, pushing, n_random, stream)
                stopped, residuals, states, kept = found
                best = torch.maximum(best, _possible(total + weighted(weight, stopped)))
                options.append((total + weighted(weight, residuals), states, weight * kept))
            totals, states, weights = map(torch.cat, zip(*options, strict=True))
            totals, states = _possible(totals).view(-1, n), states.view(-1, n, d)
            weights = weights.view(-1, n)
            paid = torch.einsum("rnd,cnd->rcn", price, states - states[0])
            chosen = (totals + (weights * paid).nan_to_num(0, 0, 0)).argmax(1)
            total, weight, x = (
                each[chosen, paths].flatten(0, 1) for each in (totals, weights, states)
            )
        return torch.maximum(best, total).view(width, n).amax(0)

    def _after_impulses(
        self, t: float, x: Tensor, stream: Stream
    ) -> list[tuple[Tensor, Tensor | float]]:
        """States (m, d) to go on from, with what each earns now: the policy's, and any others."""
        policy, problem = self.policy, self.policy.task.problem
        if (chosen := policy.impulse(t, x)) is None:
            return [(x, 0.0)]
        assert isinstance(problem, WithImpulses)
        tried = [chosen]
        if self.steers:
            tried.append(impulse_of(problem, t, x, chosen.size).only(~chosen.acts))
        if self.steers and len(problem.impulses.landmarks()) > 2:
            tried.append(impulse_of(problem, t, x, problem.impulses.near(chosen.size, stream)))
        return [(each.state, each.reward + date_reward(problem, t, each.state)) for each in tried]

    def _options(
        self,
        step: DualStep,
        x: Tensor,
        value: Tensor,
        price: Tensor | None,
        n_random: int,
        stream: Stream,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The signed residual (m,) of stopping. Then for each control that is tried, that of going
        on (tried, m), with the states (tried m, d) and the weights (tried, m) that it leads to."""
        t = step.ahead.start
        a, jet = self.policy.fit_at(t).decide(t, x)
        peak, tried = step.peak(x, a), [a]
        if price is not None and len(self.policy.task.problem.controls.free):
            tried += self._trials(step, x, a, jet, peak, price, n_random, stream)
        q, states, kept = step.outlooks(x, tried, jet)
        residuals = _possible(self.sign * (q.view(len(tried), -1) - value))
        if self.steers:  # the best of them stands for a control that may change at any moment
            best_trial = residuals.argmax(0)[None, :, None]
            best_held = torch.stack(tried).take_along_dim(best_trial, 0)[0]
            residuals += step.holding_cost(x, best_held, peak)
        stopped = torch.full_like(value, -torch.inf)
        if (stopping := self._stopping(t, x, peak, value)) is not None:
            stopped, residuals = stopping[0], residuals.masked_fill(stopping[1], -torch.inf)
        return stopped, residuals, states, kept.view(len(tried), -1)

    def _prices(self, reference: Reference, stream: Stream) -> list[Tensor]:
        """For each step, what each member would pay (members, n, d) to move the state at its end.

        The last two push along a random direction, one each way, which needs no derivative. To
        them the states' spread is worth from one to ten times the spread of the totals.
        """
        heading = stream.normal(*reference.states[0].shape)
        worth = 10 ** stream.uniform(len(heading), 1) * float(reference.totals.std())
        heading *= worth / heading.norm(dim=1, keepdim=True)
        prices = []
        for slope, spread in zip(self._slopes(reference), reference.spreads, strict=True):
            blind = torch.where(spread > 0, heading / spread, 0.0)
            prices.append(torch.stack([*(share * slope for share in (0, *_TRUST)), blind, -blind]))
        return prices

    def _slopes(self, reference: Reference) -> list[Tensor]:
        """At each step's end, the gradient (n, d) of the residuals to come on the policy's path."""

        def from_here(step: DualStep, a: Tensor, later: Tensor, slope: Tensor, x: Tensor) -> Tensor:
            t, peak = step.ahead.start, step.peak(x, a)
            value = self.policy.task.stopping.best(t, x, self.policy.going_on(t, x))
            q, state, weight = step.redrawn().outlook(x, a, None, peak)
            going_on = self.sign * (q - value) + weight * (later + _moved(slope, state))
            if (stopping := self._stopping(t, x, peak, value)) is None:
                return going_on
            residual, must = stopping
            return torch.where(must | (residual > going_on), residual, going_on)

        slopes = [torch.zeros_like(reference.states[0])]
        later = slopes[0].sum(1)
        dates = list(zip(reference.steps, reference.controls, reference.states, strict=True))
        for step, a, x in dates[:0:-1]:
            later, slope = _with_slope(partial(from_here, step, a, later, slopes[-1]), x)
            slopes.append(slope)
        return slopes[::-1]

    def _stopping(
        self, t: float, x: Tensor, peak: Peak | None, value: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """The signed residual (m,) of stopping, -inf where it is no option, and who must stop."""
        stopping, must = self.policy.task.stopping, torch.zeros_like(value, dtype=torch.bool)
        offers = [(stopping.sign, stopping.reward(t, x)), (-1, stopping.call_price(t, x))]
        if not (ways := [way for way, offer in offers if offer is not None]):
            return None
        best = torch.full_like(value, -torch.inf)
        for way, offer in offers:
            if offer is not None and way == self.sign:
                best = best.maximum(self.sign * offer)
        if -self.sign in ways and (leaving := self.policy.exit(t, x, peak)):
            must = leaving.is_called if self.sign > 0 else leaving.stops & ~leaving.is_called
            best = torch.where(must, self.sign * leaving.reward, best)
        return best - self.sign * value, must

    def _trials(
        self,
        step: DualStep,
        x: Tensor,
        a: Tensor,
        jet: Jet | None,
        peak: Peak | None,
        price: Tensor,
        n_random: int,
        stream: Stream,
    ) -> list[Tensor]:
        """Controls (m, k) to try beside the policy's `a`: the best up a slope, and random ones."""
        controls = self.policy.task.controls_at(step.ahead.start)

        def worth(a: Tensor) -> Tensor:
            q, state, weight = step.redrawn().outlook(x, a, jet, peak)
            return self.sign * q + weight.detach() * (price * (state - x)).sum(1)

        def some_share() -> Tensor:
            """A third go all the way, and the others any share of it, of every order."""
            return (_NEAREST ** (stream.uniform(len(a), 1) - 1 / 3)).clamp_max(1)

        here, slope = _with_slope(worth, a)
        uphill = torch.where(slope > 0, controls.high.to(a), controls.low.to(a))
        uphill = torch.where(slope == 0, controls.sample(len(a), stream, 1.0, 0.0), uphill)
        uphill, probed = self._in_reach(step.ahead, x, a, uphill), some_share()
        change = worth(controls.project(torch.lerp(a, uphill, probed))) - here
        rise = (slope * (uphill - a)).sum(1, True)
        tried = [torch.lerp(a, uphill, _top_of_parabola(rise, probed, change[:, None]))]
        for _ in range(n_random):
            far = self._in_reach(step.ahead, x, a, controls.sample(len(a), stream, 0.5, 0.0))
            tried.append(torch.lerp(a, far, some_share()))
        return [controls.project(each) for each in tried]

    def _in_reach(self, step: OneStep, x: Tensor, a: Tensor, far: Tensor) -> Tensor:
        """`far` (m, k), drawn towards `a` where one step would leap for an exit.

        The mean over such a step is so noisy that a lucky one would beat every sound control.
        """
        problem, t, far = step.problem, step.start, self._short_of_zero(step, x, a, far)
        if not (self.policy.task.is_steered and isinstance(problem, WithExit)):
            return far
        noise = diffusion(problem, t, x, a).flatten(1).norm(dim=1, keepdim=True)
        leap = (drift(problem, t, x, far) - drift(problem, t, x, a)).norm(dim=1, keepdim=True)
        share = (noise / step.dt**0.5 / leap).clamp_max(1)
        return torch.lerp(a, far, share.where(noise > 0, 1.0).nan_to_num(1))

    def _short_of_zero(self, step: OneStep, x: Tensor, a: Tensor, far: Tensor) -> Tensor:
        """`far` (m, k), drawn towards `a` where one step could wipe out a positive state."""
        problem, t = step.problem, step.start
        if not self.policy.task.is_steered or not (positive := positive_mask(problem, x)).any():
            return far

        def fall(a: Tensor) -> Tensor:
            noise = diffusion(problem, t, x, a).reshape(*x.shape, -1).norm(dim=2)
            return _FAR_DRAW * noise * step.dt**0.5 - drift(problem, t, x, a) * step.dt

        room, added = (_MOST_FALL * x - (usual := fall(a))).clamp_min(0), fall(far) - usual
        shares = torch.where(positive & (added > room), room / added, 1.0)
        return torch.lerp(a, far, shares.amin(1, True))


def _possible(amounts: Tensor) -> Tensor:
    """A trial that leads to where the problem has no meaning is never chosen."""
    return amounts.where(amounts.isfinite(), -torch.inf)


def _top_of_parabola(rise: Tensor, probed: Tensor, change: Tensor) -> Tensor:
    """Where on [0, 1] a parabola is highest, from its slope at 0 and its `change` at `probed`.

    With no slope to go by, it is the far end.
    """
    sag = (rise * probed - change) / probed.square()
    top = torch.where((rise > 0) & (2 * sag > rise), rise / (2 * sag), 1.0)
    return top.where(change.isfinite(), probed / 2)


def _moved(price: Tensor, state: Tensor) -> Tensor:
    """Zeros (m,) whose gradient is that of `price` times `state`."""
    return (price * (state - state.detach())).sum(1)


def _with_slope(function: Callable[[Tensor], Tensor], rows: Tensor) -> tuple[Tensor, Tensor]:
    """A function's values (m,) and their gradients, or zeros where autograd finds none."""
    with torch.enable_grad():
        rows = rows.detach().clone().requires_grad_()
        try:
            values = function(rows)
            slope = torch.autograd.grad(values.sum(), rows)[0]
        except Exception:  # the user's code leaves torch; a real fault shows without gradients too
            return rows.new_zeros(len(rows)), torch.zeros_like(rows)
    return values.detach(), slope.nan_to_num(0, 0, 0)
