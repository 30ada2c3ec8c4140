"""Atomic writes, and reads that run no code and say what is wrong with a file."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from nnbsde.errors import DamagedFileError, StorageError
from nnbsde.runtime.atomic import write_atomically

FORMAT = 3


def to_bytes(contents: dict[Any, Any]) -> bytes:
    buffer = io.BytesIO()
    torch.save(_plain(contents), buffer)
    return buffer.getvalue()


def from_bytes(data: bytes, device: torch.device | str) -> Any:
    return torch.load(io.BytesIO(data), map_location=device, weights_only=True)


def record_bytes(kind: str, contents: dict[str, Any]) -> bytes:
    return to_bytes({"format": FORMAT, "kind": kind, **contents})


def write_record(path: Path, kind: str, contents: dict[str, Any]) -> None:
    write_atomically(path, record_bytes(kind, contents))


def read_record(path: Path, kind: str, device: torch.device | str = "cpu") -> dict[str, Any]:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}; check the path") from None
    foreign = DamagedFileError(f"{path} is not an nnbsde {kind} file")
    if not b"PK\x03\x04".startswith(data[:4]):
        raise foreign
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if archive.testzip() is not None:  # torch.load does not check the checksums
                raise zipfile.BadZipFile
    except Exception:
        raise DamagedFileError(f"{path} is truncated or damaged; restore it from a copy") from None
    try:
        record = from_bytes(data, device)
    except pickle.UnpicklingError:
        raise StorageError(f"{path} holds more than tensors and plain values; refused") from None
    except Exception:
        raise foreign from None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise foreign
    if record["format"] > FORMAT:
        raise StorageError(
            f"{path} has the newer format {record['format']}; this nnbsde reads up to format "
            f"{FORMAT}, so upgrade it"
        )
    if record.get("kind") != kind:
        raise foreign
    return record


def _plain(value: Any) -> Any:
    """`value` without NumPy scalars and subclasses, which a safe load would refuse."""
    if isinstance(value, torch.Tensor):
        return value.data.cpu() if isinstance(value, torch.nn.Parameter) else value.cpu()
    if isinstance(value, dict):
        return {_plain(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if hasattr(value, "tolist"):
        return value.tolist()
    for base in (bool, int, float, str):
        if isinstance(value, base):
            return base(value)
    if value is not None:
        raise StorageError(f"cannot store {value!r}: it is no tensor, number, text or list")
    return None
