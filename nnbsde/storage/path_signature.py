"""A problem's mean answers over all the training paths, at three dates and the events.

It sees changes too narrow for the fingerprint's few states, and is all that format 1 stored.
"""

import math

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem, defines
from nnbsde.problem.move import Move, advance, step_weight, stop_reward, terminal_reward
from nnbsde.simulation.randomization import TrainingPaths


def same_signature(stored: list[float], found: list[float]) -> bool:
    pairs = zip(stored, found, strict=False)
    return len(stored) == len(found) and all(math.isclose(*pair, rel_tol=1e-6) for pair in pairs)


def same_dates(stored: list[float], found: list[float]) -> bool:
    """Compares only the part of two signatures that no path enters."""
    return len(stored) == len(found) and same_signature(stored[2:4], found[2:4])


def path_signature(paths: TrainingPaths) -> list[float]:
    problem, times, last = paths.problem, paths.times, len(paths.times) - 1
    parts = [terminal_reward(problem, paths.at(last)[0]), paths.workers.tensor(times)]
    events = [i for i in range(last) if times[i + 1] in problem.event_times]
    for index in sorted({0, last // 2, last - 1, *events}):
        (x, a), t, dw = paths.at(index), times[index], paths.increments(index)
        move = advance(problem, t, times[index + 1], x, a, dw)
        reward = _at_left_end(problem, t, times[index + 1], x, a, move)
        parts += [move.state, torch.as_tensor(reward), torch.as_tensor(move.weight)]
        if (offer := stop_reward(problem, t, x)) is not None:
            parts.append(offer.nan_to_num(neginf=0))
        if defines(problem, "driver"):
            parts.append(problem.driver(t, x, a, x[:, 0], dw * x[:, :1] * 100))
    moments = [float(m.mean()) for part in parts for m in (part.double().abs(), (part + 1).abs())]
    return list(paths.workers.mean(paths.workers.tensor(moments)).tolist())


def _at_left_end(
    problem: ControlProblem, t: float, end: float, x: Tensor, a: Tensor, move: Move
) -> Tensor | float:
    """The move's reward as stored signatures have it, with the running reward of its start."""
    if not defines(problem, "running_reward"):
        return move.reward
    reward = problem.running_reward(t, x, a) * (end - t)
    if end not in problem.event_times:
        return reward
    paid = problem.event(end, move.arrival)[1]
    return reward + step_weight(problem, t, end, x, a, move.arrival) * paid
