"""The default regressor: Q(x, a) = V(x) + advantage(x, a), with both parts from one network.

The advantage is the Hamiltonian of the network's own derivatives, so the control's O(dt)
effect is never estimated against the O(sqrt dt) noise.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from nnbsde.heads.selection import probe_hamiltonians, select_head, select_steering_head
from nnbsde.problem.check import Dimensions
from nnbsde.problem.structure import structure_of
from nnbsde.regression.interface import Losses, Regressor, Step, StepFit, Task
from nnbsde.regression.network import sizes
from nnbsde.regression.network.catching_up import kept_up
from nnbsde.regression.network.fit import NetworkFit
from nnbsde.regression.network.new_shape import fit_new_shape
from nnbsde.regression.network.noise import stratified_noise
from nnbsde.regression.network.pooled import PooledNetwork, network_from
from nnbsde.regression.network.shapes import plain_fit
from nnbsde.regression.network.sizes import Roughness
from nnbsde.regression.network.steep import jump_ahead, on_steep_layer
from nnbsde.regression.network.targets import expected_value, improved_targets
from nnbsde.regression.network.training import Effort, Trained, has_many_events, trained_from
from nnbsde.runtime.memory import Footprint
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.randomization import TrainingPaths

# Within this many steps of a payoff or an event, the value's curvature changes so much in one
# step that the later date's Hessian cannot pick this date's control.
_STEPS_NEAR_KINK = 2
_ITERATIONS_NEAR_KINK = 4  # times the usual number, to keep up with that change, or with a jump
# Between events a jump must be smoothed away in few dates. Units that stay sharp would ripple the
# Hessian, so with under half of the dates they get more decay, and more iterations to give way.
_HASTY, _HASTY_PATIENCE = 2, 4
_MOST_HASTE = 4  # with ten times the decay the fitted value sags
# A held-out error above this share of the targets' range is about as large as a control's whole
# effect on a typical value, so the control read from such a fit cannot be trusted.
_UNTRUSTED_FIT = 0.05
# At a kink the best control may be the quietest, which has about this share of the marks' variance.
_LEAST_DIFFUSION = 0.3


@dataclass(frozen=True)
class NetworkRegressor(Regressor):
    """At each date, values the control that the nearest fit prefers, and trains on those values."""

    # An earlier solve's fits, by the date on which each one's step ends.
    precedents: Mapping[float, Trained] = field(default_factory=dict)

    forward_chunk = 8192
    keeps_to_a_span = True
    suits_any_state = True

    def fit(self, step: Step) -> NetworkFit:
        later, n_noises = step.later, step.paths.n_noises
        assert later is None or isinstance(later, NetworkFit)
        # Each of many events changes the value little, so only the step onto it gets a draft, and
        # every date gets half of the paths.
        is_one_of_many = has_many_events(step) and later is not None
        reach = 0 if is_one_of_many else _STEPS_NEAR_KINK * step.dt
        near_kink = step.time_to_kink == 0 or step.time_to_kink < reach
        jump, is_steep = jump_ahead(step), False
        if is_one_of_many:
            step = _half_of(step)
        shape = step.paths.steering.shape if step.paths.steering else None
        is_smooth = shape or (later and later.network.is_exponential)
        if not is_smooth and (steep := on_steep_layer(step, near_kink)):
            (step, jump), is_steep = steep, True

        x, stream = step.states, step.paths.workers.stream(Purpose.TARGETS, step.index)
        noise = stratified_noise(
            self._pair_count(step, near_kink, is_steep), len(x), n_noises, stream
        )

        def improved(start: Trained, effort: Effort) -> NetworkFit:
            guide = NetworkFit(step.task, *start)
            targets = improved_targets(step, guide, x, step.marks, noise, stream)
            if shape:
                return NetworkFit(step.task, *plain_fit(shape, step.paths, x, targets.values))
            if isinstance(network := start.network, PooledNetwork) and not (near_kink or is_steep):
                start = start._replace(network=network.blurred(_least_variance(step, noise[0])))
            trained = trained_from(start, step, targets, effort)
            if step.task.span:
                trained = kept_up(step, trained, targets, self.settings)
            return NetworkFit(step.task, *trained, is_steep, jump)

        start = Trained(later.network, later.losses) if later else None
        usual = Effort(self.settings.iterations, patience=1)
        more = Effort(_ITERATIONS_NEAR_KINK * self.settings.iterations, patience=2)
        haste = self.settings.n_steps / step.steps_in_stretch
        is_blurred = later and isinstance(later.network, PooledNetwork)
        if jump and haste > _HASTY and not (is_one_of_many or is_blurred):
            usual = more = Effort(more.max_iterations, _HASTY_PATIENCE, min(haste, _MOST_HASTE))
        if start is not None and not near_kink:
            return improved(start, more if is_steep else usual)

        # No Hessian is fit to guide this date. Learn it under a plain control first, and then
        # again under the controls which that draft prefers.
        draft_targets = expected_value(step, x, step.first_control(), noise, None)
        if shape:
            draft = plain_fit(shape, step.paths, x, draft_targets.values)
        elif step.time_to_kink == 0 and (precedent := self.precedents.get(step.end)):
            effort = Effort(self.settings.first_iterations, _HASTY_PATIENCE)
            draft = trained_from(precedent, step, draft_targets, effort)
        elif start is None or step.time_to_kink == 0:
            draft = fit_new_shape(step, start, draft_targets, self.settings, not step.task.span)
        else:
            draft = trained_from(start, step, draft_targets, more)
        fit = improved(draft, usual if is_one_of_many else more)
        fit.losses.curve[:0] = draft.losses.curve
        return fit

    def _pair_count(self, step: Step, near_kink: bool, is_steep: bool) -> int:
        settings, later = self.settings, step.later
        roughness = Roughness.KINK if near_kink or step.task.has_edges else Roughness.SMOOTH
        count = sizes.pair_count(
            settings, step.paths.n_noises, Roughness.JUMP if is_steep else roughness
        )
        if step.task.span:  # the bounds on its Hessian's terms would bias a mean of fewer
            count = max(count, settings.n_pairs)
        if isinstance(later, NetworkFit) and isinstance(later.network, PooledNetwork):
            n_weights = sum(each.numel() for each in later.network.fitted_weights)
            length = step.dt * (len(step.paths.times) - 1) / step.task.problem.horizon
            count = max(count, sizes.pooled_pair_count(settings, n_weights, length))
        return count

    def started_from(self, times: Sequence[float], fits: Sequence[StepFit]) -> Regressor:
        precedents = {
            end: Trained(fit.network, fit.losses)
            for end, fit in zip(times[1:], fits, strict=True)
            if isinstance(fit, NetworkFit) and fit.network.is_trained
        }
        return replace(self, precedents=precedents)

    def footprint(self, size: Dimensions) -> Footprint:
        return sizes.footprint(self.settings, size)

    def best_head(self, paths: TrainingPaths) -> str:
        if structure_of(paths.problem).own_head():
            return "problem"
        controls = paths.problem.controls
        if not paths.span:
            return select_head(probe_hamiltonians(paths), controls, paths.workers)
        return select_steering_head(paths, paths.span.of(controls, 0.0))

    def doubts(self, fits: Sequence[StepFit]) -> list[str]:
        """Too small a network misleads the fit and its policy alike, so their gap cannot tell."""
        error = max(fit.relative_error for fit in fits if isinstance(fit, NetworkFit))
        if error <= _UNTRUSTED_FIT:
            return []
        return [
            f"The network misses its targets by up to {error:.0%} of their range, so the policy "
            "may be far from the best even if the regression estimate agrees with its value. "
            "Raise solver.n_paths and solver.width."
        ]

    def restore(self, task: Task, state: dict[str, Any]) -> NetworkFit:
        network, losses = network_from(state["network"]), Losses(**state["losses"])
        is_steep = state.get("is_steep", False)
        # In a file that gives no size, the jump spans the value's whole range.
        return NetworkFit(
            task, network, losses, is_steep, state.get("jump", math.inf if is_steep else 0.0)
        )


def _least_variance(step: Step, noise: Tensor) -> Tensor:
    """What the step's `noise` (n, q) adds to each coordinate (d,) under a quiet control."""
    move = step.move(step.states, step.marks, noise * step.dt**0.5, None)
    return _LEAST_DIFFUSION * step.paths.workers.mean((move.arrival - step.states).var(0))


def _half_of(step: Step) -> Step:
    """Each half of the paths in turn. So many dates average out the noise that this adds."""
    half = len(step.states) // 2
    rows = slice(0, half) if step.index // 2 % 2 else slice(half, None)
    return replace(step, pairs=(step.states[rows], step.marks[rows]))
