"""Finds out, by running it, what a user's `transition` does that the solver must know of."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.base import ControlProblem
from nnbsde.problem.calls import is_users
from nnbsde.problem.check import start_states
from nnbsde.problem.coefficients import diffusion, drift
from nnbsde.problem.independence import ProbeStep, probe_steps
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.workers import Workers

_PATHS, _DRAWS = 4, 512  # with a dozen dates, some 70 events of a kind that comes once in a horizon
# Steps, as shares of the horizon. An exact step departs from the coefficients by an amount that
# shrinks with its length, so a gap counts only if half of it is left in the shorter step.
_SHORT, _SHORTER = 1e-3, 1e-4
_NOISE = 4  # standard errors
_TOLERANCE = 0.02  # a smaller gap in the drift or the variance hardly moves the best control
_SHARE_OF_STATES = 1 / 8  # so that a step may clamp the odd path at a boundary
_FAR_DRAWS = 2.5  # times the usual ones, which reaches the tails from which rare jumps are made
_LARGEST_DRAW = 6  # standard deviations, for a transition that draws its own noise
_N_MIXTURES = 3  # of the coordinates; their variances show a wrong correlation
# A step is short if even a far draw changes the coefficients by less than this share. A control is
# divided by 4 until that is so, which reaches down to a billionth of it.
_MOST_CHANGE, _TAMING, _MOST_TAMINGS = 0.5, 4, 16
_INSTANT = 1e-9  # of the horizon; a diffusion moves by 0.003% of its range in that time


def require_noise_from_dw(problem: ControlProblem, n_noises: int, workers: Workers) -> None:
    """Refuse a transition whose result changes from one call to the next."""
    with _probing(problem, n_noises, workers) as (steps, _):
        for t, end, *rows in steps:
            x, a, dw = (part.repeat(_DRAWS, 1) for part in rows)
            once, again = (problem.transition(t, x, a, end - t, dw).nan_to_num() for _ in range(2))
            if not once.allclose(again):
                raise InputError(
                    "transition draws random numbers of its own, so controls cannot be compared "
                    "on the same noise. Raise n_noises and make every draw from a column of dw; "
                    "torch.special.ndtr(dw / dt**0.5) is uniform between 0 and 1"
                )


def moves_in_no_time(problem: ControlProblem, n_noises: int, workers: Workers) -> bool:
    """Whether the state moves nearly as far in an instant as in a twelfth of the horizon."""
    with _probing(problem, n_noises, workers) as (steps, _):
        instant, whole = problem.horizon * _INSTANT, []
        for t, end, x, a, dw in steps:
            moves = [(instant, dw * (instant / (end - t)) ** 0.5), (end - t, dw)]
            whole.append(torch.stack([problem.transition(t, x, a, *move) - x for move in moves]))
        brief, usual = torch.cat(whole, 1).nan_to_num().abs().mean(1)
    return bool((brief > usual / 10).any())


def disagreement(problem: ControlProblem, n_noises: int, workers: Workers) -> str | None:
    """How the user's transition departs from the drift and the diffusion; None if it does not."""
    if not is_users(problem, "transition"):
        return None
    with _probing(problem, n_noises, workers) as (steps, stream):
        if n_noises > diffusion(problem, 0.0, steps[0].x, steps[0].a).shape[-1]:
            return "it takes more noises"
        spread = torch.cat([step.x for step in steps]).std(0)
        mixing = stream.normal(len(spread), _N_MIXTURES) / spread.clamp_min(1e-30)[:, None]
        mixing = torch.cat([torch.eye(len(spread)).to(mixing), mixing * (spread > 0)[:, None]], 1)
        trials = []
        for step in steps:
            with suppress(Exception):  # at a state that cannot occur; training names real faults
                noise, tamed = stream.normal(_DRAWS * _PATHS, n_noises), _tamed(problem, step)
                trials.append([_moves(problem, tamed, *each) for each in _kinds(problem, noise)])
    if not trials:
        return None
    short, shorter, far = (_Moves.joined(kind) for kind in zip(*trials, strict=True))
    deviations = short.shocks.square().mean(0).sqrt()
    if _jumps(short, deviations, spread) or _jumps(far, deviations, spread):
        return "it jumps"
    for name, gaps in (("mean", _mean_gaps), ("variance", _variance_gaps)):
        if _persists(
            *(gaps(moves, spread / problem.horizon, mixing) for moves in (short, shorter))
        ):
            return f"its {name} differs"
    return None


