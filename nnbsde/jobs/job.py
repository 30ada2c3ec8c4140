"""What a solver is given, and the one signature that every solver has."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from nnbsde.evaluation.policy import FeedbackPolicy
from nnbsde.problem.plan import Plan
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.settings import Settings
from nnbsde.simulation.estimate import ROUGH_STEPS, TRIAL_PATHS
from nnbsde.storage.solution_file import SolutionRecord, Trained


@dataclass(frozen=True)
class Job(Plan):
    regressor: Regressor
    checkpoint: Path | None = None  # the folder for its finished steps
    is_derived: bool = False  # from earlier solves, whose digits another release may not repeat
    trained: Trained | None = None  # a policy to price, in place of learning one
    is_moved: bool = False  # whether that was learned on a nearby problem, whose value it fits
    precedent: FeedbackPolicy | None = None  # of a nearby problem, to start the training from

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


def unbracketed(settings: Settings) -> Settings:
    """For a solve that is wanted for its policy, and priced only on the first batch of paths."""
    return replace(settings, relative_stderr=0.0, bracket=False, tolerance=None)


def rough(settings: Settings) -> Settings:
    """For the solves of a search, which only have to head the right way."""
    return replace(
        unbracketed(settings),
        n_paths=max(settings.n_paths // 2, min(settings.n_paths, TRIAL_PATHS)),
        n_steps=max(settings.n_steps // 4, min(settings.n_steps, ROUGH_STEPS)),
        first_iterations=max(settings.first_iterations * 2 // 5, 1),
        n_substeps=min(settings.n_substeps, 2),
        n_eval_paths=min(settings.n_eval_paths, TRIAL_PATHS),
        relative_step_error=0.0,
    )


Solver = Callable[[Job], SolutionRecord]
"""Each wrapper, such as refinement or groups, takes a solver and with it makes another."""
