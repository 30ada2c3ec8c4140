"""Numbers that tell one problem from another, since code cannot be stored or compared.

Every function is tried at every training date. Stored files hold these numbers, so a change to
how they are found needs a new format.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from nnbsde.problem.base import ControlProblem, decision_times
from nnbsde.problem.calls import Call, calls, parts_of, users_functions
from nnbsde.problem.controls import ControlSet, FiniteSet, finite_tensor
from nnbsde.problem.mixins import ATTRIBUTES_OF, mixins_of
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.tape import TAPE_PATHS
from nnbsde.simulation.randomization import TrainingPaths

Fingerprint = dict[str, Tensor | None]
"""For each member, figures and their sizes (2, m). None if its answers are random."""

TYPICAL_ROWS = 2 * TAPE_PATHS  # a tape is recorded on one block of them, and tested on the other
ATTRIBUTES = ("initial_state", "horizon", "event_times", "controls", "decision_times")
EARLIER_EVENTS = "event before the horizon"
_BLENDED_BATCHES = 32  # a payoff can jump, so a small move of its strike changes only a few states
_MOST_COLUMNS = 8  # each is summed alone, so that a large coordinate cannot hide a small one
_TOLERANCE = 1e-5  # of a figure's size; a hundred times the rounding of 32-bit numbers


@dataclass(frozen=True)
class Probes:
    """The arguments on which a problem's functions are tried."""

    times: Sequence[float]
    x: Tensor  # (m, d): typical states
    a: Tensor  # (m, k)
    n_noises: int
    region: tuple[Tensor, Tensor] | None  # the lowest and highest states (dates, d) of training

    def typical(self, problem: ControlProblem, index: int) -> dict[str, Call]:
        return self._calls(problem, index, self._typical[0])

    def far(self, problem: ControlProblem, index: int) -> dict[str, Call]:
        """Half of the states are typical, and half spread over all that training saw then."""
        if self.region is None:
            return self.typical(problem, index)
        low, high = (ends[index : index + 2] for ends in self.region)
        spread = torch.lerp(low.amin(0), high.amax(0), self._shares)
        return self._calls(problem, index, torch.cat([self._typical[0][:TAPE_PATHS], spread]))

    def between(self) -> Iterator[Tensor]:
        """Many more batches of states, each of them a blend of two typical ones."""
        x = self._typical[0]
        shares = _scattered(TYPICAL_ROWS, _BLENDED_BATCHES).to(x)
        return (
            torch.lerp(x, x.roll(i + 1, 0), shares[:, i, None]) for i in range(_BLENDED_BATCHES)
        )

    def _calls(self, problem: ControlProblem, index: int, x: Tensor) -> dict[str, Call]:
        t, end = self.times[index : index + 2]
        return calls(problem, t, end, x, self._typical[1], self.noise * (end - t) ** 0.5)

    @cached_property
    def noise(self) -> Tensor:
        return (4 * _scattered(TYPICAL_ROWS, self.n_noises).flip(0) - 2).to(self.x)

    @cached_property
    def _typical(self) -> tuple[Tensor, Tensor]:
        rows = torch.arange(TYPICAL_ROWS, device=self.x.device) % len(self.x)
        return self.x[rows], self.a[rows]

    @cached_property
    def _shares(self) -> Tensor:
        shares = _scattered(TAPE_PATHS, self.x.shape[1]).to(self.x)
        shares[0], shares[1] = 0, 1
        return shares


def _scattered(n_rows: int, n_columns: int) -> Tensor:
    """Numbers spread evenly over 0 to 1. Unlike random ones, no version of torch changes them."""
    rows, columns = (
        torch.arange(n, dtype=torch.float64, device="cpu") for n in (n_rows, n_columns)
    )
    return torch.outer(rows + 1, (columns + math.pi).sqrt()).frac()


_WEIGHTS = 2 * _scattered(TAPE_PATHS, 1)[:, 0] - 0.5  # some negative, so that order counts


