"""Opens a saved run for an action, with the user's own problem or network if a flag names it."""

import pkgutil
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

import torch

from nnbsde.cli.run_folder import RunFolder
from nnbsde.errors import InputError, NnbsdeError
from nnbsde.runtime.side_by_side import run_tasks, spare_cores_for, torch_threads
from nnbsde.runtime.startup import import_from_current_folder
from nnbsde.solution import Solution, repeated_warnings

_Result = TypeVar("_Result")
_HYDRA_KEYS = ("_target_", "_args_", "_convert_", "_recursive_", "_partial_")


def saved_solutions(options: Namespace) -> list[Solution]:
    path = Path(options.run)
    config = RunFolder(path.parent if path.is_file() else path).recorded_config()
    nodes = {
        "problem": config.get("problem"),
        "network": (config.get("solver") or {}).get("network"),
    }
    own = {
        key: _own_object(key, target, node)
        for key, node in nodes.items()
        if (target := getattr(options, key))
    }
    solutions = RunFolder(path).solutions(getattr(options, "side", None), **own)
    for text in chain.from_iterable(map(repeated_warnings, solutions)):
        print(f"warning: {text}", file=sys.stderr)
    return solutions


def for_each_side(
    tasks: Sequence[Callable[[], _Result]], meanwhile: Callable[[], object] | None = None
) -> list[_Result]:
    """The results of one task for each side. They run at once if the machine allows."""
    n_threads = max(1, torch.get_num_threads() // len(tasks))
    with torch_threads(n_threads):
        at_once = len(tasks) > 1 and spare_cores_for(len(tasks))
        return run_tasks(tasks, meanwhile or (lambda: None), at_once=at_once)[0]


def _own_object(key: str, target: str, node: Any) -> Any:
    """The class `target`, with the arguments that the run's `node` gave to its own.

    Only the name that the user typed is imported. A class that the run's files name never is.
    """
    node = node if isinstance(node, dict) and "_target_" in node else {}
    positional = node.get("_args_", [])
    named = {key: value for key, value in node.items() if key not in _HYDRA_KEYS}
    if _names_a_class([positional, named]):
        raise InputError(
            f"--{key}: the run's arguments name further classes, which are never imported from "
            f"a file; build the {key} in Python, and use nnbsde.load(path, {key}=...)"
        )
    import_from_current_folder()
    try:
        return pkgutil.resolve_name(target)(*positional, **named)
    except NnbsdeError:
        raise
    except Exception as error:
        given = f" with the run's arguments {named}" if named else ""
        raise InputError(
            f"--{key}: cannot make {target}{given}: {type(error).__name__}: {error}"
        ) from None


def _names_a_class(value: Any) -> bool:
    if isinstance(value, dict):
        return "_target_" in value or _names_a_class(list(value.values()))
    return isinstance(value, list) and any(map(_names_a_class, value))
