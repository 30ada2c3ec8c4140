"""`solve`: runs the stages in order."""

from __future__ import annotations

import math
import time
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from nnbsde.errors import NumericalError
from nnbsde.evaluation.baseline import best_constant_control
from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.evaluation.pricing import policy_pass
from nnbsde.evaluation.result import Result, doubts, fit_doubts, mid_estimate
from nnbsde.heads.generic import named_head
from nnbsde.heads.selection import probe_hamiltonians, probe_indices, select_head
from nnbsde.problem.base import ControlProblem, defines, sign_of
from nnbsde.problem.check import check_problem, start_states
from nnbsde.problem.move import with_stopping
from nnbsde.regression.backward import Regressor, StepFit, Task, backward_pass
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.basis.paper_bases import bundled_basis
from nnbsde.regression.basis.regressor import BasisRegressor, check_basis
from nnbsde.regression.network.regressor import NetworkRegressor
from nnbsde.regression.truncation import Truncation, lemma_bound
from nnbsde.runtime.launch import launch
from nnbsde.runtime.memory import room_for_paths
from nnbsde.runtime.settings import Settings, count
from nnbsde.runtime.workers import Purpose, Workers, plain_tensors, precision_dtype
from nnbsde.simulation.grid import time_grid
from nnbsde.simulation.randomization import Feedback, Randomization, TrainingPaths
from nnbsde.solution import Solution
from nnbsde.storage.checkpoint import Checkpoint, problem_signature
from nnbsde.storage.solution_file import SolutionRecord

if TYPE_CHECKING:
    from lightning.fabric import Fabric

_PILOT_STEPS = 12
_SAMPLE_PATHS = 2048
_BASELINE_PATHS = 65536
_DIVERGED = 2.0  # a gap between P1 and P2, relative to the value's size and spread


class Monitor:
    """Hears of a solve's progress. The command draws its bars and curves from this."""

    def backward_step(self, index: int, n_steps: int, fit: StepFit) -> None:
        pass

    def forward_paths(self, done: int, planned: int) -> None:
        pass


@plain_tensors
def solve(
    problem: ControlProblem,
    *,
    side: str | None = None,
    solver: str = "default",
    seed: int = 0,
    basis: Basis | str | None = None,
    device: str = "cpu",
    precision: int = 32,
    fabric: Fabric | None = None,
    checkpoint: str | PathLike[str] | None = None,
    **settings: Any,
) -> Solution:
    """Learn a policy backward in time, then price it on fresh paths.

    Args:
        side: "upper" (supremum) or "lower" (infimum); by default `problem.side`.
        solver: the preset: "default", "fast", "accurate" or "paper".
        seed: the same seed gives the same result, given the same thread and process counts.
        basis: regress plain targets on this basis, or on the one so named, not on the network.
        device, precision: where to compute ("cpu", "cuda"), and in 32 or 64 bits.
        fabric: a launched Lightning Fabric whose processes share the paths; it sets the device.
        checkpoint: a folder in which each backward step is saved, and from which it resumes.
        settings: changes to the preset, such as `n_paths=10_000`; see docs/reference.md.
    """
    if basis is not None:
        settings["basis"] = basis if isinstance(basis, str) else "custom"
    chosen = Settings.from_preset(solver, **settings)
    seed, dtype = count(seed, "seed", 0), precision_dtype(precision)
    check_problem(problem, Workers(seed, dtype))  # before the slow import of lightning
    fabric = fabric or launch(device)
    job = Job(
        problem,
        problem.side if side is None else side,
        chosen,
        Workers(seed, dtype, fabric.device, fabric),
        basis=None if isinstance(basis, str) else basis,
    )
    return job.run(Monitor(), None if checkpoint is None else Path(checkpoint))


