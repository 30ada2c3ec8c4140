"""The paper's scheme: plain targets on each path's own next step, regressed on a basis."""

from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.heads.objective import Jet, autograd_jet
from nnbsde.problem.base import defines
from nnbsde.problem.check import require_finite
from nnbsde.problem.move import Move, advance, settle
from nnbsde.regression.backward import Losses, Regressor, Step, StepFit, Task
from nnbsde.regression.basis.base import Basis, BasisIndex
from nnbsde.regression.gauss_newton import damped_step, normal_equations, training_size
from nnbsde.runtime.workers import Workers

_CHUNK = 65536
_LEAST_DAMPING = 1e-7
_GAIN = 1e-3  # the share of the loss that an iteration must remove to earn another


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
        parts = [self._q(part, self.decide(self.start, part)[0]) for part in x.split(_CHUNK)]
        return torch.cat(parts)

    def jet(self, x: Tensor) -> Jet:
        best = self.decide(self.start, x)[0]
        return autograd_jet(lambda states: self._q(states, best), x)

    def decide(self, t: float, x: Tensor) -> tuple[Tensor, None]:
        index = BasisIndex(self.basis, self.coefficients, self.task.sign, x)
        return self.task.head(index, self.task.problem.controls_at(t)), None

    def z(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        if self.z_coefficients is None:
            return self.task.problem.exposure(t, x, a, self.jet(x).gradient)
        return self.task.truncation.z(self.basis.features(x, a) @ self.z_coefficients, self.dt)

    def state(self) -> dict[str, Any]:
        fields = ("coefficients", "z_coefficients", "start", "dt")
        return {name: getattr(self, name) for name in fields} | {"losses": asdict(self.losses)}

    def _q(self, x: Tensor, a: Tensor) -> Tensor:
        return self.task.truncation.value(self.basis(x, a, self.coefficients))


@dataclass(frozen=True)
class BasisRegressor(Regressor):
    """Least squares for a linear basis; damped Gauss-Newton for a sigmoid one."""

    basis: Basis
    first_iterations: int
    iterations: int

    def fit(self, step: Step) -> BasisFit:
        task, workers, later = step.task, step.paths.workers, step.later
        assert later is None or isinstance(later, BasisFit)
        x, marks = step.paths.at(step.index)
        move = _own_move(step, x, marks)
        target = move.reward + move.weight * step.next_value(move.state)
        size = training_size(len(x))
        parts = [slice(i, min(i + _CHUNK, size)) for i in range(0, size, _CHUNK)]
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
        damping = 1e-2 if fresh and chunks[0].height is not None else _LEAST_DAMPING
        limit = self.first_iterations if fresh else self.iterations
        losses = _gauss_newton(coefficients, chunks, workers, limit, damping)
        return BasisFit(task, self.basis, coefficients, z_coefficients, step.start, step.dt, losses)

    def restore(self, task: Task, state: dict[str, Any]) -> BasisFit:
        parts: dict[str, Any] = state | {"losses": Losses(**state["losses"])}
        return BasisFit(task, self.basis, **parts)

    def _design(self, x: Tensor, a: Tensor, t: float) -> Tensor:
        return require_finite(self.basis.features(x, a), "the basis's features", t).T


def check_basis(basis: Basis, x: Tensor, a: Tensor) -> None:
    if not isinstance(basis, Basis):
        raise InputError(f"basis must be a name or an instance of nnbsde.Basis, not {basis!r}")
    features, height = basis.features(x, a), basis.amplitude(x)
    if not isinstance(features, Tensor) or features.dim() != 2 or len(features) != len(x):
        got = tuple(features.shape) if isinstance(features, Tensor) else type(features).__name__
        raise InputError(f"features returned {got}; expected shape ({len(x)}, p)")
    if height is not None and getattr(height, "shape", None) != (len(x),):
        raise InputError(f"amplitude must return None or a tensor of shape ({len(x)},)")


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
        reached, damping = damped_step(
            [coefficients], equations, loss, curve[-1], damping, _LEAST_DAMPING, scales
        )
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
