"""Compiling, caching and switching off the kernels."""

import subprocess
import sys
from typing import Annotated

import pytest
import torch
from helpers import call_spread, tiny

from nnbsde import InputError
from nnbsde.kernels import calls, library
from nnbsde.kernels.compiler.arrays import Array, blocks
from nnbsde.kernels.source import maths
from nnbsde.regression.gauss_newton import damped_step, mean_products, normal_equations
from nnbsde.runtime.side_by_side import torch_threads
from nnbsde.runtime.workers import Workers
from nnbsde.solution import record_of

EPS = torch.finfo(torch.float32).eps
WIDE = torch.cat(
    [torch.linspace(-80, 80, 4001), torch.logspace(-9, 1, 999), -torch.logspace(-9, 1, 999)]
)
FUNCTIONS = {  # each with where it is tried, and its error in EPS: relative, then absolute
    "exp": (maths.exp, WIDE, 2, 0),
    "expm1": (maths.expm1, WIDE, 3, 0),
    "tanh": (maths.tanh, WIDE, 0, 3),
    "sinh": (lambda x: maths.sinh_and_cosh(x)[0], WIDE, 4, 0),
    "cosh": (lambda x: maths.sinh_and_cosh(x)[1], WIDE, 4, 0),
    "log": (maths.log, WIDE.exp(), 4, 0),
    "asin": (maths.asin, torch.linspace(-1, 1, 4001), 6, 0),
}


def elementary(x: Annotated[Array, "n"], found: Annotated[Array, "n 7"]):
    for block in blocks(x.shape[0]):
        for column, (function, *_) in enumerate(FUNCTIONS.values()):
            block.write(found, function(block.read(x)[()]), column)


@pytest.fixture(scope="module")
def code():
    return library.compiled([elementary])


@pytest.fixture
def own_kernel(code, monkeypatch):
    monkeypatch.setattr(library, "function", library.Library(code).function)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_elementary_functions(own_kernel, name):
    _, x, relative, absolute = FUNCTIONS[name]
    ends = {"exp": [-torch.inf, -200, 100, torch.inf], "log": [-1, 0, torch.inf]}
    ends |= {"expm1": [-torch.inf], "tanh": [-torch.inf, -1e9, 1e9, torch.inf]}
    x = torch.cat([x, torch.tensor([torch.nan, *ends.get(name, [])])])
    found = torch.empty(len(x), 7)
    assert calls.run("elementary", x, found)
    true = getattr(torch, name)(x.double()).float()
    errors = {"rtol": relative * EPS, "atol": absolute * EPS, "equal_nan": True}
    torch.testing.assert_close(found[:, list(FUNCTIONS).index(name)], true, **errors)


def test_a_kernel_declines_what_its_annotations_do_not_describe(own_kernel):
    x, found = torch.ones(5), torch.zeros(5, 7)
    others = (
        x.double(),
        x.int(),
        x[:4],
        x[None],
        x[0],
        1.0,
        x.to("meta"),
        x.clone().requires_grad_(),
    )
    assert not any(calls.run("elementary", other, found) for other in others)
    assert not calls.run("elementary", x, found[:, :6]) and not found.any()


def test_the_cache_is_used_and_mended_and_may_be_unwritable(code, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(library, "_all_compiled", lambda: code)
    monkeypatch.setenv("NNBSDE_CACHE", str(tmp_path / "new"))

    def said():
        assert library._cached_code() == code
        return capsys.readouterr().err

    assert "compiling" in said() and said() == ""
    (file,) = (tmp_path / "new").glob("*.bin")
    file.write_bytes(file.read_bytes()[:-1])
    assert "compiling" in said() and said() == ""
    monkeypatch.setenv("NNBSDE_CACHE", str(file / "folder"))
    assert "set NNBSDE_CACHE" in said()


@pytest.mark.slow
def test_of_two_runs_that_start_at_once_one_compiles(monkeypatch, tmp_path):
    monkeypatch.setenv("NNBSDE_CACHE", str(tmp_path))
    program = "from nnbsde.kernels import library; library.function('damped_move')"
    command = [sys.executable, "-c", program]
    runs = [subprocess.Popen(command, stderr=subprocess.PIPE, text=True) for _ in range(2)]
    assert sorted("compiling" in run.communicate()[1] for run in runs) == [False, True]
    assert [run.returncode for run in runs] == [0, 0]


def test_a_whole_solve_agrees_with_plain_torch(both_ways):
    one, other = both_ways(lambda: tiny(call_spread()).result)
    assert abs(one.policy_value - other.policy_value) < 3 * one.policy_stderr


def test_a_mistyped_switch_is_refused(monkeypatch):
    monkeypatch.setenv("NNBSDE_KERNELS", "0")
    with pytest.raises(InputError, match="NNBSDE_KERNELS must be on or off"):
        tiny(call_spread())


@pytest.mark.parametrize("n_threads", [2, 3, 7])
def test_threads_change_no_digit(n_threads, monkeypatch):
    rows = torch.randn(101, 2051, generator=torch.Generator().manual_seed(0))
    model = record_of(tiny(call_spread())).policy.fits[0].model
    x = 100 * (rows[:2].view(-1, 1) / 9).exp()

    def results(n_parts):
        monkeypatch.setattr(torch, "get_num_threads", lambda: n_parts)
        monkeypatch.setattr(calls, "_BUFFER", calls._Buffer())  # so that the calls start again
        equations, moved = normal_equations([(rows[1:], rows[0])], Workers()), torch.zeros(100)
        damped_step([moved], equations, lambda: 0.0, 1.0, 1e-6)
        own = mean_products(model.products(x, rows[:2].flatten()), Workers())
        return *equations, *own, moved, model(x), model.jet(x).gradient

    monkeypatch.setattr(calls, "_SHARED_WORK", 0)
    assert all(map(torch.equal, results(1), results(n_threads)))


def test_kernels_keep_the_threads_that_they_take_from_torch(monkeypatch):
    parts = []
    monkeypatch.setattr(calls, "_variant", lambda *_: lambda *given: parts.append(given[-1]) or 0)
    with torch_threads(3):
        with calls.taking_torchs_threads():
            assert torch.get_num_threads() == 1
            for size in 10, 10**5:
                calls.run("any", torch.empty(size))
        assert torch.get_num_threads() == 3
    assert parts == [1, 3]
