"""`load`, which can rebuild nnbsde's own problems and nothing else."""

from os import PathLike
from pathlib import Path
from typing import Any

from torch import nn

from nnbsde.errors import InputError
from nnbsde.experiments.catalogue import build_problem
from nnbsde.finance.model.options.hedged_contract import HedgedContract
from nnbsde.finance.model.portfolio import Portfolio
from nnbsde.finance.terms.format_1 import as_solved
from nnbsde.problem.base import ControlProblem, sign_of
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.choice import OwnModels
from nnbsde.runtime.tensors import checked_device, plain_tensors
from nnbsde.solution import Solution
from nnbsde.storage.solution_file import read_solution


def solution_path(folder: Path, side: str) -> Path:
    return folder / f"solution_{side}.pt"


@plain_tensors
def load(
    path: str | PathLike[str],
    *,
    side: str | None = None,
    problem: ControlProblem | None = None,
    basis: Basis | None = None,
    network: nn.Module | None = None,
    device: str = "cpu",
) -> Solution:
    """Open a solution file, or a run's folder. No code from the file is run.

    Args:
        side: which of a folder's two solutions to open.
        problem: your own problem, needed only to simulate it again (`Solution.evaluate`) or
            if saving warned that it could not be stored. One that differs from the problem that
            was solved is refused.
        basis: your own basis, on the same condition.
        network: a module like the one that was trained, if that was your own. Copies of it get
            the stored weights.
    """
    path = Path(path)
    checked_device(device)
    if side is not None:
        sign_of(side)
    if path.is_dir():
        sides = [name for name in ("upper", "lower") if solution_path(path, name).exists()]
        if side is None and len(sides) == 2:
            raise InputError(f"{path} holds both sides; pass side='upper' or side='lower'")
        path = solution_path(path, side or (sides or ["upper"])[0])

    def rebuild(recipe: dict[str, Any]) -> ControlProblem:
        if recipe["kind"] == "hedged_contract":  # only a solve makes one, so it is no `kind`
            return HedgedContract(**recipe["arguments"])
        if recipe["kind"] == "portfolio":
            return Portfolio(**recipe["arguments"])
        return build_problem(recipe["kind"], recipe["arguments"])

    def upgrade(recipe: dict[str, Any]) -> dict[str, Any]:
        is_contract = recipe["kind"] == "contract"
        return recipe | {"arguments": as_solved(recipe["arguments"])} if is_contract else recipe

    solution = Solution(
        read_solution(path, rebuild, upgrade, problem, OwnModels(basis, network), device)
    )
    if side not in (None, solution.result.side):
        raise InputError(f"{path} holds the {solution.result.side} side, not the {side}")
    return solution
