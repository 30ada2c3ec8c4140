"""Stores a user's tensor function as the list of arithmetic operations that it performs.

A control depends on the problem's coefficients, and a file may hold no code. Replay accepts
only pure tensor operations of bounded size, so a tape can do no more than a payoff formula can.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nnbsde.errors import StorageError
from nnbsde.runtime.tape_operations import allocation, extent, operation, tensors_in
from nnbsde.runtime.tape_recorder import OPTIONS, trace

TAPE_PATHS = 128  # shapes are recorded as numbers, so replay works on blocks of this size
# For all the steps on one block, and again for the results of all blocks: 0.5 GB in 32 bits.
# That is four full diffusion matrices of 500 states for each path of a block.
_MOST_NUMBERS = 2**27


def record(
    function: Callable[..., Any], samples: Sequence[Tensor], far: Sequence[Tensor] | None = None
) -> dict[str, Any] | None:
    """The tape of `function(*samples)`, or None if a replay could give another answer.

    It is tested on other rows of `samples` in a batch of another size, and on the arguments `far`
    if the function accepts those.
    """
    repeats = -(-2 * TAPE_PATHS // len(samples[0]))
    rows = [torch.cat([sample] * repeats) for sample in samples]
    others = [part[TAPE_PATHS // 2 :].flip(0) for part in rows]
    try:
        if (tape := trace(function, [part[:TAPE_PATHS].clone() for part in rows])) is None:
            return None
        for trial in [others, far] if far and _accepts(function, far) else [others]:
            torch.testing.assert_close(replay(tape, *trial), function(*trial), equal_nan=True)
    except (StorageError, AssertionError, RuntimeError, TypeError, ValueError):
        return None
    return tape


def _accepts(function: Callable[..., Any], arguments: Sequence[Tensor]) -> bool:
    try:
        function(*arguments)
    except Exception:
        return False
    return True


def replay(tape: dict[str, Any], *inputs: Tensor) -> Any:
    """What the recorded function returns for `inputs`, each (n, ...)."""
    n = len(inputs[0])
    padded = [
        torch.cat([part, part[:1].expand(-n % TAPE_PATHS, *part.shape[1:])]) for part in inputs
    ]
    blocks = list(zip(*(part.split(TAPE_PATHS) for part in padded), strict=True))
    results, total = [], 0
    try:
        for block in blocks:
            results.append(_replay_block(tape, list(block)))
            total += sum(extent(part.shape) for part in tensors_in(results[-1]))
            _require_small(total)
        return _joined(results, n)
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as e:
        raise StorageError(
            f"a stored function cannot be replayed ({type(e).__name__}: {e}); "
            "load the solution with nnbsde.load(path, problem=...)"
        ) from None


def _joined(results: list[Any], n: int) -> Any:
    if isinstance(results[0], list):
        return [_joined(list(parts), n) for parts in zip(*results, strict=True)]
    return torch.cat(results)[:n] if isinstance(results[0], Tensor) else results[0]


def _require_small(n_numbers: float) -> None:
    if not n_numbers <= _MOST_NUMBERS:
        raise StorageError(
            f"a stored function needs more than the limit of {_MOST_NUMBERS:,} numbers; if the "
            "file is your own, load it with nnbsde.load(path, problem=...)"
        )


def _replay_block(tape: dict[str, Any], slots: list[Any]) -> Any:
    allocated = 0.0

    def allocate(n_numbers: float) -> None:
        nonlocal allocated
        allocated += n_numbers
        _require_small(allocated)

    def decode(value: Any) -> Any:
        if isinstance(value, Tensor):
            allocate(extent(value.shape))  # a few stored bytes can stand for a huge expanded tensor
            return value.to(slots[0].device, copy=True)
        if isinstance(value, list | tuple):
            allocate(len(value))  # and a list can hold one list many times over
            return [decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "option" in value:
            option = vars(torch).get(value["option"])
            return option if isinstance(option, OPTIONS) else None
        return slots[value["slot"]] if "slot" in value else slots[0].device

    for name, args, kwargs in tape["steps"]:
        run, args, kwargs = operation(name), decode(args), {k: decode(v) for k, v in kwargs.items()}
        allocate(allocation(name, args, kwargs))
        result = run(*args, **kwargs)
        for part in tensors_in(result):
            _require_small(extent(part.shape))  # a view takes no memory, but working on it would
        slots += result if isinstance(result, list | tuple) else [result]
    return decode(tape["result"])
