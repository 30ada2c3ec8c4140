"""The paper's scheme: plain targets on each path's own next step, regressed on a basis."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from nnbsde.heads.selection import select_head
from nnbsde.problem.base import defines, is_simulator
from nnbsde.problem.check import Dimensions, require_finite
from nnbsde.problem.derivatives import Jet, autograd_jet
from nnbsde.problem.move import Move, advance, settle, simulated_z
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import structure_of
from nnbsde.regression.basis.base import Basis, check_basis
from nnbsde.regression.basis.index import BasisIndex, probe_indices
from nnbsde.regression.basis.paper_bases import MOST_FEATURES, bundled_basis
from nnbsde.regression.basis.record import record_basis, restore_basis
from nnbsde.regression.gauss_newton import (
    COLD_DAMPING,
    LEAST_DAMPING,
    damped_step,
    normal_equations,
    training_size,
)
from nnbsde.regression.interface import Losses, Regressor, Step, StepFit, Task
from nnbsde.runtime.memory import Footprint
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.estimate import CHUNK_NUMBERS, STATISTICS_PATHS
from nnbsde.simulation.randomization import TrainingPaths

_GAIN = 1e-3  # the share of the loss that an iteration must remove to earn another
_USUAL_FEATURES = 24  # about as many as the bundled bases for one or two assets have


@dataclass
class BasisFit(StepFit):
    task: Task
    basis: Basis
    coefficients: Tensor  # (p,)
    z_coefficients: Tensor | None  # (p, q), only if the problem has a driver
    start: float
    dt: float
    losses: Losses

    def value(self, x: Tensor) -> Tensor:
        parts = [self._q(part, self.decide(self.start, part)[0]) for part in x.split(CHUNK_NUMBERS)]
        return torch.cat(parts)

    def jet(self, x: Tensor) -> Jet:
        best = self.decide(self.start, x)[0]
        return autograd_jet(lambda states: self._q(states, best), x)

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, None]:
        index = BasisIndex(self.basis, self.coefficients, self.task.sign, x)
        return self.task.best_controls(index, t), None

    def regret(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        return (self._q(x, self.decide(t, x)[0]) - self._q(x, a)) * (self.task.sign / self.dt)

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        problem, truncation = self.task.problem, self.task.truncation
        if self.z_coefficients is not None:
            return truncation.z(self.basis.features(x, a) @ self.z_coefficients, self.dt)
        if is_simulator(problem):
            return simulated_z(problem, self.value, t, self.dt, x, a, problem.n_noises)
        return structure_of(problem).exposure(t, x, a, self.gradient(x))

    def state(self) -> dict[str, Any]:
        fields = ("coefficients", "z_coefficients", "start", "dt")
        return {name: getattr(self, name) for name in fields} | {"losses": asdict(self.losses)}

    def _q(self, x: Tensor, a: Tensor) -> Tensor:
        return self.task.truncation.value(self.basis(x, a, self.coefficients))


@dataclass(frozen=True)
class BasisRegressor(Regressor):
    """Least squares for a linear basis; damped Gauss-Newton for a sigmoid one."""

    chosen: Basis | None  # the user's own; else None, until `prepared` makes the named one
    forward_chunk = CHUNK_NUMBERS
    refines_stopping = False  # the paper's scheme looks only on its dates

    @property
    def basis(self) -> Basis:
        assert self.chosen is not None
        return self.chosen

    def closer_fit(self) -> dict[str, int]:
        return {"n_paths": 4 * self.settings.n_paths}

    def footprint(self, size: Dimensions) -> Footprint:
        """The basis is not made yet, so this allows for all monomials up to degree two."""
        n_inputs = size.state + size.control
        n_features = min(max((n_inputs + 2) ** 2 // 2, _USUAL_FEATURES), MOST_FEATURES)
        return Footprint(numbers_a_path=4 * n_inputs + n_features)

    def prepared(self, plan: Plan, paths: TrainingPaths) -> BasisRegressor:
        x, marks = (part[:STATISTICS_PATHS] for part in paths.at(len(paths.times) - 1))
        basis, name = self.chosen, str(self.settings.basis)
        if basis is None:
            basis = bundled_basis(name, self.settings.sigmoid_height, x, marks, paths.workers)
        check_basis(basis, x[:7], marks[:7])
        return replace(self, chosen=basis)

    def best_head(self, paths: TrainingPaths) -> str:
        return select_head(probe_indices(self.basis, paths), paths.problem.controls, paths.workers)

    def fit(self, step: Step) -> BasisFit:
        task, workers, later = step.task, step.paths.workers, step.later
        assert later is None or isinstance(later, BasisFit)
        x, marks = step.states, step.marks
        move = _own_move(step, x, marks)
        target = move.reward + move.weight * step.next_value(move.state)
        size = training_size(len(x))
        parts = [slice(i, min(i + CHUNK_NUMBERS, size)) for i in range(0, size, CHUNK_NUMBERS)]
        parts.append(slice(size, None))
        designs = [self._design(x[part], marks[part], step.start) for part in parts]
        z_coefficients = None
        if defines(task.problem, "driver"):
            dw = task.truncation.noise(step.paths.increments(step.index), step.dt)
            observed = target[:, None] * dw / step.dt
            z_coefficients = _least_squares(designs[:-1], [observed[p] for p in parts], workers)
            z = task.truncation.z(torch.cat([rows.T @ z_coefficients for rows in designs]), step.dt)
            reward = task.problem.driver(step.start, task.truncation.state(x), marks, target, z)
            target = target + require_finite(reward, "driver", step.start) * step.dt
        chunks = [
            _Chunk(rows, self.basis.amplitude(x[part]), target[part])
            for rows, part in zip(designs, parts, strict=True)
        ]
        coefficients = later.coefficients.clone() if later else x.new_zeros(len(designs[0]))
        fresh = later is None or step.end in task.problem.event_times
        damping = COLD_DAMPING if fresh and chunks[0].height is not None else LEAST_DAMPING
        limit = self.settings.first_iterations if fresh else self.settings.iterations
        losses = _gauss_newton(coefficients, chunks, workers, limit, damping)
        return BasisFit(task, self.basis, coefficients, z_coefficients, step.start, step.dt, losses)

    def restore(self, task: Task, state: dict[str, Any]) -> BasisFit:
        parts: dict[str, Any] = state | {"losses": Losses(**state["losses"])}
        return BasisFit(task, self.basis, **parts)

    def record(self, x: Tensor, a: Tensor) -> dict[str, Any]:
        return record_basis(self.basis, x, a)

    def reopened(self, record: Any) -> BasisRegressor:
        return replace(self, chosen=restore_basis(record)) if self.chosen is None else self

    def _design(self, x: Tensor, a: Tensor, t: float) -> Tensor:
        return require_finite(self.basis.features(x, a), "the basis's features", t).T


@dataclass(frozen=True)
class _Chunk:
    rows: Tensor  # (p, m)
    height: Tensor | None
    target: Tensor

    def residual(self, coefficients: Tensor) -> Tensor:
        index = coefficients @ self.rows
        return self.target - (index if self.height is None else index.sigmoid_() * self.height)

    def linearised(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        if self.height is None:
            return self.rows, self.residual(coefficients)
        share = (coefficients @ self.rows).sigmoid_()
        fitted = share * self.height
        return self.rows * (fitted * (1 - share)), self.target - fitted


def _gauss_newton(
    coefficients: Tensor, chunks: list[_Chunk], workers: Workers, limit: int, damping: float
) -> Losses:
    """Improve `coefficients` in place on all chunks but the last, which is held out."""

    def loss(among: list[_Chunk] = chunks[:-1]) -> float:
        squares = torch.stack([chunk.residual(coefficients).square_().sum() for chunk in among])
        count = sum(len(chunk.target) for chunk in among)
        return float(workers.mean(squares.double().sum())) / count

    curve = [loss()]
    for _ in range(limit):
        equations = normal_equations((c.linearised(coefficients) for c in chunks[:-1]), workers)
        scales = _damping_scales(equations[0])
        reached, damping = damped_step([coefficients], equations, loss, curve[-1], damping, scales)
        curve.append(reached)
        if not reached < (1 - _GAIN) * curve[-2]:
            break
    return Losses(curve, loss(chunks[-1:]), damping)


def _least_squares(designs: list[Tensor], observed: list[Tensor], workers: Workers) -> Tensor:
    """Coefficients (p, q) of each column of `observed` on the features."""
    columns = []
    for column in range(observed[0].shape[1]):
        pairs = zip(designs, (part[:, column] for part in observed), strict=False)
        gram, slope = normal_equations(pairs, workers)
        columns.append(torch.linalg.solve(gram + torch.diag(1e-6 * _damping_scales(gram)), slope))
    return torch.stack(columns, 1).to(designs[0])


def _damping_scales(gram: Tensor) -> Tensor:
    """Marquardt's: each feature's own size, kept above zero for those that vanish."""
    return gram.diagonal() + 1e-9 * gram.diagonal().median() + 1e-30


def _own_move(step: Step, x: Tensor, marks: Tensor) -> Move:
    """The step that the training paths took, reused wherever they follow the true dynamics."""
    problem, paths = step.task.problem, step.paths
    if paths.law.dispersion == 0 and step.end not in problem.event_times:
        return settle(problem, step.start, step.end, x, marks, paths.at(step.index + 1)[0])
    return advance(problem, step.start, step.end, x, marks, paths.increments(step.index))
