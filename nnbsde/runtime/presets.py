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
    if name not in bundled(group):
        raise InputError(unknown(group, name, bundled(group)))
    entries = yaml.safe_load((conf_folder() / group / f"{name}.yaml").read_text(encoding="utf-8"))
    return {key: value for key, value in entries.items() if key != "defaults"}
