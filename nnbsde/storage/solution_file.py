"""The solution file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nnbsde.diagnostics import Diagnostic
from nnbsde.errors import InputError, StorageError, already_warned
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.result import Result
from nnbsde.groups.policy import GroupedPolicy
from nnbsde.problem.base import ControlProblem, positive_mask
from nnbsde.problem.calls import is_users
from nnbsde.problem.check import Dimensions, check_problem
from nnbsde.problem.endless import cut_off, has_no_horizon
from nnbsde.problem.structure import structure_of
from nnbsde.regression.choice import OwnModels
from nnbsde.regression.reward_range import NO_LIMITS
from nnbsde.runtime.settings import CUSTOM, Settings
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.randomization import TrainingPaths
from nnbsde.static_hedge.instruments import instruments_of
from nnbsde.storage.files import read_record, record_bytes
from nnbsde.storage.fingerprint import TYPICAL_ROWS, Fingerprint, Probes, fingerprint_on
from nnbsde.storage.policy_record import record_policy, restore_policy
from nnbsde.storage.problem_record import Rebuild, mismatches, record_problem, restore_problem

Upgrade = Callable[[dict[str, Any]], dict[str, Any]]
"""Turns a recipe of format 1 into one that makes the same problem today."""
_STEPS = ("survival", "transition")
_MARGIN = 0.05  # of the bulk's width; it takes in a barrier, near which paths are few


@dataclass(frozen=True)
class Trained:
    """A policy, and what is kept of its training paths."""

    policy: FeedbackPolicy
    low: Tensor  # (dates, d): the range of the training paths
    high: Tensor
    bulk: Tensor  # (2, dates, d): the same without the few farthest
    n_noises: int
    samples: tuple[Tensor, Tensor]  # typical states (n, d) and controls (n, k)
    fingerprint: Fingerprint | None  # of the problem as it was solved; format 1 has none

    @staticmethod
    def on(paths: TrainingPaths, policy: FeedbackPolicy) -> Trained:
        ranges = paths.region.low, paths.region.high, paths.bulk
        return Trained(policy, *ranges, paths.n_noises, paths.sample(), fingerprint_on(paths))

    def solved(self, *outcome: Any) -> SolutionRecord:
        """With the fields that a `SolutionRecord` adds."""
        return SolutionRecord(*(getattr(self, each.name) for each in fields(Trained)), *outcome)


@dataclass(frozen=True)
class SolutionRecord(Trained):
    """Everything that a solution consists of."""

    settings: Settings
    result: Result
    limits: tuple[float, float]  # that the value cannot pass: zero, or infinite
    diagnostics: Sequence[Diagnostic] = ()  # `solve` writes the result's sentences from these
    can_simulate: bool = True
    stored_problem: dict[str, Any] | None = None  # kept from a load, to save it again as it was

    def with_result(self, **changes: Any) -> SolutionRecord:
        return replace(self, result=replace(self.result, **changes))

    def adding(self, *diagnostics: Diagnostic) -> SolutionRecord:
        return replace(self, diagnostics=[*self.diagnostics, *diagnostics])

    def workers(self, seed: int = 0) -> Workers:
        """One process, with the solution's precision and device."""
        return Workers(seed, self.low.dtype, self.low.device)

    def has_derivatives_at(self, t: float) -> bool:
        """Whether the fits that answer for `t` have all seen more than one state."""
        is_first = self.policy.blend(t)[0][0] == 0 and t < self.policy.times[-1]
        return self.settings.gives_greeks or not is_first

    @cached_property
    def is_positive(self) -> Tensor:
        """(d,): the coordinates that are meant to be, and were in training."""
        return positive_mask(self.policy.task.problem, self.low) & (self.low >= 0).all(0)

    def trained_range(self, t: float) -> Tensor:
        """(2, d): the bulk of the training paths near `t`, with a margin."""
        bulk = self.bulk[:, self.policy.nearest(t)]
        low, high = torch.where(self.is_positive, bulk.log(), bulk)
        margin = _MARGIN * (high - low) + 1e-5 * (1 + high.abs())
        ends = torch.stack([low - margin, high + margin])
        return torch.where(self.is_positive, ends.exp(), ends)

    def is_outside(self, t: float, x: Tensor) -> Tensor:
        """(n, d), for states (n, d)."""
        low, high = self.trained_range(t)
        return (x < low) | (x > high)

    def require_simulation(self) -> None:
        if not self.can_simulate:
            raise InputError(
                "this solution was stored without its problem's code; to simulate it, load it "
                "with nnbsde.load(path, problem=...), or add --problem MODULE.CLASS to the command"
            )

    def require_whole_simulation(self) -> None:
        self.require_simulation()
        groups = self.policy.split.groups if isinstance(self.policy, GroupedPolicy) else []
        if apart := [group.label for group in groups if group.quantity is not None]:
            raise InputError(
                f"one set of paths cannot serve {', '.join(apart)} too, whose worst case is not "
                "netted; solve the portfolio without such trades, or each as a contract"
            )


