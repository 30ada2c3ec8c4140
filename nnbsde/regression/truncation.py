"""The truncations of X, dW, Y and Z in the paper's localized scheme."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from nnbsde.problem.base import defines, discount_rate
from nnbsde.problem.move import terminal_reward
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.randomization import TrainingPaths


@dataclass(frozen=True)
class Truncation:
    """R_X, R_w and C_y. An infinite bound truncates nothing."""

    state_bound: float = math.inf
    noise_bound: float = math.inf
    value_bound: float = math.inf

    def state(self, x: Tensor) -> Tensor:
        return _clip(x, self.state_bound)

    def noise(self, dw: Tensor, dt: float) -> Tensor:
        return _clip(dw, self.noise_bound * dt**0.5)

    def value(self, y: Tensor) -> Tensor:
        return _clip(y, self.value_bound)

    def z(self, z: Tensor, dt: float) -> Tensor:
        return _clip(z, self.value_bound * (z.shape[-1] / dt) ** 0.5)


def _clip(values: Tensor, bound: float) -> Tensor:
    return values if bound > torch.finfo(values.dtype).max else values.clamp(-bound, bound)


def truncation_for(settings: Settings, paths: TrainingPaths) -> Truncation:
    state_bound, value_bound = settings.state_bound, math.inf
    if state_bound is not None and settings.lipschitz is not None:
        value_bound = _lemma_bound(paths, state_bound, settings.lipschitz)
    return Truncation(state_bound or math.inf, settings.noise_bound or math.inf, value_bound)


def _lemma_bound(paths: TrainingPaths, state_bound: float, lipschitz: float) -> float:
    """C_y of the paper's lemma on almost sure bounds, for a driver with this Lipschitz constant.

    C_g, the largest abs(g) on the truncated states, is searched for on the training paths
    and on random points of the cube. The lemma divides by the constant; where that is zero
    the driver is constant, and abs(Y) <= C_g + T abs(f) holds directly.
    """
    problem, workers, q = paths.problem, paths.workers, paths.n_noises
    x, a = paths.at(len(paths.times) - 1)
    cube = (3 * workers.stream(Purpose.PROBE).uniform(4096, x.shape[1]) - 1.5).clamp(-1, 1)
    cube = torch.where(paths.region.positive, cube.abs().clamp_min(1e-6), cube) * state_bound
    largest = terminal_reward(problem, _clip(torch.cat([x, cube]), state_bound)).abs().max()
    c_g = float(workers.reduce(largest, "max"))
    origin, idle = torch.zeros_like(x[:1]), torch.zeros_like(a[:1])
    f_0 = problem.running_reward(0.0, origin, idle)
    if defines(problem, "driver"):
        f_0 = f_0 + problem.driver(0.0, origin, idle, x.new_zeros(1), x.new_zeros(1, q))
    # Discounting is the driver -r y, so its rate counts towards the constant.
    rate = torch.as_tensor(discount_rate(problem, 0.0, x, a)).abs().max().to(x)
    lipschitz = max(lipschitz, float(workers.reduce(rate, "max")))
    if lipschitz == 0:
        return c_g + problem.horizon * float(f_0.abs())
    reach = float(torch.maximum(problem.controls.low.abs(), problem.controls.high.abs()).norm())
    c_f = lipschitz * (state_bound * x.shape[1] ** 0.5 + reach) + float(f_0.abs())
    mesh = max(end - start for start, end in pairwise(paths.times))
    c = 3 * lipschitz**2 * (q + mesh) + 1 / q
    if c * problem.horizon > 600:  # exp would overflow
        return math.inf
    return math.exp(c * problem.horizon / 2) * math.hypot(
        c_g, math.exp(c * mesh / 2) * c_f / lipschitz
    )
