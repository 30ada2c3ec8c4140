"""Solves one case, and sets the result against the truth."""

import logging
import time
import warnings
from typing import NamedTuple

import torch

import nnbsde
from nnbsde.runtime.startup import reuse_freed_memory
from proving_ground.case import Case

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


def tried(family: str, number: int, case: Case, solver: str, seed: int) -> Outcome:
    started = time.process_time()
    try:
        result = nnbsde.solve(case.problem(), side=case.side, solver=solver, seed=seed).result
    except nnbsde.NnbsdeError as refusal:
        return Outcome(family, number, time.process_time() - started, str(refusal))
    seconds, (true, slack) = time.process_time() - started, case.truth
    error, width, misses = abs(result.value - true) / case.at_risk, None, False
    if result.bracket:
        low, high = result.bracket
        slack += _ROUNDING * abs(true) + _SLIGHT * case.at_risk
        width, misses = (high - low) / case.at_risk, not low - slack <= true <= high + slack
    return Outcome(family, number, seconds, None, error, width, misses, bool(result.warnings))