def solution_bytes(solution: SolutionRecord) -> bytes:
    return record_bytes("solution", stored_form(solution))


def stored_form(solution: SolutionRecord) -> dict[str, Any]:
    """The solution as tensors and plain values."""
    policy, (x, a) = solution.policy, (part[:TYPICAL_ROWS].clone() for part in solution.samples)
    probes = Probes(policy.times, x, a, solution.n_noises, (solution.low, solution.high))
    problem = policy.task.problem
    only_simulates = not policy.regressor.reads_coefficients(problem)
    return {
        "problem": solution.stored_problem
        or record_problem(problem, probes, solution.fingerprint, with_transition=only_simulates),
        **record_policy(policy, x, a),
        "settings": asdict(solution.settings),
        "result": asdict(solution.result),
        "low": solution.low,
        "high": solution.high,
        "bulk": solution.bulk,
        "samples": (x, a),
        "limits": solution.limits,
    }


def read_solution(
    path: Path,
    rebuild: Rebuild,
    upgrade: Upgrade,
    problem: ControlProblem | None,
    own: OwnModels,
    device: str,
) -> SolutionRecord:
    """`problem` and the user's `own` models, if given, stand in for the stored ones."""
    stored = read_record(path, "solution", device)
    try:
        if stored["format"] == 1:
            recipe = stored["problem"]["description"]
            stored["problem"].update(
                description=recipe and upgrade(recipe), fingerprint=None, changed=[]
            )
        settings = Settings.from_preset("default", **stored["settings"])
        result, given = Result(**stored["result"]), problem is not None
        if problem is None:
            problem = restore_problem(stored["problem"], stored["times"], rebuild)
        else:
            problem = cut_off(problem, stored["times"][-1]) if has_no_horizon(problem) else problem
            problem = _as_hedged(problem, result)
            _require_match(problem, stored, rebuild)
        if own.network is not None and settings.network != CUSTOM:
            raise InputError(f"{path} was not trained with a network of your own; drop network")
        return SolutionRecord(
            restore_policy(stored, problem, result.side, settings, own),
            stored["low"],
            stored["high"],
            stored.get("bulk", torch.stack([stored["low"], stored["high"]])),
            stored["n_noises"],
            stored["samples"],
            stored["problem"]["fingerprint"],
            settings,
            result,
            stored.get("limits", NO_LIMITS),
            can_simulate=given or stored["problem"]["complete"],
            stored_problem=None if given else stored["problem"],
        )
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise StorageError(f"{path} is damaged: {type(error).__name__} {error}") from None


def _as_hedged(problem: ControlProblem, result: Result) -> ControlProblem:
    """A user has the problem without the holdings that the solve chose."""
    instruments, quantities = instruments_of(problem), [q["quantity"] for q in result.quotes or ()]
    if len(instruments or ()) != len(quantities):
        raise InputError("problem does not match the solution: it has other quotes")
    return instruments.holding(result.side, quantities) if instruments else problem


@already_warned()
def _require_match(problem: ControlProblem, stored: dict[str, Any], rebuild: Rebuild) -> None:
    x, a = stored["samples"]
    expected = Dimensions(x.shape[1], a.shape[1], stored["n_noises"])
    found = check_problem(problem, Workers(0, x.dtype, x.device))
    if found != expected or problem.horizon != stored["times"][-1]:
        raise InputError(
            f"problem does not match the solution, which has horizon {stored['times'][-1]:g} "
            f"and {expected}"
        )
    # The tapes of format 1 were tested on typical states only, and may be wrong at others.
    is_trusted = stored["problem"]["fingerprint"] is not None or not stored["problem"]["tapes"]
    region = (stored["low"], stored["high"]) if is_trusted else None
    probes = Probes(stored["times"], x, a, stored["n_noises"], region)
    members = mismatches(problem, stored["problem"], probes, rebuild)
    if stored["format"] < structure_of(problem).first_format_with_these_steps():
        members = [name for name in members if name not in _STEPS or is_users(problem, name)]
    if members:
        raise InputError(
            f"problem does not match the solution: it differs from the one that was solved in "
            f"{', '.join(members)}. Build it with the same arguments, or solve it afresh"
        )
