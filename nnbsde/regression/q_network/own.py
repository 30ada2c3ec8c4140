"""Trains a user's own module of (x, a) in the backward loop."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from nnbsde.errors import InputError, NumericalError
from nnbsde.heads.lattice import POINTS_ALONG
from nnbsde.problem.base import ControlProblem, decision_times
from nnbsde.problem.check import Dimensions
from nnbsde.problem.controls import Box
from nnbsde.regression.interface import Losses, Step, Task
from nnbsde.regression.network.calibration import TOLERATED_DRIFT, level_and_scale
from nnbsde.regression.q_network.fit import best_controls
from nnbsde.regression.q_network.own_check import checked_copy
from nnbsde.regression.q_network.own_network import OwnNetwork, working_copy
from nnbsde.regression.q_network.own_training import Examples, check_optimiser, train
from nnbsde.regression.q_network.regressor import QRegressor, TrainingBatch
from nnbsde.runtime.memory import Footprint
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.randomization import TrainingPaths

# A draft's steps, as multiples of the usual number: from the user's weights, and from trained ones.
_FIRST_DRAFT, _LATER_DRAFT = 10, 2
_N_TRIALS = 2  # controls for each state that lie anywhere; as many lie near the best
# A gap's error counts as a slope's, down to this distance between two controls on [-1, 1]. An
# optimum inside the range is otherwise lost in the far larger gaps to the ends.
_SHORTEST_DISTANCE = 0.1
# The advantage keeps its true size against the value's scale, within these limits. A smaller one
# would not be learned, and a larger would take the fit from the value, whose errors add up.
_ADVANTAGE_SIZES = 0.03, 0.3


@dataclass(frozen=True)
class OwnQRegressor(QRegressor):
    given: nn.Module | None

    @property
    def module(self) -> nn.Module:
        if self.given is None:
            raise InputError(
                "this needs a network of your own, and no code is stored; pass it as network=... "
                "to solve or load, or add --network MODULE.CLASS to the command"
            )
        return self.given

    def check(self, problem: ControlProblem, size: Dimensions, workers: Workers) -> None:
        super().check(problem, size, workers)
        alone = replace(workers, fabric=None)
        module = checked_copy(self.module, size, len(problem.controls.free) > 0, alone)
        check_optimiser(module, (size.state, size.control), self.settings, alone)

    def closer_fit(self) -> dict[str, int]:
        return {key: 2 * getattr(self.settings, key) for key in ("n_paths", "optimizer_steps")}

    def footprint(self, size: Dimensions) -> Footprint:
        known = [w for w in self.module.state_dict().values() if not nn.parameter.is_lazy(w)]
        n_weights = sum(weight.numel() for weight in known if isinstance(weight, Tensor))
        # A layer's width is about the root of its weights, and a path holds several layers' worth.
        a_path = self.draws_a_path(size) + 64 * round(n_weights**0.5)
        return Footprint(a_path, n_weights, fixed_bytes=50 * 8 * n_weights)

    def best_head(self, paths: TrainingPaths) -> str:
        n_free = len(paths.problem.controls.free)
        if n_free == 0 or not isinstance(paths.problem.controls, Box):
            return "enumeration"
        # Over a long step Q is too far from a quadratic for the coarse lattice of several controls.
        is_enough = n_free == 1 or (n_free in POINTS_ALONG and not decision_times(paths.problem))
        return "lattice" if is_enough else "search"

    def learn(self, batch: TrainingBatch) -> tuple[OwnNetwork, Losses]:
        step, later = batch.step, batch.later and batch.later.network
        assert later is None or isinstance(later, OwnNetwork)
        x, workers, n_steps = step.states, step.paths.workers, self.settings.optimizer_steps
        likely = best_controls(step.task, later, step.start, x) if later else step.first_control()
        trials = torch.stack([likely, *_alternatives(batch, likely)])
        outcomes = batch.outcomes(x, trials)

        if later is None:
            network = self._first(step)
        else:
            network = OwnNetwork(working_copy(later.module, x), dict(later.scaling))
        stream = workers.stream(Purpose.BATCHES, step.index)

        def trained_on(values: Tensor, n_steps: int) -> Losses:
            examples = _rescaled(network, x, trials, outcomes, values, workers)
            losses = train(network, examples, self.settings, n_steps, workers, stream)
            if not losses.curve[-1] < float("inf"):
                raise NumericalError("the network's training diverged; lower solver.learning_rate")
            return losses

        if later is not None and not batch.is_new_shape:
            return network, trained_on(batch.values_under(later), n_steps)
        # The later date's control may be far from this one's, so a draft must choose it.
        draft = trained_on(outcomes[0], n_steps * (_LATER_DRAFT if later else _FIRST_DRAFT))
        losses = trained_on(batch.values_under(network), n_steps)
        losses.curve[:0] = draft.curve
        return network, losses

    def restore_network(self, task: Task, start: float, state: dict[str, Any]) -> OwnNetwork:
        return OwnNetwork.restored(self.module, state)

    def _first(self, step: Step) -> OwnNetwork:
        """The user's own weights, as the first process has them."""
        problem, workers, region = step.task.problem, step.paths.workers, step.paths.region
        size = Dimensions(step.states.shape[1], problem.controls.dim, step.paths.n_noises)
        module = checked_copy(self.module, size, False, workers)
        for tensor in module.state_dict().values():
            if isinstance(tensor, Tensor) and tensor.is_floating_point():
                tensor.copy_(workers.reduce(tensor * (workers.rank == 0), "sum"))
        low, high = problem.controls.low.to(region.low), problem.controls.high.to(region.low)
        scaling = {name: getattr(region, name) for name in ("positive", "centre", "spread")}
        reach = torch.where(high > low, (high - low) / 2, 1.0)
        return OwnNetwork(
            module, scaling | {"control_centre": (low + high) / 2, "control_reach": reach}
        )


def _alternatives(batch: TrainingBatch, likely: Tensor) -> list[Tensor]:
    controls, stream = batch.step.task.problem.controls_at(batch.step.start), batch.stream
    anywhere = [controls.sample(len(likely), stream, 0.5, 0.0) for _ in range(_N_TRIALS)]
    nearby = [controls.near(likely, stream) for _ in range(_N_TRIALS)]
    return [batch.step.marks, *anywhere, *nearby]


def _rescaled(
    network: OwnNetwork,
    x: Tensor,
    trials: Tensor,
    outcomes: Tensor,
    values: Tensor,
    workers: Workers,
) -> Examples:
    """Match the network's scales to this date's targets, and give those in its units."""
    scaling, units = network.scaling, network.unit(trials)
    weights = 1 / (units[1:] - units[0]).norm(dim=2).clamp_min(_SHORTEST_DISTANCE)
    gaps = outcomes[1:] - outcomes[0]
    level, scale = level_and_scale(values, values, workers)
    slope = workers.mean((gaps * weights).double().square().mean()).sqrt().to(x)
    scaling["effect"] = slope.clamp_min(1e-20) / (slope / scale).clamp(*_ADVANTAGE_SIZES)
    if not 1 / TOLERATED_DRIFT < scaling.get("scale", 0) / scale < TOLERATED_DRIFT:
        scaling |= {"level": level, "scale": scale}
    scaling["level"] = scaling["level"] + workers.mean((values - network.value(x)).median())
    scaled = (values - scaling["level"]) / scaling["scale"]
    return Examples(network.standardise(x), units, gaps / scaling["effect"], weights, scaled)
