"""Rewrites overrides as people type them into what Hydra accepts, or refuses them by name."""

import re
from itertools import pairwise
from pathlib import Path

import yaml

from nnbsde.errors import InputError
from nnbsde.runtime.presets import bundled, conf_folder, read_bundled
from nnbsde.spelling import unknown

_GROUPS = ("experiment", "solver")
_FILES, _PATHS = ("contract", "portfolio", "market"), ("resume", "hydra.run.dir", "hydra.sweep.dir")
_FOLDER_FLAGS = ("--config-dir", "-cd")
_VALUED_FLAGS = (*_FOLDER_FLAGS, "--cfg", "-c", "--package", "-p", "--config-name", "-cn")


def root_keys() -> list[str]:
    root = yaml.safe_load((conf_folder() / "config.yaml").read_text(encoding="utf-8"))
    return [*(key for key in root if key != "defaults"), *_GROUPS]


def quoted(text: str) -> str:
    """`text` as one Hydra string, whatever it holds."""
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def is_sweep(arguments: list[str]) -> bool:
    return bool({"-m", "--multirun"} & set(arguments))


def normalised(arguments: list[str]) -> list[str]:
    """Hydra's flags first, then the overrides."""
    flags: list[str] = []
    overrides: list[tuple[str, str]] = []
    for argument in arguments:
        if argument == "--json":
            overrides.append(("json", "true"))
        elif argument.startswith("--config-dir="):
            flags += argument.split("=", 1)
        elif argument.startswith("-") or (flags and flags[-1] in _VALUED_FLAGS):
            flags.append(argument)
        elif "=" in argument:
            key, _, value = argument.partition("=")
            overrides.append((key, value))
        else:
            raise InputError(f"{argument!r} is no override; write KEY=VALUE, with no spaces")
    folders = [Path(b) for a, b in pairwise(flags) if a in _FOLDER_FLAGS]
    sweeping = is_sweep(flags)
    given = {key.lstrip("+"): value for key, value in overrides}
    if given.get("resume", "false").lower() not in ("true", "false"):
        folder = given["resume"]
        if Path(given.get("hydra.run.dir", folder)).resolve() != Path(folder).resolve():
            raise InputError("resume and hydra.run.dir name different folders; keep one")
        overrides = [
            pair for pair in overrides if pair[0].lstrip("+") not in ("resume", "hydra.run.dir")
        ]
        overrides += [
            ("resume", "true"),
            ("hydra.sweep.dir" if sweeping else "hydra.run.dir", folder),
        ]
    elif given.get("resume", "").lower() == "true" and not {*given} & {*_PATHS[1:]}:
        raise InputError("resume needs the run's folder; write resume=DIR")
    # argparse would take the first override for the value of a flag whose value is optional.
    return [*(_rewritten(*pair, folders, sweeping) for pair in overrides), *flags]


def _rewritten(key: str, value: str, folders: list[Path], sweeping: bool) -> str:
    name = key.lstrip("+")
    root, _, rest = re.sub("/", ".", name, count=1).partition(".")
    if root not in root_keys():
        solver_keys = [f"solver.{key}" for key in read_bundled("solver", "default")]
        if f"solver.{name}" in solver_keys:
            raise InputError(f"unknown key {name!r}; did you mean 'solver.{name}'?")
        raise InputError(unknown("key", name, [*root_keys(), *solver_keys]))
    if name in _GROUPS:
        own = [path.stem for folder in folders for path in (folder / name).glob("*.yaml")]
        for choice in value.split(","):
            if "(" not in value and choice not in [*bundled(name), *own, "null"]:
                raise InputError(unknown(name, choice, [*bundled(name), *own]))
    elif name in _FILES + _PATHS and value.lower() not in ("true", "false", "null"):
        if not value:
            raise InputError(f"{name} is empty; give a path")
        interpolated = name.startswith("hydra.") and "${" in value  # such as ${now:%H}
        if not interpolated and not (value[0] == value[-1] and value[0] in "'\""):
            several = sweeping and name in _FILES
            parts = value.split(",") if several else [value]
            value = ",".join(quoted(str(Path(part).expanduser())) for part in parts)
    elif rest and root != "hydra":
        name = f"++{name}"  # the problem and the solver check their own keys, with better messages
    elif root == "hydra":
        name = key
    return f"{name}={value}"
