import pytest
from helpers import EXAMPLES, TINY_ARGUMENTS, call_spread, run_in_process

import nnbsde
from nnbsde.kernels import library


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """So that no command under test is the first, which says that it compiles them."""
    library.function("damped_move")


@pytest.fixture(scope="session")
def spread():
    """Both sides of the paper's call spread, with the fast preset."""
    return {s: nnbsde.solve(call_spread(), side=s, solver="fast") for s in ("upper", "lower")}


@pytest.fixture(scope="session")
def book_run(tmp_path_factory):
    """The folder of a finished run with its report."""
    folder = tmp_path_factory.mktemp("book") / "run"
    contract = f"contract={EXAMPLES / 'calendar_book.yaml'}"
    sizes = [a for a in TINY_ARGUMENTS if a not in ("report=false", "solver.bracket=False")]
    assert run_in_process(contract, *sizes, f"hydra.run.dir={folder}") == 0
    return folder
