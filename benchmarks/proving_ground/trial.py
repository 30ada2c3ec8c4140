"""Solves one case, and sets the result against the truth."""

import logging
import time
import warnings
from typing import NamedTuple

import torch

import nnbsde
from nnbsde.runtime.startup import reuse_freed_memory
from nnbsde.solution import record_of
from proving_ground.case import Case
from proving_ground.marks import marked

_ROUNDING = 1e-6  # of the value; a 32-bit bracket cannot resolve less
_SLIGHT = 1e-4  # of what is at risk; a bracket that misses by less is not counted
LARGE_ERROR = 0.02


class Outcome(NamedTuple):
    family: str
    number: int
    seconds: float  # of CPU time
    refusal: str | None = None
    error: float | None = None  # this and the width are shares of what is at risk
    width: float | None = None
    misses: bool = False
    warns: bool = False
    advice: dict[str, int] | None = None  # the settings that a warning names
    advised_width: float | None = None  # under those, if they were tried

    @property
    def failure(self) -> str | None:
        if self.refusal:
            return f"refused: {self.refusal}"
        how = "with a warning" if self.warns else "in silence"
        if self.misses:
            return f"the bracket misses {how}, and the value is {self.error:.2%} off"
        return f"the value is {self.error:.2%} off, {how}" if self.error > LARGE_ERROR else None


def prepare_process() -> None:
    torch.set_num_threads(1)
    reuse_freed_memory()  # as the command does
    warnings.simplefilter("ignore")
    logging.disable()


def tried(
    family: str,
    number: int,
    case: Case,
    solver: str,
    seed: int,
    by_mark: bool = False,
    **settings: int,
) -> Outcome:
    started, problem = time.process_time(), case.problem()
    solve = marked if by_mark and isinstance(problem, nnbsde.Contract) else nnbsde.solve
    try:
        solution = solve(problem, side=case.side, solver=solver, seed=seed, **settings)
    except nnbsde.NnbsdeError as refusal:
        return Outcome(family, number, time.process_time() - started, str(refusal))
    seconds, result, (true, slack) = time.process_time() - started, solution.result, case.truth
    error, width, misses = abs(result.value - true) / case.at_risk, None, False
    if result.bracket:
        low, high = result.bracket
        slack += _ROUNDING * abs(true) + _SLIGHT * case.at_risk
        width, misses = (high - low) / case.at_risk, not low - slack <= true <= high + slack
    remedies = (each.figures.get("remedy") for each in record_of(solution).diagnostics)
    advice = next((remedy.changes for remedy in remedies if remedy), None)
    return Outcome(
        family, number, seconds, None, error, width, misses, bool(result.warnings), advice
    )