@contextmanager
def _probing(
    problem: ControlProblem, n_noises: int, workers: Workers
) -> Iterator[tuple[list[ProbeStep], Stream]]:
    """Steps along a few paths. Torch's own random numbers are the same in every process."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        stream = workers.stream(Purpose.PROBE, 4, shared=True)
        x = start_states(problem, _PATHS, workers)
        yield list(probe_steps(problem, x, n_noises, stream)), stream


class _Moves(NamedTuple):
    """Tensors are (draws, states, d) unless they say otherwise."""

    dt: float
    surprises: Tensor  # (2, draws, states, d): the move less the drift's, for dw and for -dw
    shocks: Tensor  # what the diffusion would make of dw
    drifts: Tensor
    rounding: Tensor  # of the state
    draws: Tensor  # (draws, states, 1): the length of dw, in standard deviations

    @classmethod
    def joined(cls, parts: tuple["_Moves", ...]) -> "_Moves":
        tensors = zip(*(part[1:] for part in parts), strict=True)
        return cls(parts[0].dt, *(torch.cat(each, -2).double() for each in tensors))


def _tamed(problem: ControlProblem, step: ProbeStep) -> ProbeStep:
    """`step`, with any control shrunk under which a short step would not be short.

    At the edge of a generous box, an exact step of a diffusion can be as wild as a jump.
    """
    t, x, dt = step.t, step.x, problem.horizon * _SHORT

    def move(x: Tensor, a: Tensor) -> Tensor:
        noise = diffusion(problem, t, x, a).reshape(*x.shape, -1).norm(dim=2) * dt**0.5
        return drift(problem, t, x, a).abs() * dt + _LARGEST_DRAW * _FAR_DRAWS * noise

    a = tamed = step.a
    is_open = torch.ones_like(x[:, :1], dtype=torch.bool)
    for _ in range(_MOST_TAMINGS):
        first = move(x, a)
        is_short = ((move(x + first, a) - first).abs() <= _MOST_CHANGE * first).all(1, True)
        tamed, is_open = torch.where(is_open & is_short, a, tamed), is_open & ~is_short
        if not is_open.any():
            break
        a = problem.controls_at(t).project(a / _TAMING)
    return step._replace(a=tamed)


def _kinds(problem: ControlProblem, noise: Tensor) -> list[tuple[float, Tensor]]:
    short, shorter = problem.horizon * _SHORT, problem.horizon * _SHORTER
    return [(short, noise), (shorter, noise), (short, noise * _FAR_DRAWS)]


def _moves(problem: ControlProblem, step: ProbeStep, dt: float, noise: Tensor) -> _Moves:
    t, x, a, dw = step.t, step.x.repeat(_DRAWS, 1), step.a.repeat(_DRAWS, 1), noise * dt**0.5
    rate = drift(problem, t, x, a)
    moved = torch.stack([problem.transition(t, x, a, dt, sign * dw) for sign in (1, -1)])
    shock, rounding = (
        structure_of(problem).shock(t, x, a, dw),
        2 * torch.finfo(x.dtype).eps * x.abs(),
    )
    parts = moved - x - rate * dt, shock, rate, rounding, noise.norm(dim=1, keepdim=True)
    return _Moves(dt, *(part.unflatten(-2, (_DRAWS, _PATHS)) for part in parts))


def _jumps(moves: _Moves, deviations: Tensor, spread: Tensor) -> bool:
    """Whether any move is about twice what a diffusion with `deviations` (states, d) can make."""
    usual = torch.maximum(deviations, deviations.mean(0))
    reach = (deviations + usual) * moves.draws.clamp_min(_LARGEST_DRAW)
    reach = reach + 2 * moves.drifts.abs() * moves.dt + _TOLERANCE * spread + moves.rounding
    return bool((moves.surprises.abs() > reach).any())


def _mean_gaps(moves: _Moves, usual: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor]:
    """Samples of the gap in the drift, and the gap (states, d) that is allowed."""
    allowed = _TOLERANCE * (moves.drifts.abs() + usual) + moves.rounding / moves.dt
    return moves.surprises.mean(0) / moves.dt, allowed[0]


def _variance_gaps(moves: _Moves, usual: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor]:
    """Likewise for the variance of each coordinate and of a few mixtures."""
    mixing = mixing.double()
    seen, stated = (moves.surprises @ mixing).square().mean(0), (moves.shocks @ mixing).square()
    floor = ((usual * moves.dt / _SHORT**0.5 + moves.rounding[0]) @ mixing.abs()).square()
    return (seen - stated) / moves.dt, _TOLERANCE * (stated.mean(0) + floor) / moves.dt


def _persists(short: tuple[Tensor, Tensor], shorter: tuple[Tensor, Tensor]) -> bool:
    """Whether a gap stands out and does not shrink: at many states, or on average over all."""

    def stands_out(samples: Tensor, allowed: Tensor, later: Tensor) -> Tensor:
        gap, error = samples.mean(0), samples.std(0) / len(samples) ** 0.5
        return (gap.abs() > allowed + _NOISE * error) & (later.mean(0) / gap > 0.5)

    (samples, allowed), later = short, shorter[0]
    by_state = stands_out(samples, allowed, later).any(1).double().mean() >= _SHARE_OF_STATES
    return bool(by_state or stands_out(samples.mean(1), allowed.mean(0), later.mean(1)).any())
