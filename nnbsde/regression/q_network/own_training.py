"""Trains a user's network on one date's targets, with a torch optimiser run through Fabric."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nnbsde.errors import InputError
from nnbsde.regression.gauss_newton import training_size
from nnbsde.regression.interface import Losses
from nnbsde.regression.q_network.own_network import OwnNetwork
from nnbsde.runtime.launch import lone_fabric
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Stream
from nnbsde.runtime.workers import Workers

_BATCH = 128  # states, each with all its trial controls; smaller batches are no quicker on a CPU
_LEARNING_RATE = 0.01
# A new optimiser's first steps are all of full size, and would undo the warm start.
_WARM_UP = 0.1
_CURVE_POINTS = 10


class Examples(NamedTuple):
    """In the module's own units."""

    u: Tensor  # (n, d)
    controls: Tensor  # (trials, n, k); the others are compared with the first
    gaps: Tensor  # (trials - 1, n): their advantages over it
    weights: Tensor  # (trials - 1, n), of those gaps' errors
    values: Tensor  # (n,)

    @property
    def importance(self) -> Tensor:
        """(n,): far states, whose values and errors are large, must not rule the fit."""
        return (1 + self.values.square()).rsqrt()

    def rows(self, rows: Tensor | slice) -> "Examples":
        by_trial = (part[:, rows] for part in (self.controls, self.gaps, self.weights))
        return Examples(self.u[rows], *by_trial, self.values[rows])  # type: ignore[call-arg]


def trainable(module: nn.Module) -> list[Tensor]:
    return [weight for weight in module.parameters() if weight.requires_grad]


def train(
    network: OwnNetwork,
    examples: Examples,
    settings: Settings,
    n_steps: int,
    workers: Workers,
    stream: Stream,
) -> Losses:
    """Fit `network` in place. The losses that it reports are those of the value."""
    size = training_size(len(examples.u))
    seen, held_out = examples.rows(slice(size)), examples.rows(slice(size, None))

    def value_errors(among: Examples) -> Tensor:
        values = network.output(among.u, torch.zeros_like(among.controls[0]))
        return (values - among.values) * among.importance

    def value_loss(among: Examples) -> float:
        return float(workers.mean(value_errors(among).square().mean()))

    curve, optimise = [value_loss(seen)], Optimiser(network.module, settings, n_steps, workers)
    for index in range(optimise.n_calls):
        batch = seen
        if optimise.takes_batches:
            batch = seen.rows(stream.integers(size, workers.share(_BATCH)))
        optimise(index, partial(_loss, network, batch))
        if (optimise.n_calls - 1 - index) % math.ceil(optimise.n_calls / _CURVE_POINTS) == 0:
            curve.append(value_loss(seen))
    # An error of the mean would add up over the dates.
    pull, total = workers.mean(torch.stack([value_errors(seen), seen.importance]) @ seen.importance)
    network.scaling["level"] = network.scaling["level"] - network.scaling["scale"] * pull / total
    return Losses(curve, value_loss(held_out), 0.0)


def _loss(network: OwnNetwork, batch: Examples) -> Tensor:
    controls = torch.cat([torch.zeros_like(batch.controls[:1]), batch.controls])
    outputs = network.output(batch.u.repeat(len(controls), 1), controls.flatten(0, 1))
    value, first, others = outputs.view(len(controls), -1).split([1, 1, len(batch.gaps)])
    missed = (others - first - batch.gaps) * batch.weights
    squares = (value[0] - batch.values).square() + missed.square().mean(0)
    return (squares * batch.importance.square()).mean()


class Optimiser:
    """A fresh one for each date, so that a checkpoint needs nothing but the weights."""

    def __init__(
        self, module: nn.Module, settings: Settings, n_steps: int, workers: Workers
    ) -> None:
        self.weights, self.workers = trainable(module), workers
        # A line search compares losses, so it needs the same examples throughout.
        self.takes_batches = settings.optimizer != "LBFGS"
        self.n_calls = n_steps if self.takes_batches else min(n_steps, _CURVE_POINTS)
        self.rate = settings.learning_rate or (_LEARNING_RATE if self.takes_batches else 1.0)
        options: dict[str, Any] = {}
        if not self.takes_batches:
            options = {"max_iter": n_steps // self.n_calls, "line_search_fn": "strong_wolfe"}
            options |= {"history_size": 20, "tolerance_grad": 0, "tolerance_change": 1e-14}
        self.fabric = workers.fabric or lone_fabric(workers.device.type)
        made = getattr(torch.optim, settings.optimizer)(self.weights, lr=self.rate, **options)
        self.optimizer: Any = self.fabric.setup_optimizers(made)

    def __call__(self, index: int, loss: Callable[[], Tensor]) -> None:
        if self.takes_batches:
            done = (index + 0.5) / self.n_calls
            share = min(done / _WARM_UP, (1 + math.cos(math.pi * done)) / 2)
            self.optimizer.param_groups[0]["lr"] = self.rate * share
        self.optimizer.step(partial(self._with_gradients, loss))

    def _with_gradients(self, loss: Callable[[], Tensor]) -> Tensor:
        self.optimizer.zero_grad()
        with torch.enable_grad():
            found = loss()
            self.fabric.backward(found)
        if self.workers.size == 1:
            return found.detach()
        slopes = [weight.grad for weight in self.weights if weight.grad is not None]
        parts = [found.detach()[None], *(slope.flatten() for slope in slopes)]
        total, *pooled = self.workers.mean(torch.cat(parts)).split(list(map(len, parts)))
        for slope, mean in zip(slopes, pooled, strict=True):
            slope.copy_(mean.view_as(slope))
        return total[0]


def check_optimiser(
    module: nn.Module, size: tuple[int, int], settings: Settings, workers: Workers
) -> None:
    """Take one step on `module`, which is spoilt by it. `size` is (d, k)."""
    inputs = [workers.tensor([[0.5] * width] * 2) for width in size]
    try:
        Optimiser(module, settings, 1, workers)(0, lambda: module(*inputs).square().mean())
    except (ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"solver.optimizer={settings.optimizer} cannot train this network ({error}); try Adam"
        ) from None