def fingerprint(problem: ControlProblem, probes: Probes) -> Fingerprint:
    with torch.random.fork_rng(devices=[]):
        found = _of_functions(problem, probes)
        if users_functions(problem):
            random = differences(found, _of_functions(problem, probes))
            found |= dict.fromkeys(random)
    sets = [problem.controls, *map(problem.controls_at, probes.times[:-1])]
    ends = list(map(_numbers_of, sets))
    attributes = {
        "initial_state": finite_tensor(problem.initial_state, "initial_state").flatten(),
        "horizon": [problem.horizon],
        "event_times": sorted(problem.event_times),
        "controls": torch.cat([part.flatten().cpu() for part in _without_repeats(ends)]),
    }
    if periods := decision_times(problem):
        attributes["decision_times"] = periods
    for name in (name for each in mixins_of(problem) for name in ATTRIBUTES_OF.get(each, ())):
        if (value := getattr(problem, name)) is not None:
            numbers = (
                _numbers_of(value) if isinstance(value, ControlSet) else torch.as_tensor(value)
            )
            attributes[name] = numbers.flatten()
    for name, values in attributes.items():
        figures = torch.as_tensor(values, dtype=torch.float64, device="cpu").nan_to_num()
        found[name] = torch.stack([figures, figures.abs()])
    return found


def _numbers_of(controls: ControlSet) -> Tensor:
    return (
        controls.points
        if isinstance(controls, FiniteSet)
        else torch.stack([controls.low, controls.high])
    )


def fingerprint_on(paths: TrainingPaths) -> Fingerprint:
    region = paths.region.low, paths.region.high
    return fingerprint(paths.problem, Probes(paths.times, *paths.sample(), paths.n_noises, region))


def _without_repeats(parts: list[Tensor]) -> list[Tensor]:
    """Each part that differs from the one before, with its position to mark when it begins."""
    changes = [i for i, part in enumerate(parts) if i == 0 or not part.equal(parts[i - 1])]
    return [kept for i in changes for kept in (parts[i].new_tensor(i), parts[i])]


def differences(ours: Fingerprint, theirs: Fingerprint, skipped: Collection[str] = ()) -> list[str]:
    """The members in which two problems differ. One that a problem lacks counts as zero."""
    names = [name for name in ours | theirs if name not in skipped]
    return [name for name in names if not _alike(ours.get(name, 0.0), theirs.get(name, 0.0))]


def _alike(one: Tensor | float | None, other: Tensor | float | None) -> bool:
    if one is None or other is None:
        return not isinstance(one, float) and not isinstance(other, float)
    if not isinstance(one, Tensor) or not isinstance(other, Tensor):
        return not torch.as_tensor(one + other).any()
    one, other = one.cpu(), other.cpu()
    return one.shape == other.shape and bool(((one - other).abs() <= _TOLERANCE * one[1]).all())


def _of_functions(problem: ControlProblem, probes: Probes) -> Fingerprint:
    figures: dict[str, list[Tensor]] = defaultdict(list)
    for index, end in enumerate(probes.times[1:]):
        for name, call in probes.far(problem, index).items():
            parts = _answers(problem, probes, index, name, call)
            if parts is None:  # a far state may be one that cannot occur
                parts = _answers(problem, probes, index, name, probes.typical(problem, index)[name])
            key = EARLIER_EVENTS if name == "event" and end < probes.times[-1] else name
            figures[key] += map(_summary, parts or [0.0])
    for x in probes.between():
        parts = _answers(
            problem, probes, -1, "terminal_reward", Call(problem.terminal_reward, (x,))
        )
        figures["terminal_reward"] += map(_summary, parts or [0.0])
    return {name: torch.cat(each, 1) for name, each in figures.items()}


def _answers(
    problem: ControlProblem, probes: Probes, index: int, name: str, call: Call
) -> list[Any] | None:
    try:
        if name == "diffusion":  # its product with a noise is far cheaper for many assets
            x, a = call.arguments
            return [structure_of(problem).shock(probes.times[index], x, a, probes.noise)]
        parts = parts_of(call.result())
        if name == "survival":
            (x, a, to), (t, end) = call.arguments, probes.times[index : index + 2]
            parts += parts_of(structure_of(problem).absorption_reward(t, x, a, end - t, to))
        # The right to stop for nothing is not the same as no right to stop.
        return (
            [*parts, parts[0].isfinite()]
            if name in ("stop_reward", "stop_cost") and parts
            else parts
        )
    except Exception:
        return None


def _summary(answers: Tensor | float) -> Tensor:
    """A weighted mean and a mean size (2, m) for each column, in each half of the rows."""
    values = torch.as_tensor(answers, dtype=torch.float64, device="cpu")
    values = values.expand(TYPICAL_ROWS) if values.dim() == 0 else values
    values = values.reshape(2, TAPE_PATHS, -1).nan_to_num(0.0, 0.0, 0.0)
    figures = torch.stack([_WEIGHTS @ values, values.abs().sum(1)]) / TAPE_PATHS
    if (n_columns := values.shape[2]) > _MOST_COLUMNS:
        figures = figures @ _scattered(n_columns, _MOST_COLUMNS)
    return figures.flatten(1)
