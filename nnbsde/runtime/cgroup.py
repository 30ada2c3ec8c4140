"""The memory that Linux's control groups leave this process, as in a container or a Slurm job."""

import contextlib
import math
from pathlib import Path, PurePosixPath
from typing import NamedTuple


class _Files(NamedTuple):
    folder: str
    limit: str
    usage: str
    reclaimable: str  # a line of memory.stat, for cached files that the kernel would drop


# By the controller that /proc/self/cgroup names, which is none in version 2.
_VERSIONS = {
    "": _Files("", "memory.max", "memory.current", "inactive_file"),
    "memory": _Files(
        "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"
    ),
}


def cgroup_room(root: Path = Path("/")) -> float:
    """In bytes; infinite if there is no limit. Each group above the process's own may set one."""
    try:
        lines = (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines()
    except OSError:
        return math.inf
    room = math.inf
    for _, controllers, own in (line.split(":", 2) for line in lines):
        for files in filter(None, map(_VERSIONS.get, controllers.split(","))):
            group = PurePosixPath(own.lstrip("/"))
            for each in (group, *group.parents):
                room = min(room, _room_in(root / "sys/fs/cgroup" / files.folder / each, files))
    return room


def _room_in(folder: Path, files: _Files) -> float:
    room = math.inf
    with contextlib.suppress(OSError, ValueError, KeyError):  # no limit is written as "max"
        room = int((folder / files.limit).read_bytes())
        used = int((folder / files.usage).read_bytes())
        lines = (folder / "memory.stat").read_text(encoding="utf-8").splitlines()
        room -= used - int(dict(line.split() for line in lines)[files.reclaimable])
    return max(room, 0)
