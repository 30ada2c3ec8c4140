"""Calls each of a problem's functions before training and names what is wrong."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError, InputWarning, NnbsdeError, NumericalError
from nnbsde.problem import check_mixins
from nnbsde.problem.base import (
    ControlProblem,
    decision_times,
    defines,
    discount_rate,
    is_simulator,
    positive_mask,
)
from nnbsde.problem.calls import calls, parts_of, users_functions
from nnbsde.problem.coefficients import diffusion, drift
from nnbsde.problem.constraints import allowed
from nnbsde.problem.controls import NO_CONTROL, ControlSet, finite_tensor
from nnbsde.problem.endless import cut_off, has_no_horizon
from nnbsde.problem.independence import check_independence
from nnbsde.problem.mixins import WithImpulses, WithJumps
from nnbsde.problem.near_misses import near_miss_warnings, near_misses
from nnbsde.problem.states import made_whole, nudged
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.streams import Purpose, Stream
from nnbsde.runtime.workers import Workers

_ROWS = 17  # of the paths on which rows are compared
_LEFT_AT_THE_END = 1e-3  # of the discount factor, where a problem with no horizon is cut off
_ALTERNATIVES = {
    "drift": ", or be a simulator, with transition and n_noises",
    "n_noises": ", the columns of dw that its transition takes, or define drift and diffusion",
}


@dataclass(frozen=True)
class Dimensions:
    state: int
    control: int
    noise: int

    @property
    def path_width(self) -> int:
        """The numbers that a training path holds at each date."""
        return self.state + self.control


def require_finite(values: Tensor, source: str, t: float) -> Tensor:
    """`values`, unless one is NaN or infinite."""
    # The sum is a cheap screen; finite terms can overflow it, hence the second test.
    if not math.isfinite(values.detach().sum()) and not values.isfinite().all():
        kind = "NaN" if values.isnan().any() else "infinity"
        raise NumericalError(
            f"{source} gave {kind} at t = {t:.6g}; make it finite for every state that can occur"
        )
    return values


def start_states(problem: ControlProblem, n: int, workers: Workers) -> Tensor:
    """The initial state repeated, (n, d)."""
    start = finite_tensor(problem.initial_state, "initial_state")
    return workers.tensor(start).reshape(1, -1).repeat(n, 1)


def check_problem(problem: ControlProblem, workers: Workers) -> Dimensions:
    """Check attributes, shapes and rows; return the dimensions of state, control and noise."""
    problem = cut_off(problem, 1.0) if has_no_horizon(problem) else problem
    _check_attributes(problem)
    for warning in near_miss_warnings(problem):
        warnings.warn(warning, InputWarning, stacklevel=4)  # the line that called `solve`
    stream = workers.stream(Purpose.PROBE, shared=True)
    size = _check_shapes(problem, workers, stream)
    with torch.random.fork_rng(devices=[]):  # a user's function may draw random numbers
        check_independence(problem, start_states(problem, _ROWS, workers), size.noise, stream)
    return size


def with_horizon(problem: ControlProblem, workers: Workers) -> ControlProblem:
    """The problem itself or, if it has no horizon, a copy that ends when little is left."""
    if not has_no_horizon(problem):
        return problem
    _check_attributes(problem := cut_off(problem, 1.0))
    stream, x = workers.stream(Purpose.PROBE, shared=True), start_states(problem, _ROWS, workers)
    a = allowed(problem, 0.0, x, problem.controls.sample(_ROWS, stream, 0.0, 0.0), 0.0)
    if not (rate := float(workers.tensor(discount_rate(problem, 0.0, x, a)).min())) > 0:
        raise InputError("horizon is infinite, so discount_rate must be above zero; set one")
    problem = cut_off(problem, -math.log(_LEFT_AT_THE_END) / rate)
    if is_simulator(problem):
        raise InputError("horizon is infinite, so it needs drift and diffusion; or give a horizon")
    dw = stream.normal(_ROWS, _check_shapes(problem, workers, stream).noise)
    x = made_whole(problem, nudged(x, stream))
    for name in _members_that_read_time(problem, x, a, dw):
        raise InputError(f"horizon is infinite, so {name} must not depend on time; or give one")
    return problem


def _members_that_read_time(
    problem: ControlProblem, x: Tensor, a: Tensor, dw: Tensor
) -> Iterator[str]:
    def answers(t: float, name: str) -> list[list[Any]]:
        found = parts_of(calls(problem, t, t + 1, x, a, dw)[name].result())
        return [torch.as_tensor(part).nan_to_num().tolist() for part in found]

    if isinstance(problem, WithImpulses) and problem.impulse_times is not None:
        yield "impulse_times"
    yield from ["event_times"] * bool(len(problem.event_times))
    yield from ["controls_at"] * defines(problem, "controls_at")
    # Times whose next whole unit is exact, so that the steps are the same to the last digit.
    later = [math.ceil(problem.horizon * share) + 0.375 for share in (0.01, 0.3, 0.9)]
    own = (name for name in users_functions(problem) if name not in ("terminal_reward", "event"))
    yield from (name for name in own if any(answers(t, name) != answers(0, name) for t in later))


def _check_shapes(problem: ControlProblem, workers: Workers, stream: Stream) -> Dimensions:
    d, k = start_states(problem, 1, workers).shape[1], problem.controls.dim
    if not isinstance(problem.positive_states, bool) and len(problem.positive_states) != d:
        raise InputError(f"positive_states must be one bool, or {d} of them")
    check_mixins.check_attributes(problem, d)
    # A batch size unlike d and k, so that a transposed result cannot pass.
    n = next(size for size in (7, 11, 13) if size not in (d, k))
    x, a = start_states(problem, n, workers), problem.controls_at(0.0).sample(n, stream, 0.0, 0.0)
    if (x[0][positive_mask(problem, x)] <= 0).any():
        raise InputError("initial_state must be above zero wherever positive_states is true")

    def expect(name: str, result: Any, *shapes: tuple[int, ...]) -> Tensor:
        wanted = " or ".join(map(str, shapes))
        if not isinstance(result, Tensor):
            raise InputError(f"{name} must return a tensor {wanted}, not {type(result).__name__}")
        if tuple(result.shape) not in shapes:
            raise InputError(
                f"{name} returned shape {tuple(result.shape)}; expected {wanted} "
                f"for n = {n} paths, d = {d} states and k = {k} controls"
            )
        if result.dtype != x.dtype:
            raise InputError(f"{name} returned {result.dtype}; convert it with .to(x.dtype)")
        return result

    def call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except NnbsdeError:
            raise
        except Exception as error:
            raise InputError(
                f"{name} raised {type(error).__name__}: {error} "
                f"(called with x of shape {(n, d)} and a of shape {(n, k)})"
            ) from error

    def check(name: str, shape: tuple[int, ...], *arguments: Any) -> None:
        require_finite(expect(name, call(name, getattr(problem, name), *arguments), shape), name, 0)

    check_mixins.check_bounds(problem, x, call)
    q = _stated_noises(problem)
    if not is_simulator(problem):
        expect("drift", call("drift", drift, problem, 0.0, x, a), (n, d))
        a = allowed(problem, 0.0, x, a, 0.0)
        require_finite(drift(problem, 0.0, x, a), "drift", 0)
        sigma = call("diffusion", diffusion, problem, 0.0, x, a)
        n_columns = sigma.shape[2] if sigma.dim() == 3 else d
        require_finite(expect("diffusion", sigma, (n, d, n_columns), (n, d)), "diffusion", 0)
        q = max(q, n_columns) + isinstance(problem, WithJumps)  # a last draw picks the jump
    check_mixins.check_members(problem, x, a, call, expect)
    structure_of(problem).check(0.0, x, a)
    dt = (decision_times(problem) or [0.0, problem.horizon / 100])[1]
    dw = stream.normal(n, q) * dt**0.5
    check("transition", (n, d), 0.0, x, a, dt, dw)
    check("running_reward", (n,), 0.0, x, a)
    check("driver", (n,), 0.0, x, a, x.new_zeros(n), torch.zeros_like(dw))
    check("survival", (n,), 0.0, x, a, dt, x)
    # Shapes only from here: the initial state may be one that cannot occur at these dates.
    expect("terminal_reward", call("terminal_reward", problem.terminal_reward, x), (n,))
    rate = call("discount_rate", discount_rate, problem, 0.0, x, a)
    rates = x.new_full((n,), float(rate)) if isinstance(rate, Real) else rate
    require_finite(expect("discount_rate", rates, (n,)), "discount_rate", 0)
    for t in [0.0, *problem.event_times[:1]]:
        if (reward := call("stop_reward", problem.stop_reward, t, x)) is not None:
            expect("stop_reward", reward, (n,))
    for t in problem.event_times[:1]:
        parts = call("event", problem.event, t, x)
        if not isinstance(parts, tuple) or len(parts) != 3:
            raise InputError("event must return a tuple (state, reward, survival)")
        for part, shape in zip(parts, [(n, d), (n,), (n,)], strict=True):
            expect("event", part, shape)
    return Dimensions(d, k, q)


def _check_attributes(problem: ControlProblem) -> None:
    if not isinstance(problem, ControlProblem):
        raise InputError(f"problem must be an instance of nnbsde.ControlProblem, not {problem!r}")
    _require_members(problem)
    if getattr(problem, "controls", None) is None:
        # Not a default on the base class, which would change the fields of a user's dataclass.
        object.__setattr__(problem, "controls", NO_CONTROL)
    if finite_tensor(problem.initial_state, "initial_state").dim() > 1:
        raise InputError("initial_state must be a number or a flat list of numbers")
    if not isinstance(problem.horizon, Real) or not 0 < float(problem.horizon) < math.inf:
        raise InputError(f"horizon must be a positive number or math.inf, not {problem.horizon!r}")
    if not isinstance(problem.controls, ControlSet):
        raise InputError("controls must be an nnbsde.Box or an nnbsde.FiniteSet")
    if not all(0 < t <= problem.horizon for t in problem.event_times):
        raise InputError("event_times must lie after 0 and not after the horizon")
    if is_simulator(problem):
        _check_simulator(problem)


def _stated_noises(problem: ControlProblem) -> int:
    """`n_noises`, if it is a count and there is a transition to take them; else 0."""
    stated: Any = getattr(problem, "n_noises", None)
    is_count = isinstance(stated, Integral) and not isinstance(stated, bool)
    return int(stated) if is_count and defines(problem, "transition") else 0


def _check_simulator(problem: ControlProblem) -> None:
    if _stated_noises(problem) < 1:
        raise InputError(
            f"n_noises must be a whole number, at least 1, not {problem.n_noises!r}; "
            "a transition with no randomness may ignore its one noise"
        )
    if getattr(problem, "decision_times", None) is None:
        return
    stated = finite_tensor(problem.decision_times, "decision_times")
    if stated.dim() != 1 or stated.min() != 0 or stated.max() > problem.horizon:
        raise InputError("decision_times must be a list of dates, from 0 up to the horizon")
    if between := set(problem.event_times) - set(decision_times(problem) or ()):
        raise InputError(
            f"event_times holds {min(between)!r}, which is none of decision_times; "
            "take both from one list, since a step cannot be cut in two"
        )


def _require_members(problem: ControlProblem) -> None:
    meant = {member: name for name, member in near_misses(problem).items()}
    missing = [name for name in ("initial_state", "horizon") if not hasattr(problem, name)]
    if "controls" in meant or defines(problem, "controls_at"):
        missing += ["controls"] * (getattr(problem, "controls", None) is None)
    functions = ["drift", "diffusion", "terminal_reward"]
    if is_simulator(problem):
        functions = functions[2:]
        missing += ["n_noises"] * (not hasattr(problem, "n_noises"))
    elif hasattr(problem, "n_noises") and not any(defines(problem, f) for f in functions[:2]):
        functions[:2] = ["transition"]
    for name in missing + [name for name in functions if not defines(problem, name)]:
        verb = "define" if name in functions else "set the attribute"
        hint = _ALTERNATIVES.get(name, "")
        hint = f"; if that is its {meant[name]}, rename it" if name in meant else hint
        raise InputError(f"{type(problem).__name__} must {verb} {name}{hint}")
