"""Opens a saved run for an action, with the user's own problem if `--problem` names its class."""

import pkgutil
from argparse import Namespace
from pathlib import Path
from typing import Any

from nnbsde.cli.run_folder import RunFolder
from nnbsde.errors import InputError, NnbsdeError
from nnbsde.runtime.startup import import_from_current_folder
from nnbsde.solution import Solution

_HYDRA_KEYS = ("_target_", "_args_", "_convert_", "_recursive_", "_partial_")


def saved_solutions(options: Namespace) -> list[Solution]:
    path = Path(options.run)
    problem = options.problem and _own_problem(options.problem, path)
    return RunFolder(path).solutions(getattr(options, "side", None), problem or None)


def _own_problem(target: str, run: Path) -> Any:
    """The named class, with the arguments that the run gave to its own.

    Only the name that the user typed is imported. A class that the run's files name never is.
    """
    node = RunFolder(run.parent if run.is_file() else run).recorded_config().get("problem")
    node = node if isinstance(node, dict) and "_target_" in node else {}
    positional = node.get("_args_", [])
    named = {key: value for key, value in node.items() if key not in _HYDRA_KEYS}
    if _names_a_class([positional, named]):
        raise InputError(
            "--problem: the run's arguments name further classes, which are never imported from "
            "a file; build the problem in Python, and use nnbsde.load(path, problem=...)"
        )
    import_from_current_folder()
    try:
        return pkgutil.resolve_name(target)(*positional, **named)
    except NnbsdeError:
        raise
    except Exception as error:
        given = f" with the run's arguments {named}" if named else ""
        raise InputError(
            f"--problem: cannot make {target}{given}: {type(error).__name__}: {error}"
        ) from None


def _names_a_class(value: Any) -> bool:
    if isinstance(value, dict):
        return "_target_" in value or _names_a_class(list(value.values()))
    return isinstance(value, list) and any(map(_names_a_class, value))
