import math

import pytest

from nnbsde.runtime.cgroup import cgroup_room

SECOND = {
    "proc/self/cgroup": "0::/slurm/job/step\n",
    "sys/fs/cgroup/slurm/job/step/memory.max": "max\n",
    "sys/fs/cgroup/slurm/job/memory.max": "1000\n",
    "sys/fs/cgroup/slurm/job/memory.current": "700\n",
    "sys/fs/cgroup/slurm/job/memory.stat": "anon 300\ninactive_file 400\n",
    "sys/fs/cgroup/slurm/memory.max": "5000\n",
}
FIRST = {  # in a container, which sees its own group as the root
    "proc/self/cgroup": "5:cpu,cpuacct:/docker/a\n4:memory:/docker/a\n0::/\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "250\n",
    "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 50\n",
}


@pytest.mark.parametrize(("files", "room"), [(SECOND, 700), (FIRST, 800), ({}, math.inf)])
def test_the_room_is_the_tightest_limit_less_what_cannot_be_dropped(files, room, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cgroup_room(tmp_path) == room
