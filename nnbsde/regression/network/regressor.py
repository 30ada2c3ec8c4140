"""The default regressor: Q(x, a) = V(x) + advantage(x, a), with both parts from one network.

The advantage is the Hamiltonian of the network's own derivatives, so the control's O(dt)
effect is never estimated against the O(sqrt dt) noise.
"""

from bisect import bisect_right
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.heads.objective import Hamiltonian, Jet
from nnbsde.problem.base import defines
from nnbsde.problem.move import advance
from nnbsde.regression.backward import Losses, Regressor, Step, StepFit, Task
from nnbsde.regression.network.projection import aim_projection
from nnbsde.regression.network.targets import (
    Targets,
    expected_value,
    improved_target,
    stratified_noise,
)
from nnbsde.regression.network.training import COLD_DAMPING, best_plane, rescale, train
from nnbsde.regression.network.value_network import ValueNetwork
from nnbsde.runtime.workers import Purpose
from nnbsde.simulation.grid import landmark_times

_LARGEST_DIRECT_STATE = 5
_NARROW_RANK, _WIDE_RANK = 3, 16
_FEW_EVENTS = 24
_ITERATIONS_AFTER_RESCALING = 16
_NEARLY_LINEAR = 0.1  # the share of the variance that a plane leaves
# Root mean square errors, relative to the targets' scale, that call for another try:
_STALLED_FIT = 0.002  # from new weights
_POOR_FIT = 0.01  # with a larger network


class NetworkFit(StepFit):
    def __init__(self, task: Task, network: ValueNetwork, losses: Losses) -> None:
        self.task, self.network, self.losses = task, network, losses

    def value(self, x: Tensor) -> Tensor:
        return self.task.truncation.value(self.network(x))

    def jet(self, x: Tensor) -> Jet:
        return self.network.jet(x)

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, Jet]:
        task, jet = self.task, self.network.jet(x)
        advantage = Hamiltonian(task.problem, task.sign, t, x, jet)
        return task.head(advantage, task.problem.controls_at(t)), jet

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return self.task.problem.exposure(t, x, a, self.network.jet(x).gradient)

    def state(self) -> dict[str, Any]:
        return {"network": dict(self.network.state_dict()), "losses": asdict(self.losses)}


