"""The conventions that all tensors follow: their precision, their device, and no gradients."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

from nnbsde.errors import InputError
from nnbsde.spelling import unknown

CANCELLATION = 1e-4  # of the largest term; in 32 bits, the legs of a butterfly cancel only to this
_ROUNDING = 32  # times the precision's own, which dozens of operations gather
_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def plain_tensors(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Run without gradients, yet outside inference mode, which `enable_grad` cannot undo."""

    @wraps(function)
    def wrapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        with torch.inference_mode(False), torch.no_grad():
            return function(*arguments, **options)

    return wrapped


def rounding(dtype: torch.dtype) -> float:
    """The share by which two ways to compute one number may differ."""
    return _ROUNDING * torch.finfo(dtype).eps


def precision_dtype(precision: Any) -> torch.dtype:
    if str(precision) not in ("32", "64", "float32", "float64"):
        raise InputError(f"precision must be 32 or 64, not {precision!r}")
    return torch.float32 if str(precision).endswith("32") else torch.float64


def checked_device(name: Any, n_needed: int = 1) -> torch.device:
    """The CPU or the first GPU, provided that this machine has `n_needed` of that kind."""
    if name not in ("cpu", "cuda"):
        raise InputError(unknown("device", name, ("cpu", "cuda")))
    if name == "cpu":
        return torch.device("cpu")
    if not torch.backends.cuda.is_built():
        raise InputError(
            "device cuda: this build of torch has no CUDA; install one that has, "
            "as `make run TORCH=cuda` does, or use the cpu"
        )
    if torch.cuda.device_count() < n_needed:
        raise InputError(f"device cuda: found {torch.cuda.device_count()} GPUs; use the cpu")
    return torch.device("cuda", 0)
