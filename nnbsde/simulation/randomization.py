"""Control randomization: training paths of (X, I), with I a marked Poisson process."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem, decision_times, is_simulator, positive_mask
from nnbsde.problem.check import start_states
from nnbsde.problem.constraints import within_bounds
from nnbsde.problem.controls import ControlSet
from nnbsde.problem.endless import is_cut_off
from nnbsde.problem.mixins import is_discontinuous
from nnbsde.problem.move import Check, Move, advance, arrival_of, unchecked
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.problem.trust_region import WholeSet
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.tensors import CANCELLATION
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import STATISTICS_PATHS, TRIAL_PATHS
from nnbsde.simulation.grid import graded_grid, kink_times
from nnbsde.simulation.guide import Guide
from nnbsde.simulation.perturbation import Perturbation
from nnbsde.simulation.rollout import Decision, Rollout
from nnbsde.simulation.survey import Survey
from nnbsde.simulation.visits import displaced

_SHARE_AT_START = 0.1  # a simulator may leave today's state at once, never to come near it again
_TAIL = 0.002  # of the paths, at either end of a coordinate; so few cannot pin a slope down
_GUIDED_SHARE = 0.75  # the other paths stay random, so that the fit also sees where else to go


@dataclass(frozen=True)
class Randomization:
    """The law of the training paths; `conf/solver/default.yaml` explains the fields."""

    jump_intensity: float
    corner_share: float
    mark_correlation: float
    mark_range: float
    dispersion: float
    stray_share: float = 0.0


@dataclass(frozen=True)
class Region:
    """Where the paths went. `low` and `high` are (dates, d); the rest is (d,), over all dates,
    with `centre` and `spread` in logarithms where `positive`."""

    low: Tensor
    high: Tensor
    positive: Tensor
    centre: Tensor
    spread: Tensor


class TrainingPaths:
    """This process's share of the paths of (X, I).

    Each step has its own random streams, so any stretch can be simulated again. Past
    `memory_bytes`, only every sqrt(N)-th date is kept and the rest is replayed on demand.
    A `guide` replaces the random control by one near its policy.
    """

    def __init__(
        self,
        problem: ControlProblem,
        times: Sequence[float],
        n_paths: int,
        n_noises: int,
        law: Randomization,
        workers: Workers,
        memory_bytes: float = math.inf,
        guide: Guide | None = None,
        survey: Survey | None = None,
    ) -> None:
        self.problem, self.times, self.law, self.workers = problem, times, law, workers
        self.n_paths, self.n_noises, self.guide = workers.share(n_paths), n_noises, guide
        self._kinks = kink_times(problem)
        stream = workers.stream(Purpose.START)
        # Paths of unequal liveliness reach the tails, and in high dimension leave the thin shell
        # on which a Gaussian concentrates.
        self._liveliness = 1 + min(law.dispersion, 0.5) * (2 * stream.uniform(self.n_paths, 1) - 1)
        self.survey = survey or Survey()
        self.mixture = mixture = self.survey.mixture
        self._components = mixture.components(self.n_paths, stream) if mixture else None
        self.steering = guide.steering if guide else None
        self.trust_region = self.steering.trust_region if self.steering else WholeSet()
        self.trend_alone = self.steering.trend_alone if self.steering else None
        x, self._perturbation = self._start(stream), None
        if guide and self.steering:
            waves = workers.stream(Purpose.PERTURBATION)
            today = start_states(problem, len(x), workers)
            drawn = Perturbation.drawn(problem, guide.policy, self.steering, len(x), waves)
            self._perturbation, x = drawn.short_of_ruin(times, today, x, self._noise)
        pair = x, self._marks(0, x, None)
        whole = len(times) * sum(part.nbytes for part in pair) <= memory_bytes
        self._stride = 1 if whole else math.ceil(len(times) ** 0.5)
        self._kept: dict[int, tuple[Tensor, Tensor]] = {}
        self._replayed: dict[int, tuple[Tensor, Tensor]] = {}
        # The bulk (2, dates, d) is each coordinate's range without its tails.
        self.region, self.bulk = self._simulate(pair)

    def at(self, index: int) -> tuple[Tensor, Tensor]:
        """X (n, d) and I (n, k) at date `index`."""
        if index in self._kept:
            return self._kept[index]
        if index not in self._replayed:
            first = index - index % self._stride
            dates = range(first, index + 1)
            self._replayed = dict(zip(dates, self._onward(first, *self._kept[first]), strict=False))
        return self._replayed[index]

    def controls_at(self, t: float) -> ControlSet:
        return self.trust_region.controls_at(self.problem, t)

    def region_of(self, x: Tensor) -> Region:
        """The region, with the centre and spread of one date's states `x` (n, d) alone."""
        whole = self.region
        centre, square = self.workers.mean(_moments(torch.where(whole.positive, x.log(), x)))
        spread = (square - centre**2).clamp_min(0).sqrt().to(x)
        spread = torch.where(spread > CANCELLATION * whole.spread, spread, whole.spread)
        return replace(whole, centre=centre.to(x), spread=spread)

    def sample(self) -> tuple[Tensor, Tensor]:
        """Typical states (m, d) and controls (m, k): copies of a few paths at the middle date."""
        x, marks = self.at((len(self.times) - 1) // 2)
        return x[: 2 * TRIAL_PATHS].clone(), marks[: 2 * TRIAL_PATHS].clone()

    def increments(self, index: int) -> Tensor:
        """The Brownian increments (n, q) that leave date `index`."""
        dt = self.times[index + 1] - self.times[index]
        stream = self.workers.stream(Purpose.PATHS, index)
        return stream.normal(self.n_paths, self.n_noises).mul_(dt**0.5)

    def _noise(self, start: float, end: float) -> Tensor:
        dw = self.increments(self.times.index(start))
        dw = dw.mul_(self._liveliness) if self.law.dispersion else dw
        return dw + self.mixture.shifts(start, end)[self._components] if self.mixture else dw

    def _onward(self, first: int, x: Tensor, marks: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """(X, I) on date `first`, as given, and on each date after it."""
        yield x, marks
        rollout = Rollout(self.problem, self.times[first:], lambda *_: Decision(marks))
        for index, step in enumerate(rollout.steps(x, self._noise, self._take), first + 1):
            marks = self._marks(index, step.move.state, marks)
            yield step.move.state, marks

    def _simulate(self, first: tuple[Tensor, Tensor]) -> tuple[Region, Tensor]:
        positive = positive_mask(self.problem, first[0])
        lows, highs, plain, logged = [], [], [], []
        for index, pair in enumerate(self._onward(0, *first)):
            if index % self._stride == 0:
                self._kept[index] = pair
            x = pair[0][:STATISTICS_PATHS]
            n_in_tail = math.ceil(_TAIL * len(x))
            lows.append(x.topk(n_in_tail, 0, largest=False).values[[0, -1]])
            highs.append(x.topk(n_in_tail, 0).values[[0, -1]])
            plain.append(_moments(x))
            logged.append(_moments(x.clamp_min(1e-30).log()))
        low, usual_low = self.workers.reduce(torch.stack(lows, 1), "min")
        high, usual_high = self.workers.reduce(torch.stack(highs, 1), "max")
        # An Euler step can take a positive state below zero, where it has no logarithm.
        positive = positive & (low >= 0).all(0)
        moments = torch.where(positive, torch.stack(logged), torch.stack(plain))
        centre, square = self.workers.mean(moments.mean(0))
        spread = (square - centre**2).clamp_min(0).sqrt()
        spread = torch.where(spread > 1e-6 * centre.abs(), spread, centre.abs().clamp_min(1))
        region = Region(low, high, positive, centre.to(low), spread.to(low))
        return region, torch.stack([usual_low, usual_high])

    def _start(self, stream: Stream) -> Tensor:
        x = start_states(self.problem, self.n_paths, self.workers)
        if self.law.dispersion == 0:
            return x
        noise = stream.normal(*x.shape) * stream.uniform(len(x), 1) * 2 * self.law.dispersion
        scattered = structure_of(self.problem).scatter_start(noise)
        if scattered is None:
            law = replace(self.law, dispersion=0.0)
            few = self.problem, self.times, TRIAL_PATHS, self.n_noises
            undispersed = TrainingPaths(*few, law, self.workers, 0, self.guide)
            if (
                is_simulator(self.problem)
                or is_discontinuous(self.problem)
                or is_cut_off(self.problem)
            ):
                scattered = undispersed._early_states(len(x), self.law.dispersion, stream)
            else:
                scattered = _within(undispersed.region, x, noise)
        held = self.controls_at(0.0).sample(len(x), stream, 0.0, 0.0)
        alive = self.problem.survival(0.0, scattered, held, self.times[1], scattered) > 0
        return _respawn(scattered, alive, stream)

    def _early_states(self, n: int, dispersion: float, stream: Stream) -> Tensor:
        """States (n, d) that these paths reach. A simulator may know no others, if it counts."""
        reached = torch.stack([x for x, _ in self._onward(0, *self._kept[0])])
        # A diffusion's spread grows as the root of time, hence the square.
        moments = (stream.uniform(n) * 2 * dispersion).square() * self.times[-1]
        dates = torch.bucketize(moments, moments.new_tensor(self.times[1:-1]), right=True)
        has_left = stream.uniform(n) > _SHARE_AT_START
        return reached[(dates + 1) * has_left, stream.integers(self.n_paths, n)]

    def _take(
        self,
        problem: ControlProblem,
        t: float,
        end: float,
        x: Tensor,
        a: Tensor,
        dw: Tensor,
        check: Check,
    ) -> Move:
        """A step after which all paths are still of use: those that end become copies of others."""
        if is_discontinuous(problem):
            own = self.workers.stream(Purpose.VISITS, self.times.index(end))
            x = displaced(problem, t, end, x, a, self.guide.intervene if self.guide else None, own)
        if self.law.dispersion == 0 and not self.steering:
            return advance(problem, t, end, x, a, dw, check)
        stream = self.workers.stream(Purpose.START, self.times.index(end))
        if self.steering and self.steering.kept_positive.any():
            is_sound = self.steering.admits(arrival_of(problem, t, x, a, end - t, dw, unchecked))
            rows = _respawn(torch.cat([x, a, dw], 1), is_sound, stream)
            x, a, dw = rows.split([part.shape[1] for part in (x, a, dw)], 1)
        _, x, _, weight = advance(problem, t, end, x, a, dw, check)
        if end in self._kinks[:-1] and not decision_times(problem):
            # An event can tie coordinates together (a fixing copies the spot). Unless they are
            # parted again, no fit can tell their derivatives apart.
            dt = (self._kinks[bisect_right(self._kinks, end)] - end) / 8
            parted = problem.transition(end, x, a, dt, stream.normal(*dw.shape) * dt**0.5)
            parted = within_bounds(problem, parted)
            x, weight = parted, weight * problem.survival(end, x, a, dt, parted)
        x = _respawn(x, weight > 0, stream) if isinstance(weight, Tensor) else x
        return Move(x, x, 0.0, 1.0)

    def _marks(self, index: int, x: Tensor, marks: Tensor | None) -> Tensor:
        t, law = self.times[index], self.law
        if self._perturbation:
            return self._perturbation.marks(t, x)
        stream = self.workers.stream(Purpose.MARKS, index)
        controls = self.problem.controls_at(t)
        guided = self.guide.policy(t, x) if self.guide else None

        def draw(n: int) -> Tensor:
            if guided is not None:
                return guided[stream.integers(len(guided), n)]
            drawn = controls.sample(n, stream, law.corner_share, law.mark_correlation)
            if law.mark_range == 1:
                return drawn
            centre = (controls.low + controls.high).to(drawn) / 2
            return controls.project(torch.lerp(centre, drawn, law.mark_range))

        if marks is None:
            marks = draw(len(x))
        else:
            chance = -math.expm1(-law.jump_intensity * (t - self.times[index - 1]))
            jumps = (stream.uniform(len(x)) < chance).nonzero()[:, 0]
            unchanged = controls is self.problem.controls
            marks = marks.clone() if unchanged else controls.project(marks).clone()
            marks[jumps] = draw(len(jumps))
        if guided is not None:
            # Interleaved, so that any leading or trailing block of paths is a fair sample.
            follows = torch.arange(len(x), device=x.device) % 4 < 4 * _GUIDED_SHARE
            if law.stray_share > 0:
                # A fit is asked where one step under any control leads, so it must have seen that.
                strays = stream.uniform(len(x), 1) < law.stray_share
                random = controls.sample(len(x), stream, law.corner_share, law.mark_correlation)
                guided = torch.where(strays, random, guided)
            marks = torch.where(follows[:, None], guided, marks)
        return marks


def training_paths(
    plan: Plan, n_steps: int, guide: Guide | None, survey: Survey | None = None
) -> TrainingPaths:
    """Paths under the random control, or near `guide` if there is one."""
    s = plan.settings
    law = Randomization(**{each.name: getattr(s, each.name) for each in fields(Randomization)})
    times, room = graded_grid(plan, n_steps), plan.memory.room_for_paths
    return TrainingPaths(
        plan.problem, times, s.n_paths, plan.size.noise, law, plan.workers, room, guide, survey
    )


def _moments(x: Tensor) -> Tensor:
    """The mean and the mean square (2, d) of `x` (n, d)."""
    return torch.stack([x.double().mean(0), x.double().square().mean(0)])


def _within(reached: Region, x: Tensor, noise: Tensor) -> Tensor:
    """`x` scattered, but only as far as the dynamics go, which is known safe."""
    scale = torch.where(reached.positive, reached.spread.clamp_max(2), reached.spread)
    scattered = torch.where(reached.positive, x * (noise * scale).exp(), x + noise * scale)
    return scattered.clamp(reached.low.amin(0), reached.high.amax(0))


def _respawn(x: Tensor, alive: Tensor, stream: Stream) -> Tensor:
    """Replace absorbed paths by copies of live ones: the value is only needed where they live."""
    if alive.all() or not alive.any():
        return x
    survivors = x[alive]
    return torch.where(alive[:, None], x, survivors[stream.integers(len(survivors), len(x))])
