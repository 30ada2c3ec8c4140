"""A solved problem: its value, control and derivatives at any time and state."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import ExtrapolationWarning, InputError, SolveWarning
from nnbsde.evaluation.check import Check, simulated
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import policy_pass, surest_pass
from nnbsde.evaluation.result import Result
from nnbsde.evaluation.trace import Paths, trace
from nnbsde.evaluation.value_jet import is_alive, value_jet
from nnbsde.export.imitation import imitation
from nnbsde.export.module import PolicyModule
from nnbsde.problem.base import ControlProblem, decision_times, state_name
from nnbsde.problem.check import require_finite
from nnbsde.problem.constraints import allowed
from nnbsde.problem.endless import is_cut_off
from nnbsde.problem.mixins import WithImpulses
from nnbsde.problem.states import require_possible
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.atomic import write_atomically
from nnbsde.runtime.settings import count
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import Estimate
from nnbsde.simulation.grid import refine, substeps
from nnbsde.storage.solution_file import SolutionRecord, solution_bytes

_QUERY_NUMBERS = 2**20  # Hessian entries in one chunk of a query
NO_DERIVATIVES = (
    "all training paths started at one state (solver.dispersion=0, as in solver=paper), so the "
    "derivatives near time 0, such as delta and gamma, are meaningless; solve with solver=default"
)
_LATER_ROUND = 1000  # no pilot solve has this number, so `evaluate` draws new paths for any seed


class Solution:
    """What `solve` and `load` return. `result` holds the figures and `problem` the problem.

    Queries take a time in [0, horizon] and states (n, d), as a tensor, an array or lists.
    One state (d,) gives answers without the leading n. On an event date they describe the
    moment after the event, except at the horizon, where the value is the whole final reward.
    With no horizon, every time gives the same answers.
    """

    def __init__(self, record: SolutionRecord) -> None:
        self._record = record
        self._policy: FeedbackPolicy = record.policy

    @property
    def result(self) -> Result:
        return self._record.result

    @property
    def problem(self) -> ControlProblem:
        return self._policy.task.problem

    @property
    def times(self) -> list[float]:
        """The training dates, from 0 to the horizon."""
        return list(self._policy.times)

    def value(self, t: float, x: Any) -> Tensor:
        """The learned value (n,). It comes from the regression, so it has no error bar."""
        return self._query(t, x, lambda t, x: self._limited(t, value_jet(self._policy, t, x).value))

    def gradient(self, t: float, x: Any) -> Tensor:
        """The value's derivatives (n, d) in the state."""
        return self._query(
            t, x, lambda t, x: value_jet(self._policy, t, x).gradient, is_derivative=True
        )

    def hessian(self, t: float, x: Any) -> Tensor:
        """The value's second derivatives (n, d, d)."""
        return self._query(
            t, x, lambda t, x: value_jet(self._policy, t, x).curvature.dense(), is_derivative=True
        )

    def control(self, t: float, x: Any) -> Tensor:
        """The best admissible controls (n, k), as at the nearest training date."""
        return self._query(t, x, lambda t, x: self._policy(self._policy.date(t), x))

    def impulse(self, t: float, x: Any) -> tuple[Tensor, Tensor]:
        """Whether (n,) the policy makes an impulse, and its size (n, j), which is otherwise zero.

        Off the problem's `impulse_times` it makes none.
        """
        if not isinstance(problem := self.problem, WithImpulses):
            raise InputError("this problem has no impulses; inherit from nnbsde.WithImpulses")

        def made(t: float, x: Tensor) -> Tensor:
            date = self._policy.date(t)
            is_due = t < problem.horizon and (
                problem.impulse_times is None or math.isclose(t, date)
            )
            if not (found := self._policy.impulse(date, x, wait=0.0) if is_due else None):
                return x.new_zeros(len(x), 1 + problem.impulses.dim)
            return torch.cat([x.new_ones(len(x), 1), found.size], 1) * found.acts[:, None]

        answers = self._query(t, x, made)
        return answers[..., 0] > 0, answers[..., 1:] + 0.0

    def stops(self, t: float, x: Any) -> Tensor:
        """Whether (n,) a path is stopped, for a `stop_reward` or for a `stop_cost`."""

        def leaves(t: float, x: Tensor) -> Tensor:
            policy = self._policy
            is_open = t < self.problem.horizon and not policy.task.stopping.has_zero_noise
            date = policy.date(t)
            is_open &= math.isclose(t, date) or date not in self.problem.event_times
            found = policy.exit(date, x) if is_open else None
            return found.stops.to(x) if found else x.new_zeros(len(x))

        return self._query(t, x, leaves) > 0

    @plain_tensors
    def as_module(
        self, *, n_iterations: int = 2000, n_paths: int = 4096, seed: int = 1
    ) -> PolicyModule:
        """The policy as an `nn.Module` from times (n,) and states (n, d) to controls (n, k).

        It is a small network that is trained to imitate the policy, and `torch.export` accepts it.
        Its `loss` is what that gives up, as an `Estimate` from `n_paths` fresh paths.
        """
        self._record.require_whole_simulation()
        workers = self._fresh_workers(seed)
        sizes = count(n_iterations, "n_iterations", 10), count(n_paths, "n_paths", 16)
        return imitation(self._record, *sizes, workers)

    @plain_tensors
    def q_value(self, t: float, x: Any, a: Any) -> Tensor:
        """The learned value (n,) of holding controls `a` (n, k) for one step, then the best ones.

        The step is that of the nearest training date. One state (d,) may go with many controls,
        and one control (k,) with many states. At the best control this is `value`, unless
        stopping is worth more. At the horizon no step is left, and it is the final reward.
        """
        states, controls = self._states(t, x)[1], self._rows(a, "a", self.problem.controls.dim)
        x_rows, a_rows = (
            states.reshape(-1, states.shape[-1]),
            controls.reshape(-1, controls.shape[-1]),
        )
        n = max(len(x_rows), len(a_rows))
        if {len(x_rows), len(a_rows)} - {1, n}:
            raise InputError(
                f"x has {len(x_rows)} rows and a has {len(a_rows)}; give as many, or one"
            )
        values = self._query(t, x_rows.expand(n, -1), self._q, beside=a_rows.expand(n, -1))
        return values if 2 in (states.dim(), controls.dim()) else values[0]

    def z(self, t: float, x: Any) -> Tensor:
        """The backward equation's Z (n, q) at the best control."""

        def at_best_control(t: float, x: Tensor) -> Tensor:
            date = self._policy.date(t)
            return self._policy.fit_at(t).z(date, x, self._policy(date, x))

        return self._query(t, x, at_best_control)

    @plain_tensors
    def evaluate(self, n_paths: int, *, seed: int = 1, n_substeps: int | None = None) -> Estimate:
        """Price the policy again, on `n_paths` paths that neither pass of `solve` saw."""
        record = self._record
        record.require_whole_simulation()
        workers = self._fresh_workers(seed)
        n_paths = count(n_paths, "n_paths", 16)
        forward = surest_pass(self._policy, record.settings, record.n_noises, workers)
        if n_substeps is not None:
            cuts = substeps(self.problem, count(n_substeps, "n_substeps", 1))
            forward = replace(forward, times=refine(self._policy.times, cuts))
        return forward.estimate(n_paths, workers)

    @plain_tensors
    def check(self, t: float, x: Any, *, n_paths: int = 4096, seed: int = 1) -> Check:
        """What the policy earns from one state (d,) at time `t`, and its slopes, by simulation.

        The answer has a `value` and a `gradient` (d,), each figure an `Estimate`. They rest on the
        fit only through its choice of control, so they test the methods of the same names.
        """
        record, (time, state) = self._record, self._states(t, x)
        record.require_whole_simulation()
        if state.dim() > 1 or time == self.problem.horizon:
            raise InputError("a check takes one state, at a time before the horizon")
        if (dates := decision_times(self.problem)) and time not in dates:
            raise InputError(
                f"t must be among the decision_times, such as {self._policy.date(time)}"
            )
        state = structure_of(self.problem).possible(time, state[None])
        self._check_region(time, state)
        workers = self._fresh_workers(seed)
        forward = policy_pass(self._policy, record.settings, record.n_noises)
        return simulated(forward, time, state[0], count(n_paths, "n_paths", 16), workers)

    @plain_tensors
    def simulate(self, n_paths: int = 1000, *, seed: int = 1) -> Paths:
        """Fresh paths under the policy, seen on the m training dates.

        They hold `times` (m,), `states` (n, m, d), `controls` (n, m - 1, k), `is_alive` (n, m)
        and each path's whole discounted reward, `rewards` (n,).
        """
        record = self._record
        record.require_whole_simulation()
        forward = replace(policy_pass(self._policy, record.settings, record.n_noises), mixture=None)
        workers = self._fresh_workers(seed)
        n_paths = count(n_paths, "n_paths", 1)
        return trace(forward, n_paths, workers, Purpose.DISPLAY, self._policy.times)[0]

    @plain_tensors
    def save(self, path: str | PathLike[str]) -> None:
        """Write tensors and plain values to `path`, atomically; `nnbsde.load` reads them."""
        write_atomically(Path(path), solution_bytes(self._record))

    def __repr__(self) -> str:
        result = self.result
        bracket = result.bracket and "[{:.6g}, {:.6g}]".format(*result.bracket)
        return (
            f"Solution({result.side}: value={result.value:.6g}, bracket={bracket}, "
            f"regression_value={result.regression_value:.6g}, "
            f"policy_value={result.policy_value:.6g} +- {result.policy_stderr:.2g})"
        )

    def _fresh_workers(self, seed: int) -> Workers:
        return replace(self._record.workers(count(seed, "seed", 0)), round=_LATER_ROUND)

    def _q(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        index = self._policy.nearest(t)
        start, end = self._policy.times[index : index + 2]
        controls = self.problem.controls_at(start)
        admissible = allowed(self.problem, start, x, controls.project(a), 0.0)
        ends = torch.stack([controls.low, controls.high]).nan_to_num(0, 0, 0)
        rounding = 1e-5 * ends.abs().amax(0).to(a)
        if not (inside := ((admissible - a).abs() <= rounding).all(1)).all():
            raise InputError(
                f"a = {a[~inside][0].tolist()} is not among the controls allowed at t = {start:g}; "
                f"the nearest is {admissible[~inside][0].tolist()}"
            )
        going_on = value_jet(self._policy, t, x, may_stop=False).value
        if t == self.problem.horizon:
            return going_on
        advantage = self._policy.fits[index].regret(start, x, admissible) * (start - end)
        advantage *= self._policy.task.sign
        return self._limited(t, going_on + advantage * is_alive(self._policy, index, x))

    def _limited(self, t: float, values: Tensor) -> Tensor:
        """A fit strays a little to both sides of zero, even if no reward is ever negative.

        At the horizon the values are the reward itself, of whatever sign.
        """
        return values if t == self.problem.horizon else values.clamp(*self._record.limits)

    def _rows(self, given: Any, name: str, width: int) -> Tensor:
        """`given` as a tensor (n, width) or (width,)."""
        like, wanted = self._record.low, f"(n, {width}) or ({width},)"
        try:
            rows = torch.as_tensor(given, dtype=like.dtype, device=like.device).detach().clone()
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name} must be numbers of shape {wanted}") from None
        if rows.dim() > 2 or (rows.shape[-1] if rows.dim() else 1) != width:
            raise InputError(f"{name} must have shape {wanted}, not {tuple(rows.shape)}")
        if not rows.numel():
            raise InputError(f"{name} is empty; give at least one row")
        return torch.atleast_1d(rows)

    def _states(self, t: Any, x: Any) -> tuple[float, Tensor]:
        horizon = self.problem.horizon
        try:
            time = float(t)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"t must be one number, not {t!r}") from None
        time = 0.0 if is_cut_off(self.problem) and time >= 0 else time
        if not 0 <= time <= horizon * (1 + 1e-6):
            raise InputError(f"t must lie between 0 and the horizon {horizon:g}, not {time:g}")
        return min(time, horizon), self._rows(x, "x", self._record.low.shape[1])

    @plain_tensors
    def _query(
        self,
        t: Any,
        x: Any,
        answer: Callable[..., Tensor],
        is_derivative: bool = False,
        beside: Tensor | None = None,
    ) -> Tensor:
        """`answer` takes the time, some of the states, and the same rows of `beside` if given."""
        time, states = self._states(t, x)
        d = states.shape[-1]
        batch = structure_of(self.problem).possible(time, states.reshape(-1, d))
        self._check_region(time, batch)
        if is_derivative and not self._record.has_derivatives_at(time):
            warnings.warn(NO_DERIVATIVES, ExtrapolationWarning, stacklevel=4)
        size = max(64, _QUERY_NUMBERS // d**2 // 16)
        chunks = (rows.split(size) for rows in (batch, beside) if rows is not None)
        parts = [answer(time, *rows) for rows in zip(*chunks, strict=True)]
        answers = require_finite(torch.cat(parts), "the query", time)
        return answers if states.dim() == 2 else answers[0]

    def _check_region(self, t: float, x: Tensor) -> None:
        if not x.isfinite().all() or (self._record.is_positive & (x <= 0)).any():
            raise InputError("x must be finite, and above zero where the state is (a spot, say)")
        require_possible(self.problem, x, "x")
        if (outside := self._record.is_outside(t, x).any(0)).any():
            i = int(outside.nonzero()[0])
            low, high = self._record.bulk[:, self._policy.nearest(t), i]
            warnings.warn(
                f"{state_name(self.problem, i)} lies far outside the range that training saw at "
                f"t = {t:g}, {low:.4g} to {high:.4g}; the answer is an extrapolation",
                ExtrapolationWarning,
                stacklevel=5,
            )


def record_of(solution: Solution) -> SolutionRecord:
    """A solution's parts, for the layers of nnbsde that are built on it."""
    return solution._record


def repeated_warnings(solution: Solution) -> list[str]:
    """The solve's own, for whoever sees only a later answer."""
    return [f"the {solution.result.side} solve warned: {each}" for each in solution.result.warnings]


def repeat_warnings(solution: Solution, stacklevel: int) -> None:
    """`stacklevel` counts from the caller."""
    for text in repeated_warnings(solution):
        warnings.warn(text, SolveWarning, stacklevel=stacklevel + 1)