@dataclass(frozen=True)
class Job:
    """One side of one problem, with everything that decides its result."""

    problem: ControlProblem
    side: str
    settings: Settings
    workers: Workers
    basis: Basis | None = None

    @plain_tensors
    def run(self, monitor: Monitor, checkpoint_folder: Path | None) -> Solution:
        problem, settings, workers = self.problem, self.settings, self.workers
        sign, size = sign_of(self.side), check_problem(problem, workers)
        room = room_for_paths(settings, size, workers)
        started = time.perf_counter()
        paths = self._paths(settings.n_steps, size.noise, room, self._guide(size.noise, room))
        task, regressor, head = self._plan(paths)
        n_steps = len(paths.times) - 1
        fits: list[StepFit] = []
        checkpoint = None
        if checkpoint_folder is not None:
            identity = self.identity() | {"problem": problem_signature(paths)}
            checkpoint = Checkpoint(checkpoint_folder, identity, workers)
            fits = [regressor.restore(task, state) for state in checkpoint.open(n_steps)]
            for done, fit in enumerate(fits, 1):
                monitor.backward_step(n_steps - done, n_steps, fit)
        for index, fit in backward_pass(task, paths, regressor, tuple(fits)):
            fits.append(fit)
            if checkpoint:
                checkpoint.add(index, fit.state())
            monitor.backward_step(index, n_steps, fit)
        policy = FeedbackPolicy(task, paths.times, fits[::-1])
        samples = tuple(part[:_SAMPLE_PATHS].clone() for part in paths.at(n_steps // 2))
        region = paths.region
        del paths
        seconds = time.perf_counter() - started
        result = self._price(policy, sign, size.noise, samples[0], seconds, monitor)
        record = SolutionRecord(
            policy, head, settings, result, region.low, region.high, size.noise, samples
        )
        return Solution(record)

    def identity(self) -> dict[str, Any]:
        """What a resumed run must share with the one that it continues, the problem aside."""
        named = {f"solver.{key}": value for key, value in asdict(self.settings).items()}
        return named | {
            "side": self.side,
            "seed": self.workers.seed,
            "precision": 8 * self.workers.dtype.itemsize,
            "processes": self.workers.size,
        }

    def _paths(
        self, n_steps: int, n_noises: int, room: float, guide: Feedback | None
    ) -> TrainingPaths:
        s = self.settings
        law = Randomization(
            s.jump_intensity, s.corner_share, s.mark_correlation, s.mark_range, s.dispersion
        )
        times = time_grid(self.problem, n_steps, s.grading)
        return TrainingPaths(
            self.problem, times, s.n_paths, n_noises, law, self.workers, room, guide
        )

    def _guide(self, n_noises: int, room: float) -> Feedback | None:
        """A rough policy for the training paths to follow.

        A random control explores well if it only moves the noise. One that moves the drift
        can carry every path away from where the optimum goes.
        """
        stream = self.workers.stream(Purpose.PROBE, 3, shared=True)
        x = start_states(self.problem, 64, self.workers)
        x = x * (1 + stream.uniform(*x.shape) / 100) + stream.uniform(*x.shape) * (x == 0) / 100
        t = self.problem.horizon / 2
        marks = [self.problem.controls_at(t).sample(64, stream, 0.5, 0.0) for _ in range(2)]
        if self.problem.drift(t, x, marks[0]).equal(self.problem.drift(t, x, marks[1])):
            return None
        guide = None
        for number in range(1, self.settings.pilot_rounds + 1):
            pilot = replace(self, workers=replace(self.workers, round=number))
            paths = pilot._paths(min(_PILOT_STEPS, self.settings.n_steps), n_noises, room, guide)
            task, regressor, _ = pilot._plan(paths)
            fits = [fit for _, fit in backward_pass(task, paths, regressor)]
            guide = FeedbackPolicy(task, paths.times, fits[::-1])
        return guide

    def _plan(self, paths: TrainingPaths) -> tuple[Task, Regressor, str]:
        """The task, the regressor and the name of the head."""
        problem, s, workers = self.problem, self.settings, self.workers
        regressor: Regressor
        head, basis = s.head, self.basis
        if s.basis is None:
            regressor = NetworkRegressor(s.width, s.n_pairs, s.first_iterations, s.iterations)
            if head == "auto" and problem.own_head():
                head = "problem"
        else:
            x, marks = (part[:16384] for part in paths.at(len(paths.times) - 1))
            if basis is None:
                basis = bundled_basis(s.basis, s.sigmoid_height, x, marks, workers)
            check_basis(basis, x[:7], marks[:7])
            regressor = BasisRegressor(basis, s.first_iterations, s.iterations)
        if head == "auto":
            probes = (
                probe_hamiltonians(problem, paths) if basis is None else probe_indices(basis, paths)
            )
            head = select_head(probes, problem.controls, workers)
        value_bound = math.inf
        if s.state_bound is not None and s.lipschitz is not None:
            value_bound = lemma_bound(paths, s.state_bound, s.lipschitz)
        truncation = Truncation(s.state_bound or math.inf, s.noise_bound or math.inf, value_bound)
        task = Task(problem, sign_of(self.side), named_head(head, problem), truncation)
        return task, regressor, head

    def _price(
        self,
        policy: FeedbackPolicy,
        sign: float,
        n_noises: int,
        visited: Tensor,
        backward_seconds: float,
        monitor: Monitor,
    ) -> Result:
        problem, s, workers = self.problem, self.settings, self.workers
        started = time.perf_counter()
        x = start_states(problem, 1, workers)
        p1 = float(with_stopping(problem, 0.0, x, policy.fits[0].value(x)))
        forward = policy_pass(policy, s, n_noises)
        monitor.forward_paths(0, s.n_eval_paths)
        p2 = forward.estimate(
            s.n_eval_paths,
            workers,
            relative_stderr=s.relative_stderr,
            max_paths=s.max_eval_paths // max(1, x.shape[1] // 4),
            progress=monitor.forward_paths,
        )
        values = policy.fits[len(policy.fits) // 2].value(visited).double()
        spread = float(workers.mean(values.quantile(0.95) - values.quantile(0.05))) / 3
        n_paths = min(s.n_eval_paths, _BASELINE_PATHS)
        control, constant = best_constant_control(policy, forward, visited, n_paths, workers)
        size = max(abs(p2.value), abs(constant.value), spread)
        if not abs(p1 - p2.value) <= _DIVERGED * size + 3 * min(p2.stderr, size) + 1e-12:
            raise NumericalError(
                f"the fit diverged: backward step 0 gives {p1:.4g}, but its policy earns "
                f"{p2.value:.4g}; try more paths and steps, or precision=64"
            )
        warnings = doubts(sign, p1, p2, constant, spread)
        if s.basis is None:
            warnings += fit_doubts([fit.losses.held_out for fit in policy.fits])
        may_stop = any(problem.stop_reward(t, x) is not None for t in policy.times[:-1])
        return Result(
            side=self.side,
            value=mid_estimate(sign, p1, p2.value),
            regression_value=p1,
            policy_value=p2.value,
            policy_stderr=p2.stderr,
            policy_is_bound=not defines(problem, "driver") and (sign > 0 or not may_stop),
            n_eval_paths=p2.n_paths,
            constant_control=control.tolist(),
            constant_control_value=constant.value,
            constant_control_stderr=constant.stderr,
            warnings=warnings,
            seconds={"backward": backward_seconds, "forward": time.perf_counter() - started},
        )
