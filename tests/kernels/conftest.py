import pytest

from nnbsde.kernels import calls


@pytest.fixture
def both_ways(monkeypatch):
    """What a function gives with the kernels, which must serve it, and in plain torch."""
    served, run = [], calls.run
    monkeypatch.setattr(calls, "run", lambda *a, **k: served.append(run(*a, **k)) or served[-1])

    def compare(function):
        results = []
        for setting in ("on", "off"):
            served.clear()
            monkeypatch.setenv("NNBSDE_KERNELS", setting)
            results.append(function())
            assert set(served) == ({True} if setting == "on" else set())
        monkeypatch.delenv("NNBSDE_KERNELS")
        return results

    return compare
