"""Loads the kernels' machine code, which the first run compiles and keeps in the user's cache."""

import contextlib
import ctypes
import hashlib
import os
import sys
from collections.abc import Callable, Iterable
from ctypes import c_char_p, c_int64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import torch
from filelock import FileLock
from llvmlite import binding
from platformdirs import user_cache_path

from nnbsde.errors import NnbsdeError, StorageError
from nnbsde.kernels.encoding import IN_PARTS
from nnbsde.runtime.atomic import write_atomically

Kernel = Callable[[bytes, int, int, int], int]
"""Takes the packed arguments, a buffer's address, its length for each part, and how many parts."""

_ONE_PART = ctypes.CFUNCTYPE(c_int64, c_char_p, c_void_p, c_int64, c_int64, c_int64)
_IN_PARTS = ctypes.CFUNCTYPE(c_int64, c_void_p, c_void_p, c_char_p, c_void_p, c_int64, c_int64)
_DIGEST_BYTES = hashlib.sha256().digest_size
_LONGEST_WAIT = 60  # seconds, for another run that is compiling


def function(name: str) -> Kernel:
    return _own_library().function(name)


def compiled(kernels: Iterable[Callable[..., None]]) -> bytes:
    """Their machine code, for this processor."""
    from nnbsde.kernels.compiler.build import machine_code

    return machine_code(kernels, _machine(), features=_processor()[2])


class Library:
    """Machine code that has been loaded."""

    def __init__(self, code: bytes) -> None:
        try:
            self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
            binding.check_jit_execution()
        except (OSError, RuntimeError) as error:
            raise NnbsdeError(
                f"this system cannot run compiled kernels ({error}); set NNBSDE_KERNELS=off"
            ) from None
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._in_parts = _IN_PARTS(self._engine.get_function_address(IN_PARTS))

    def function(self, name: str) -> Kernel:
        address = self._engine.get_function_address(name)
        assert address, f"there is no kernel {name}"
        whole, launcher = _ONE_PART(address), _launcher()

        def call(arguments: bytes, buffer: int, capacity: int, n_parts: int) -> int:
            if n_parts > 1 and launcher:
                return self._in_parts(launcher, address, arguments, buffer, capacity, n_parts)
            return whole(arguments, buffer, capacity, 0, 1)

        return call


@cache
def _launcher() -> Any:
    """What starts work on torch's own threads, or None. Other threads would compete with those."""
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)


@cache
def _own_library() -> Library:
    return Library(_cached_code())


def _cached_code() -> bytes:
    folder = Path(os.environ.get("NNBSDE_CACHE") or user_cache_path("nnbsde", appauthor=False))
    path = folder / f"kernels-{_fingerprint()}.bin"
    if code := _stored(path):
        return code
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):  # the lock only saves work
            stack.enter_context(FileLock(path.with_suffix(".lock"), _LONGEST_WAIT))
        if code := _stored(path):
            return code
        print("nnbsde: compiling kernels for this processor, once", file=sys.stderr, flush=True)
        code = _all_compiled()
        try:
            write_atomically(path, hashlib.sha256(code).digest() + code)
        except StorageError:
            advice = "set NNBSDE_CACHE to a writable folder, or every run will compile them"
            print(f"nnbsde: cannot keep the kernels in {folder}; {advice}", file=sys.stderr)
    return code


def _stored(path: Path) -> bytes | None:
    """None unless the file is whole, since damaged machine code would crash or mislead."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    digest, code = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None


def _all_compiled() -> bytes:
    from nnbsde.kernels.source.catalogue import KERNELS

    return compiled(KERNELS)


def _fingerprint() -> str:
    """Of all that the machine code depends on. Several machines may share one cache."""
    digest = hashlib.sha256(repr((llvmlite.__version__, _processor())).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _processor() -> tuple[str, str, str]:
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system; the name then implies them
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, name, features = _processor()
    return binding.Target.from_triple(triple).create_target_machine(name, features, jit=True)
