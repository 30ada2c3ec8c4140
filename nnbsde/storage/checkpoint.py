"""A backward pass's finished steps, one small file each.

No random state is stored: every step's streams follow from the seed and the step's index.
"""

import math
from pathlib import Path
from typing import Any

import torch

from nnbsde.errors import InputError
from nnbsde.problem.base import defines
from nnbsde.problem.move import advance, stop_reward, terminal_reward
from nnbsde.problem.plan import Plan
from nnbsde.simulation.randomization import TrainingPaths
from nnbsde.storage.files import read_record, write_record


class Checkpoint:
    """Every process reads the folder; only the first writes to it."""

    def __init__(self, folder: Path, plan: Plan, paths: TrainingPaths) -> None:
        self.folder, self.workers = folder, plan.workers
        self.identity = plan.identity() | {"problem": _problem_signature(paths)}

    def open(self, n_steps: int) -> list[dict[str, Any]]:
        """The states saved so far, last date first. Refuses those of another configuration."""
        states: list[dict[str, Any]] = []
        for index in reversed(range(n_steps)):
            if not self._step(index).exists():
                break
            states.append(read_record(self._step(index), "checkpoint", self.workers.device)["fit"])
        manifest = self.folder / "identity.pt"
        if manifest.exists():
            require_same(
                read_record(manifest, "checkpoint")["identity"], self.identity, self.folder
            )
        # Also a barrier: nothing is written until every process has read.
        found = int(self.workers.reduce(self.workers.tensor(len(states)), "min"))
        if self.workers.rank == 0 and not manifest.exists():
            write_record(manifest, "checkpoint", {"identity": self.identity})
        return states[:found]

    def add(self, index: int, state: dict[str, Any]) -> None:
        if self.workers.rank == 0:
            write_record(self._step(index), "checkpoint", {"fit": state})

    def _step(self, index: int) -> Path:
        return self.folder / f"step-{index:05}.pt"


def require_same(before: dict[str, Any], now: dict[str, Any], folder: Path) -> None:
    """Refuse to resume if any key of `before` has another value `now`."""
    changes = []
    for key, old in before.items():
        new = now.get(key)
        if key == "problem":
            if not _same_problem(old, new):
                changes.append("the problem has changed")
        elif old != new:
            changes.append(f"{key} was {old!r} and is now {new!r}")
    if changes:
        raise InputError(
            f"cannot resume {folder}: {'; '.join(changes)}. Undo the change, or use a new folder"
        )


def _same_problem(old: Any, new: Any) -> bool:
    if not isinstance(old, list) or not isinstance(new, list):
        return bool(old == new)
    pairs = zip(old, new, strict=False)
    return len(old) == len(new) and all(math.isclose(a, b, rel_tol=1e-6) for a, b in pairs)


def _problem_signature(paths: TrainingPaths) -> list[float]:
    """Numbers that change with the problem's functions, whose code cannot be compared."""
    problem, times, last = paths.problem, paths.times, len(paths.times) - 1
    parts = [terminal_reward(problem, paths.at(last)[0]), paths.workers.tensor(times)]
    events = [i for i in range(last) if times[i + 1] in problem.event_times]
    for index in sorted({0, last // 2, last - 1, *events}):
        (x, a), t, dw = paths.at(index), times[index], paths.increments(index)
        move = advance(problem, t, times[index + 1], x, a, dw)
        parts += [move.state, torch.as_tensor(move.reward), torch.as_tensor(move.weight)]
        if (reward := stop_reward(problem, t, x)) is not None:
            parts.append(reward.nan_to_num(neginf=0))
        if defines(problem, "driver"):
            parts.append(problem.driver(t, x, a, x[:, 0], dw * x[:, :1] * 100))
    moments = [float(m.mean()) for part in parts for m in (part.double().abs(), (part + 1).abs())]
    return list(paths.workers.mean(paths.workers.tensor(moments)).tolist())
