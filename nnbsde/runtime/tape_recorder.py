"""Watches a function run, and lists its tensor operations."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode  # documented, despite its module's name

from nnbsde.runtime.tape_operations import tensors_in

OPTIONS = (torch.dtype, torch.layout, torch.memory_format)
# These hand a tensor's numbers, or its size, to Python without any operation that a tape would see.
_READS_NUMBERS = ("numpy", "tolist", "data_ptr", "__array__", "__dlpack__")
_READS_SIZE = ("shape", "size", "numel", "nelement", "__len__", "__iter__")


def trace(function: Callable[..., Any], inputs: Sequence[Tensor]) -> dict[str, Any] | None:
    """The steps and the result of one call; None if Python could have branched on the inputs.

    Such a branch is found by how the function works, so no input has to take it.
    """
    recorder = _Recorder(inputs)
    with _Lookout(recorder), recorder:
        result = function(*inputs)
    return (
        None if recorder.escaped else {"steps": recorder.steps, "result": recorder.encode(result)}
    )


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.seen = list(inputs)  # kept alive, so that no id or address is used twice
        self.slots = {id(tensor): slot for slot, tensor in enumerate(inputs)}
        self.steps: list[Any] = []
        self.varying = set(map(_memory, inputs))  # memory whose numbers depend on the inputs
        self.masked: set[int] = set()  # ids of tensors whose size does, as that of x[x > 0]
        self.escaped = False

    def encode(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            # A constant is copied, because a later operation may change it in place.
            return {"slot": self.slots[id(value)]} if id(value) in self.slots else value.clone()
        if isinstance(value, torch.device):
            return {"device": True}
        if isinstance(value, OPTIONS):
            return {"option": str(value).removeprefix("torch.")}
        return [self.encode(item) for item in value] if isinstance(value, list | tuple) else value

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = str(func).removeprefix("aten."), kwargs or {}
        step = [name, self.encode(args), {key: self.encode(v) for key, v in kwargs.items()}]
        given = list(tensors_in([args, list(kwargs.values())]))
        varies = any(_memory(tensor) in self.varying for tensor in given)
        result = func(*args, **kwargs)
        if not (made := list(tensors_in(result))):  # a Python number, as from item() or equal()
            self.escaped |= varies
            return result
        self.steps.append(step)
        masks = name == "index.Tensor" and any(t.dtype == torch.bool for t in given[1:])
        keeps_mask = "index_put" not in name and any(id(t) in self.masked for t in given)
        for tensor in made:
            self.slots[id(tensor)] = len(self.seen)
            self.seen.append(tensor)
            self.varying |= {_memory(tensor)} if varies else set()
            self.masked |= {id(tensor)} if (masks and varies) or keeps_mask else set()
        return result


class _Lookout(TorchFunctionMode):
    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, recorder = getattr(func, "__name__", ""), self.recorder
        if name == "__get__":  # a property
            name = getattr(func.__self__, "__name__", "")
        if name in _READS_NUMBERS:
            recorder.escaped |= _memory(args[0]) in recorder.varying
        elif name in _READS_SIZE:
            recorder.escaped |= id(args[0]) in recorder.masked
        return func(*args, **(kwargs or {}))
