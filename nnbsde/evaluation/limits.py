"""The sign that a value must have because all of the problem's rewards have it."""

import math

import torch

from nnbsde.evaluation.forward import Estimate
from nnbsde.problem.base import defines
from nnbsde.problem.move import advance, stop_reward, terminal_reward
from nnbsde.simulation.randomization import TrainingPaths

NO_LIMITS = (-math.inf, math.inf)
# Of the largest reward. The legs of a butterfly cancel only to about this in 32 bits.
_ROUNDING = 1e-4
_NOISE = 3  # standard errors


def value_limits(paths: TrainingPaths) -> tuple[float, float]:
    """Zero as a floor if no training path earns a negative reward, or as a ceiling likewise.

    The fit knows no other rewards, so a fitted value beyond such a limit is only its error.
    """
    problem, times = paths.problem, paths.times
    if defines(problem, "driver"):
        return NO_LIMITS
    extremes = [torch.stack(terminal_reward(problem, paths.at(len(times) - 1)[0]).aminmax())]
    for index in reversed(range(len(times) - 1)):
        t, end = times[index : index + 2]
        pays_on_the_way = defines(problem, "running_reward") or defines(problem, "survival")
        if pays_on_the_way or end in problem.event_times:
            reward = advance(problem, t, end, *paths.at(index), paths.increments(index)).reward
            extremes.append(torch.stack(paths.workers.tensor(reward).aminmax()))
        may_stop = defines(problem, "stop_reward")
        if may_stop and (offer := stop_reward(problem, t, paths.at(index)[0])) is not None:
            extremes.append(offer.max().clamp_min(0).expand(2))  # a loss is not taken
    seen = torch.cat([each.double() for each in extremes])
    loss, gain = paths.workers.reduce(torch.stack([-seen.min(), seen.max()]), "max").tolist()
    if loss <= 0 and gain <= 0:
        return NO_LIMITS  # no reward was seen, so nothing is known of its sign
    return (
        0.0 if loss <= _ROUNDING * gain else -math.inf,
        0.0 if gain <= _ROUNDING * loss else math.inf,
    )


def confirmed(limits: tuple[float, float], earned: Estimate) -> tuple[float, float]:
    """`limits`, unless the forward pass has met rewards that training did not."""
    margin = _NOISE * earned.stderr
    return limits if limits[0] - margin <= earned.value <= limits[1] + margin else NO_LIMITS
