"""Stores a user's tensor function as the list of arithmetic operations that it performs.

A control depends on the problem's coefficients, and a file may hold no code. Replay accepts
only pure tensor operations, so a tape can do no more than a payoff formula can.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_map

from nnbsde.errors import StorageError

TAPE_PATHS = 128  # shapes are recorded as numbers, so replay works on blocks of this size

# Besides those that torch tags as pointwise.
_ALLOWED = frozenset(
    """
    _log_softmax _softmax _to_copy _unsafe_view addmm addmv alias all amax amin any arange argmax
    argmin bmm bucketize cat clone constant_pad_nd copy cumprod cumsum detach diag_embed diagonal
    dot empty empty_like expand eye fill flip floor_divide full full_like gather index index_put
    index_select lift_fresh linalg_vector_norm linspace log_sigmoid_forward logsumexp masked_fill
    max mean min mm mv new_empty new_full new_ones new_zeros ones ones_like permute prod repeat
    roll scalar_tensor searchsorted select slice sort split split_with_sizes squeeze stack std sum
    t topk transpose tril triu unbind unsqueeze var view where zero zeros zeros_like
    """.split()  # noqa: SIM905
)
_OPTIONS = (torch.dtype, torch.layout, torch.memory_format)


def _operation(name: str) -> Any:
    packet_name, _, overload = name.partition(".")
    packet = getattr(torch.ops.aten, packet_name, None)
    found: Any = getattr(packet, overload, None)
    listed = packet_name.removesuffix("_") in _ALLOWED
    if isinstance(found, torch._ops.OpOverload) and (listed or torch.Tag.pointwise in found.tags):
        return found
    raise StorageError(f"the operation {name!r} is not plain tensor arithmetic")


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.seen = list(inputs)  # kept alive, so that no id is used twice
        self.slots = {id(tensor): slot for slot, tensor in enumerate(inputs)}
        self.steps: list[Any] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return {"slot": self.slots[id(value)]} if id(value) in self.slots else value
        if isinstance(value, torch.device):
            return {"device": True}
        if isinstance(value, _OPTIONS):
            return {"option": str(value).removeprefix("torch.")}
        return [self.encode(item) for item in value] if isinstance(value, list | tuple) else value

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = str(func).removeprefix("aten."), kwargs or {}
        _operation(name)
        # A constant is copied first, because the operation may change it in place.
        step = [name, self.encode(args), {key: self.encode(v) for key, v in kwargs.items()}]
        self.steps.append(tree_map(lambda v: v.clone() if isinstance(v, Tensor) else v, step))
        result = func(*args, **kwargs)
        for tensor in tree_flatten(result)[0]:
            self.slots[id(tensor)] = len(self.seen)
            self.seen.append(tensor)
        return result


def record(function: Callable[..., Any], samples: Sequence[Tensor]) -> dict[str, Any] | None:
    """The tape of `function(*samples)`, or None if it leaves torch or branches on its inputs."""
    repeats = -(-2 * TAPE_PATHS // len(samples[0]))
    blocks = [torch.cat([sample] * repeats).split(TAPE_PATHS) for sample in samples]
    inputs = [block[0].clone() for block in blocks]
    try:
        with _Recorder(inputs) as recorder:
            result = function(*inputs)
        tape = {"steps": recorder.steps, "result": recorder.encode(result)}
        others = [block[1].flip(0) for block in blocks]
        torch.testing.assert_close(replay(tape, *others), function(*others), equal_nan=True)
    except (StorageError, AssertionError, RuntimeError, TypeError):
        return None
    return tape


def replay(tape: dict[str, Any], *inputs: Tensor) -> Any:
    """What the recorded function returns for `inputs`, each (n, ...)."""
    n = len(inputs[0])
    padded = [
        torch.cat([part, part[:1].expand(-n % TAPE_PATHS, *part.shape[1:])]) for part in inputs
    ]
    blocks = zip(*(part.split(TAPE_PATHS) for part in padded), strict=True)
    results = [_replay_block(tape, list(block)) for block in blocks]
    return tree_map(
        lambda *parts: torch.cat(parts)[:n] if isinstance(parts[0], Tensor) else parts[0], *results
    )


def _replay_block(tape: dict[str, Any], slots: list[Tensor]) -> Any:
    def decode(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(slots[0].device, copy=True)
        if isinstance(value, list):
            return [decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "option" in value:
            option = vars(torch).get(value["option"])
            return option if isinstance(option, _OPTIONS) else None
        return slots[value["slot"]] if "slot" in value else slots[0].device

    for name, args, kwargs in tape["steps"]:
        result = _operation(name)(*decode(args), **{k: decode(v) for k, v in kwargs.items()})
        slots += tree_flatten(result)[0]
    return decode(tape["result"])
