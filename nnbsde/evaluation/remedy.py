"""Which settings narrow a bracket. Warnings name them, and `solver.tolerance` applies them."""

import math
from typing import Any, NamedTuple

from nnbsde.evaluation.bracket import FEWEST_DATES, dual_paths
from nnbsde.evaluation.result import Result
from nnbsde.evaluation.time_step import ORDER
from nnbsde.regression.interface import Regressor
from nnbsde.runtime.settings import Settings
from nnbsde.simulation.estimate import STANDARD_ERRORS

PART_NAMES = {"sampling": "sampling", "time_step": "the time step", "fit": "the fit"}
FORWARD_SETTINGS = ("n_substeps", "n_eval_paths", "n_dual_paths")  # these need no new training
# With more, a policy is held back more by the age of its fit than by holding its control.
_MOST_SUBSTEPS = 32
_ENOUGH_STEPS = 64  # with fewer, a fit is out of date long before the next one takes over
_AMPLE_WIDTH = 12  # for one coordinate; wider networks narrowed no bracket that we tried
_MOST_GROWTH = 32  # of the paths in one round, since the errors that size it are noisy too
# Of the width that is wanted. A larger fit part leaves too little room for the other two. Each
# new training costs several times the last, so less room is accepted after the first.
_ROOM_FOR_FIT, _ROOM_AFTER_TRAINING = 0.5, 0.85
_AIM = 0.95  # of that width, so that chance seldom costs another round


class Remedy(NamedTuple):
    parts: list[str]  # that it attacks, as keys of `Result.bracket_parts`
    changes: dict[str, Any]

    def __str__(self) -> str:
        return " ".join(f"solver.{key}={value}" for key, value in self.changes.items())

    @property
    def needs_training(self) -> bool:
        return bool(set(self.changes) - set(FORWARD_SETTINGS))


class Diagnosis(NamedTuple):
    """A result that has a bracket, and how it was solved."""

    result: Result
    settings: Settings
    regressor: Regressor
    n_states: int

    @property
    def parts(self) -> dict[str, float]:
        assert self.result.bracket_parts is not None
        return self.result.bracket_parts

    def for_largest_part(self) -> Remedy:
        """Aims to halve it."""
        return self._shrinking({max(self.parts, key=self.parts.__getitem__): 2.0})

    def for_width(self, wanted: float, has_retrained: bool) -> Remedy:
        """The fit comes first, since new training would undo the work spent on the others."""
        parts, room = self.parts, _AIM * wanted - self.parts["fit"]
        if parts["fit"] >= wanted * (_ROOM_AFTER_TRAINING if has_retrained else _ROOM_FOR_FIT):
            return self._shrinking({"fit": 2.0})
        for_steps = min(parts["time_step"], max(room / 2, room - parts["sampling"]))
        allowed = {"time_step": for_steps, "sampling": room - for_steps}
        return self._shrinking(
            {name: parts[name] / most for name, most in allowed.items() if parts[name] > most}
        )

    def _shrinking(self, factors: dict[str, float]) -> Remedy:
        """The changes that should divide each named part by its factor."""
        settings = self.settings
        changes: dict[str, int] = {}
        more_steps = {"n_steps": max(2 * settings.n_steps, FEWEST_DATES)}
        if "fit" in factors:
            changes |= self.regressor.closer_fit()
            if settings.n_steps < _ENOUGH_STEPS:
                changes |= more_steps
            elif self._has_units_enough():
                changes = {key: n for key, n in changes.items() if key != "width"} | more_steps
        if "time_step" in factors:
            wanted = math.ceil(settings.n_substeps * max(factors["time_step"] ** (1 / ORDER), 1.5))
            can_cut = settings.n_steps >= FEWEST_DATES and settings.n_substeps < _MOST_SUBSTEPS
            changes |= {"n_substeps": min(wanted, _MOST_SUBSTEPS)} if can_cut else more_steps
        if "sampling" in factors:
            changes |= self._more_paths(factors["sampling"])
        return Remedy(list(factors), changes)

    def _has_units_enough(self) -> bool:
        """Whether more units would only ripple, so that shorter steps serve better.

        That is so if holding the control for a step costs more than the fit errs, since the value
        then has detail on the scale of a step. It is also so for a value of one coordinate.
        """
        holding = self.parts["time_step"] * max(self.settings.n_substeps**ORDER - 1, 1)
        is_ample = self.n_states == 1 and self.settings.width >= _AMPLE_WIDTH
        return is_ample or holding > self.parts["fit"]

    def _more_paths(self, factor: float) -> dict[str, int]:
        """The policy value's error enters at both ends, and the dual's at one, beside it."""
        sampling = self.parts["sampling"] / STANDARD_ERRORS
        of_policy = self.result.policy_stderr
        of_dual = math.sqrt(max((sampling - of_policy) ** 2 - of_policy**2, 0.0))
        # With these shares of what is allowed, the two add up to all of it.
        for_policy, for_dual = (
            min((error * factor / (share * sampling)) ** 2, _MOST_GROWTH)
            for error, share in ((of_policy, 0.4), (of_dual, 0.2**0.5))
        )
        if for_policy <= 1:
            return {"n_dual_paths": math.ceil(self.settings.n_dual_paths * for_dual)}
        n_priced = self.result.n_eval_paths
        return {
            "n_eval_paths": math.ceil(n_priced * for_policy),
            "n_dual_paths": math.ceil(dual_paths(self.settings, n_priced) * max(for_dual, 1)),
        }
