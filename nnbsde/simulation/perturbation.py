"""How paths depart from their guide: far enough to see better controls, but not into ruin."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem
from nnbsde.problem.move import unchecked
from nnbsde.runtime.streams import Stream
from nnbsde.simulation.estimate import PROBE_PATHS
from nnbsde.simulation.guide import Feedback, Steering
from nnbsde.simulation.rollout import Decision, Noise, Rollout

_LARGEST = 0.5  # of a control's size; more would turn a purchase into a sale
_AT_ZERO = 0.05  # of its scale, for a control at zero, which may be there because more is ruinous
_MOST_WAVES = 2  # over the horizon; quicker ones would cancel before they moved the state
# A path is ruined if it falls this many times the size of the rewards below the guide's own. A fit
# that had to cover such values would have errors as large as the value that is sought. Feedback
# corrects most departures, so what is left of them then belongs to the tails that the fit needs.
_RUIN, _RUIN_WITHOUT_FEEDBACK = 30, 0.5
_SHRINKINGS = (0.4, 0.15, 0.05, 0.01)  # a path that is ruined even at the last follows its guide


@dataclass(frozen=True)
class Perturbation:
    """Each path's own slow wave, by which its control departs from the guide's."""

    problem: ControlProblem
    policy: Feedback
    steering: Steering
    height: Tensor  # (n, 1)
    phase: Tensor  # (n, k)
    waves: Tensor  # (n, k)

    @classmethod
    def drawn(
        cls, problem: ControlProblem, policy: Feedback, steering: Steering, n: int, stream: Stream
    ) -> "Perturbation":
        height, phase = stream.uniform(n, 1), stream.uniform(n, problem.controls.dim)
        waves = _MOST_WAVES * stream.uniform(*phase.shape).square()
        return cls(problem, policy, steering, height, phase, waves)

    def marks(self, t: float, x: Tensor) -> Tensor:
        """Controls (n, k) near the guide's at states `x` (n, d)."""
        steering, a, progress = self.steering, self.policy(t, x), t / self.problem.horizon
        wave = self.height * torch.sin(2 * math.pi * (self.phase + self.waves * progress))
        # In proportion, so that a path that has little left to sell or spend does not overdraw.
        size = torch.where(a == 0, _AT_ZERO * steering.control_scale, _LARGEST * a.abs())
        size = steering.control_scale if steering.is_open_loop else size
        return steering.trust_region.controls_at(self.problem, t).project(a + wave * size)

    def short_of_ruin(
        self,
        times: Sequence[float],
        today: Tensor,
        x: Tensor,
        noise: Callable[[float, float], Tensor],
    ) -> tuple["Perturbation", Tensor]:
        """These waves and the starting states `x` (n, d), drawn in for paths that they ruin.

        `today` (n, d) is the initial state.
        """
        n, rows = len(x), torch.arange(len(x), device=x.device)

        def outcomes(rows: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
            height, phase, waves = self.height[rows] * share, self.phase[rows], self.waves[rows]
            some = replace(self, height=height, phase=phase, waves=waves)
            start = torch.lerp(today[rows], x[rows], share)
            return some._outcomes(times, start, lambda t, end: noise(t, end)[rows])

        kept = torch.ones_like(self.height)
        with_guides = torch.cat([rows, rows[:PROBE_PATHS]])
        scores, sizes = outcomes(with_guides, torch.cat([kept, 0 * kept[:PROBE_PATHS]]))
        is_sound = scores[n:].isfinite()
        if not is_sound.any() or not (size := sizes[n:][is_sound].quantile(0.9)) > 0:
            return self, x
        ruin = _RUIN_WITHOUT_FEEDBACK if self.steering.is_open_loop else _RUIN
        least = scores[n:][is_sound].median() - ruin * size
        if len(rows := rows[scores[:n] < least]):
            shares = x.new_tensor(_SHRINKINGS).repeat_interleave(len(rows))[:, None]
            is_enough = outcomes(rows.repeat(len(_SHRINKINGS)), shares)[0] >= least
            kept[rows] = (shares * is_enough[:, None]).view(len(_SHRINKINGS), -1, 1).amax(0)
        return replace(self, height=self.height * kept), torch.lerp(today, x, kept)

    def _outcomes(self, times: Sequence[float], x: Tensor, noise: Noise) -> tuple[Tensor, Tensor]:
        """Each path's signed reward (n,), -inf if it has no meaning, and its parts' sizes."""
        size, is_sound = torch.zeros_like(x[:, 0]), self.steering.admits(x)

        def decide(t: float, end: float, states: Tensor) -> Decision:
            return Decision(self.marks(t, states.where(is_sound[:, None], x)))

        for step in Rollout(self.problem, times, decide, unchecked).steps(x, noise):
            is_sound &= self.steering.admits(step.move.state)
            size = size + (step.weight * step.move.reward).abs()
        last = step.final_weight * self.problem.terminal_reward(step.move.state)
        scores = self.steering.sign * (step.earned + last)
        return scores.where(is_sound & scores.isfinite(), -torch.inf), size + last.abs()
