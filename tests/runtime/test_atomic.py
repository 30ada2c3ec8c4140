import errno
import os

import pytest

from nnbsde import StorageError
from nnbsde.runtime.atomic import write_atomically


def test_the_file_is_synced_and_then_each_folder_that_gained_a_name(tmp_path, monkeypatch):
    path, synced = tmp_path / "new" / "a.json", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    write_atomically(path, "x")
    inodes = [entry.stat().st_ino for entry in (path, path.parent, tmp_path)]
    assert synced == list(zip(inodes, (False, True, True), strict=True))


def test_a_folder_that_cannot_be_synced_is_no_failure_but_a_failing_disk_is(tmp_path, monkeypatch):
    def failing(code):
        def fsync(descriptor):
            if os.fstat(descriptor).st_ino == tmp_path.stat().st_ino:
                raise OSError(code, os.strerror(code))

        return fsync

    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    write_atomically(tmp_path / "a", "x")
    assert (tmp_path / "a").read_text() == "x"
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(StorageError, match="cannot write"):
        write_atomically(tmp_path / "a", "y")