@dataclass(frozen=True)
class NetworkRegressor(Regressor):
    """Policy iteration at each date; `conf/solver/default.yaml` explains the fields."""

    width: int
    n_pairs: int
    first_iterations: int
    iterations: int

    def fit(self, step: Step) -> NetworkFit:
        paths, later, problem = step.paths, step.later, step.task.problem
        assert later is None or isinstance(later, NetworkFit)
        x, marks = paths.at(step.index)
        landmarks = landmark_times(problem)
        clearance = landmarks[bisect_right(landmarks, step.start)] - step.end
        stream = paths.workers.stream(Purpose.TARGETS, step.index)
        # Next to a kink or a barrier the integrand is rough; with many noises each pair is dear.
        near_kink = clearance < 2 * step.dt
        rough = near_kink or defines(problem, "survival")
        n_pairs = self.n_pairs * (4 if rough else 1) // (4 if paths.n_noises > 8 else 1)
        noise = stratified_noise(max(1, n_pairs), len(x), paths.n_noises, stream)
        if later is not None and not near_kink:
            targets = improved_target(step, later, x, marks, noise, stream)
            return _trained(step, later, x, targets, self.iterations, patience=1)

        # The later network's derivatives say little about this step. Learn the step under the
        # average mark first, then again under the control which that fit prefers.
        average = problem.controls_at(step.start).project(paths.workers.mean(marks.mean(0, True)))
        targets = expected_value(step, x, average.repeat(len(x), 1), noise, None)
        if later is None or clearance == 0:
            first = self._fit_afresh(step, later, x, targets)
        else:
            first = _trained(step, later, x, targets, 4 * self.iterations, patience=2)
        targets = improved_target(step, first, x, marks, noise, stream)
        fit = _trained(step, first, x, targets, 4 * self.iterations, patience=2)
        fit.losses.curve[:0] = first.losses.curve
        return fit

    def _fit_afresh(
        self, step: Step, later: NetworkFit | None, x: Tensor, targets: Targets
    ) -> NetworkFit:
        """Fit a target of a new shape, moving to a larger network if this one cannot hold it."""
        d = x.shape[1]
        if later is None or not later.network.readout.any():
            rank = _NARROW_RANK if d > _LARGEST_DIRECT_STATE else None
            fit = self._from_scratch(step, rank, x, targets)
        else:
            rank = None if later.network.projection is None else len(later.network.projection)
            fit = _trained(step, later, x, targets, self.first_iterations, patience=4)
            # With many events each changes little, and second tries would rule the run time.
            if len(step.task.problem.event_times) > _FEW_EVENTS:
                return fit
            turned_linear = rank is None and not later.network.tilt.any()
            turned_linear = turned_linear and bool(_tilt(step, x, targets).any())
            if turned_linear or fit.losses.curve[-1] > _STALLED_FIT**2:
                fresh = self._from_scratch(step, rank, x, targets)
                fit = min(
                    fit, fresh, key=lambda f: f.losses.curve[-1] * float(f.network.scale) ** 2
                )
        if rank == _NARROW_RANK and fit.losses.held_out > _POOR_FIT**2:
            wide = self._from_scratch(step, _WIDE_RANK if d > _WIDE_RANK else None, x, targets)
            if wide.losses.held_out < fit.losses.held_out / 2:
                return wide
        return fit

    def _from_scratch(
        self, step: Step, rank: int | None, x: Tensor, targets: Targets
    ) -> NetworkFit:
        workers = step.paths.workers
        stream = workers.stream(Purpose.WEIGHTS, step.index, shared=True)
        width = self.width + 2 * min((rank or x.shape[1]) - 1, 6)
        network = ValueNetwork.random(step.paths.region, width, rank, stream)
        if rank is None:
            network.tilt.copy_(_tilt(step, x, targets))
        rescale(network, x, targets.values, workers)
        if rank is not None:
            gradient = _target_gradient(step, *step.paths.at(step.index))
            aim_projection(network, x, targets.values, gradient, workers)
        blank = NetworkFit(step.task, network, Losses([], 0.0, COLD_DAMPING))
        return _trained(step, blank, x, targets, self.first_iterations, patience=8)

    def restore(self, task: Task, state: dict[str, Any]) -> NetworkFit:
        return NetworkFit(task, ValueNetwork(state["network"]), Losses(**state["losses"]))


def _tilt(step: Step, x: Tensor, targets: Targets) -> Tensor:
    """The targets' slope (d,) if they nearly lie on a plane, else zeros."""
    _, slope, left = best_plane(x, targets.values, step.paths.workers)
    return slope * (left < _NEARLY_LINEAR)


def _trained(
    step: Step, start: NetworkFit, x: Tensor, targets: Targets, limit: int, patience: int
) -> NetworkFit:
    network, workers = start.network.copy(), step.paths.workers
    rescale(network, x, targets.values, workers)
    if not 0.5 < network.scale / start.network.scale < 2:
        # Through sinh, a new scale bends the function, and any error left is passed down.
        limit, patience = max(limit, _ITERATIONS_AFTER_RESCALING), max(patience, 2)
    losses = train(
        network,
        x,
        targets.values,
        workers,
        max_iterations=limit,
        patience=patience,
        damping=start.losses.damping,
        ripple=targets.ripple,
    )
    return NetworkFit(step.task, network, losses)


def _target_gradient(step: Step, x: Tensor, a: Tensor) -> Tensor:
    """The gradient (n, d) of a noiseless step's outcome; zero where autograd finds none."""
    with torch.enable_grad():
        x = x.clone().requires_grad_()
        still = x.new_zeros(len(x), step.paths.n_noises)
        try:
            move = advance(step.task.problem, step.start, step.end, x, a, still)
            outcome = move.reward + move.weight * step.next_value(move.state)
            return torch.autograd.grad(outcome.sum(), x)[0]
        except RuntimeError:  # a digital payoff, or a function that leaves torch
            return torch.zeros_like(x)
