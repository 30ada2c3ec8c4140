"""The interface through which a user states a control problem."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import InputError
from nnbsde.problem.coefficients import drift, shock
from nnbsde.problem.controls import ControlSet


class ControlProblem:
    """The supremum (or infimum) over controls a of the expected discounted reward

        E[ int running_reward(t, X, a) dt + terminal_reward(X_T) ],
        dX = drift(t, X, a) dt + diffusion(t, X, a) dW.

    Subclass it, set `initial_state`, `horizon` and any `controls`, and write `drift`,
    `diffusion` and `terminal_reward`. All else is optional. In every method `t` and `dt`
    are floats, `x` is (n, d), `a` is (n, k) and `dw` is (n, q). A row's answer must depend
    on that row alone.

    A problem that is only a simulator writes `transition` and sets `n_noises`, in place of
    `drift` and `diffusion`.
    """

    initial_state: Any
    """X at time 0: d numbers."""
    horizon: float
    controls: ControlSet
    """Leave it out if nothing is controlled; `a` is then zeros (n, 1)."""
    side: str = "upper"
    """What `solve` computes unless told otherwise: "upper" (supremum) or "lower" (infimum)."""
    positive_states: bool | Sequence[bool] = False
    """Coordinates that always stay above zero; the network scales them logarithmically."""
    event_times: Sequence[float] = ()
    """Dates in (0, horizon] that lie exactly on the time grid and at which `event` is called."""
    n_noises: int
    """For a simulator: q, the number of normal draws that `transition` takes for one path."""
    decision_times: Sequence[float]
    """For a simulator in discrete time: the only dates, from 0, on which the control is chosen."""
    state_names: Sequence[str] = ()
    control_names: Sequence[str] = ()

    def drift(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """(n, d). A constant may be a number or (d,), returned or as a plain attribute."""
        raise missing(self, "drift(t, x, a)")

    def diffusion(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """(n, d, q), or (n, d) for a diagonal matrix. It may be degenerate.

        A constant may be a number, a diagonal (d,) or a matrix (d, q), returned or as a plain
        attribute.
        """
        raise missing(self, "diffusion(t, x, a)")

    def terminal_reward(self, x: Tensor) -> Tensor:
        """(n,)."""
        raise missing(self, "terminal_reward(x)")

    def running_reward(self, t: float, x: Tensor, a: Tensor) -> Tensor:
        """Reward per unit of time, (n,)."""
        return x.new_zeros(len(x))

    def discount_rate(self, t: float, x: Tensor, a: Tensor) -> Tensor | float:
        """A number or (n,). A plain attribute `discount_rate = 0.05` works too."""
        return 0.0

    def driver(self, t: float, x: Tensor, a: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """A further running reward (n,) that depends on the value `y` (n,) and on `z` (n, q)."""
        return torch.zeros_like(y)

    def transition(self, t: float, x: Tensor, a: Tensor, dt: float, dw: Tensor) -> Tensor:
        """The state (n, d) at t + dt with `a` held: an Euler step unless overridden.

        The solver corrects that default by the drift where the step ends (Heun's method).
        `dw` is normal with variance dt, and must be the step's only source of randomness.
        """
        return x + drift(self, t, x, a) * dt + shock(self, t, x, a, dw)

    def controls_at(self, t: float) -> ControlSet:
        """The part of `controls` that is admissible from `t` on, if that changes with time."""
        return self.controls

    def event(self, t: float, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At one of `event_times`: the new state (n, d), a reward (n,) paid now, and the
        share (n,) of the path that lives on to collect later rewards."""
        return x, x.new_zeros(len(x)), x.new_ones(len(x))

    def survival(self, t: float, x: Tensor, a: Tensor, dt: float, x_next: Tensor) -> Tensor:
        """Probability (n,) that a path from `x` to `x_next` is not absorbed on the way."""
        return x.new_ones(len(x))

    def stop_reward(self, t: float, x: Tensor) -> Tensor | None:
        """Reward (n,) for stopping now, -inf on paths that may not; None if none may.

        Stopping maximises the reward on both sides, as the holder of an option does.
        """
        return None


def missing(problem: ControlProblem, method: str) -> InputError:
    return InputError(f"{type(problem).__name__} must define {method}")


def defines(problem: ControlProblem, method: str, base: type = ControlProblem) -> bool:
    """Whether `problem` overrides an optional method; the solver skips those it does not."""
    found = getattr(problem, method)
    return getattr(found, "__func__", found) is not getattr(base, method, None)


def is_simulator(problem: ControlProblem) -> bool:
    """Whether the state's motion is known only by running `transition`."""
    has_coefficients = defines(problem, "drift") and defines(problem, "diffusion")
    return defines(problem, "transition") and not has_coefficients


def decision_times(problem: ControlProblem) -> list[float] | None:
    """A discrete-time simulator's dates, with the horizon; None if time is continuous.

    To a problem with a drift and a diffusion the name means nothing, and is the user's own.
    """
    stated = getattr(problem, "decision_times", None) if is_simulator(problem) else None
    if stated is None:
        return None
    dates = torch.as_tensor(stated, dtype=torch.float64, device="cpu").flatten().tolist()
    return sorted({0.0, *dates, float(problem.horizon)})


def discount_rate(problem: ControlProblem, t: float, x: Tensor, a: Tensor) -> Tensor | float:
    """The problem's discount rate, whether it is a method or a number."""
    rate: Any = problem.discount_rate
    return rate(t, x, a) if callable(rate) else rate


def positive_mask(problem: ControlProblem, x: Tensor) -> Tensor:
    """Which coordinates (d,) of states like `x` (n, d) are declared positive."""
    return torch.as_tensor(problem.positive_states, device=x.device).expand(x.shape[1])


def state_name(problem: ControlProblem, index: int) -> str:
    return problem.state_names[index] if problem.state_names else f"x[{index}]"


def control_name(problem: ControlProblem, index: int) -> str:
    return problem.control_names[index] if problem.control_names else f"a[{index}]"


def side_for(quantity: float, side: str) -> str:
    """The side of one unit that gives this `side` of so many."""
    return "upper" if quantity * sign_of(side) > 0 else "lower"


def sign_of(side: str) -> float:
    """+1 for the supremum, -1 for the infimum."""
    if side not in ("upper", "lower"):
        raise InputError(f"side must be 'upper' or 'lower', not {side!r}")
    return 1.0 if side == "upper" else -1.0
