"""Finds the bundled configuration, with no heavy import."""

from pathlib import Path
from typing import Any

import yaml

from nnbsde.errors import InputError
from nnbsde.spelling import unknown


def conf_folder() -> Path:
    """`conf/` lies inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def bundled(group: str) -> list[str]:
    return sorted(path.stem for path in (conf_folder() / group).glob("*.yaml"))


def read_bundled(group: str, name: str) -> dict[str, Any]:
    """The file's own entries, without those of the files that it builds on."""
    return {key: value for key, value in _entries(group, name).items() if key != "defaults"}


def read_preset(name: str) -> dict[str, Any]:
    """All of a solver's settings, merged as Hydra would merge them."""
    bases = [base for base in _entries("solver", name).get("defaults", []) if base != "_self_"]
    return (read_preset(*bases) if bases else {}) | read_bundled("solver", name)


def _entries(group: str, name: str) -> dict[str, Any]:
    if name not in bundled(group):
        raise InputError(unknown(group, name, bundled(group)))
    return yaml.safe_load((conf_folder() / group / f"{name}.yaml").read_text(encoding="utf-8"))
