"""Tries a user's network before training, and names what is wrong with it."""

import torch
from torch import Tensor, nn

from nnbsde.errors import InputError
from nnbsde.problem.calls import Call
from nnbsde.problem.check import Dimensions
from nnbsde.problem.independence import require_separate_rows
from nnbsde.regression.q_network.own_network import working_copy
from nnbsde.regression.q_network.own_training import trainable
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers


def checked_copy(
    given: nn.Module, size: Dimensions, has_choice: bool, workers: Workers
) -> nn.Module:
    """A copy of `given` that has been run once, so that any lazy layers have their weights."""
    stream = workers.stream(Purpose.PROBE, 5, shared=True)
    # A batch size unlike d and k, so that a transposed result cannot pass.
    n = next(rows for rows in (7, 11, 13) if rows not in (size.state, size.control))
    x, a = stream.normal(n, size.state), 2 * stream.uniform(n, size.control) - 1
    module, name = working_copy(given, x), f"the network {type(given).__name__}"
    with torch.enable_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(stream.integers(2**31, 1)))
        output = _output(module, name, x, a.requires_grad_())
        _require_gradients(module, name, output)
        by_control = torch.autograd.grad(output.sum(), a, allow_unused=True)[0]
    a = a.detach()
    if not module(x, a).allclose(module(x, a)):
        raise InputError(f"{name} gives another output at each call; take its random draws out")
    if has_choice and by_control is None and module(x, a).equal(module(x, -a)):
        raise InputError(f"{name} ignores the control a, so it cannot tell which is best")
    require_separate_rows(name, Call(module, (x, a)))
    return module


def _output(module: nn.Module, name: str, x: Tensor, a: Tensor) -> Tensor:
    n, called = len(x), f"x of shape {tuple(x.shape)} and a of shape {tuple(a.shape)}"
    try:
        output = module(x, a)
    except Exception as error:
        raise InputError(
            f"{name} raised {type(error).__name__}: {error} (it was called with {called})"
        ) from error
    if not isinstance(output, Tensor) or output.shape not in ((n,), (n, 1)):
        got = (
            f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
        )
        raise InputError(f"{name} returned {got}; expected {(n,)} or {(n, 1)} for {called}")
    if output.dtype != x.dtype and output.is_floating_point():
        raise InputError(f"{name} returned {output.dtype}; convert it with .to(x.dtype)")
    if not output.isfinite().all():
        raise InputError(
            f"{name} gave NaN or infinity; x and a reach it centred and scaled, so both can be "
            "negative"
        )
    return output


def _require_gradients(module: nn.Module, name: str, output: Tensor) -> None:
    if not (weights := trainable(module)):
        raise InputError(f"{name} has no parameter that takes a gradient, so it cannot be trained")
    slopes = (
        torch.autograd.grad(output.sum(), weights, retain_graph=True, allow_unused=True)
        if output.requires_grad
        else ()
    )
    if not any(slope is not None and slope.any() for slope in slopes):
        raise InputError(
            f"{name} passes no gradient from its output to its parameters; look for detach(), "
            "no_grad(), NumPy or a rounding in forward"
        )
