"""What a solver is given, and the one signature that every solver has."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from nnbsde.problem.plan import Plan
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.settings import Settings
from nnbsde.storage.solution_file import SolutionRecord, Trained


@dataclass(frozen=True)
class Job(Plan):
    regressor: Regressor
    checkpoint: Path | None = None  # the folder for its finished steps
    is_derived: bool = False  # from earlier solves, whose digits another release may not repeat
    trained: Trained | None = None  # a policy to price, in place of learning one

    def within(self, name: str, is_derived: bool = False) -> "Job":
        """The job as one of several, with a checkpoint of its own."""
        folder = self.checkpoint and self.checkpoint / name
        return replace(self, checkpoint=folder, is_derived=self.is_derived or is_derived)

    def with_settings(self, settings: Settings) -> "Job":
        """Refuses settings for which there is too little memory."""
        regressor = replace(self.regressor, settings=settings)
        memory = replace(
            self.memory, needed=regressor.memory_budget(self.size, self.workers).needed
        )
        return replace(self, settings=settings, regressor=regressor, memory=memory)


Solver = Callable[[Job], SolutionRecord]
"""Refinement, groups and the static hedge each take a solver, and with it make another."""
