"""The only place that knows which regressors there are, and which one suits a problem."""

import logging
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from nnbsde.errors import InputError, InputWarning
from nnbsde.problem.base import ControlProblem, decision_times, is_simulator
from nnbsde.problem.check import Dimensions
from nnbsde.problem.plan import Remarks
from nnbsde.problem.transition_checks import disagreement, moves_in_no_time
from nnbsde.regression.basis.base import Basis
from nnbsde.regression.basis.regressor import BasisRegressor
from nnbsde.regression.interface import Regressor
from nnbsde.regression.network.regressor import NetworkRegressor
from nnbsde.regression.q_network.bundled import BundledQRegressor
from nnbsde.regression.q_network.own import OwnQRegressor
from nnbsde.runtime.presets import read_bundled
from nnbsde.runtime.settings import CUSTOM, Settings
from nnbsde.runtime.workers import Workers

_SIMULATOR = (
    "The problem is a simulator, with no drift or diffusion, so it is solved with the network of "
    "solver=q_network."
)
_NO_REST = (
    "transition moves the state even in a step of no length, so the value depends on the number "
    "of steps. If the problem has fixed periods, list their starts in decision_times."
)


class OwnModels(NamedTuple):
    """The user's own objects, which no setting can hold."""

    basis: Basis | None = None
    network: nn.Module | None = None


def regressor_for(settings: Settings, own: OwnModels) -> Regressor:
    """The regressor that `settings` ask for."""
    if settings.basis is not None:
        return BasisRegressor(settings, own.basis)
    if settings.network == CUSTOM:
        return OwnQRegressor(settings, own.network)
    return BundledQRegressor(settings) if settings.network == "q" else NetworkRegressor(settings)


@dataclass(frozen=True)
class Wish:
    """The solver that the user asked for: a preset, changes to it, and any objects of their own."""

    preset: str
    changes: dict[str, Any]
    own: OwnModels

    def settings(self, *, on_q_network: bool = False) -> Settings:
        """A network on (x, a) has a preset of its own, which then lies under all that was asked."""
        named = {name: CUSTOM for name, model in self.own._asdict().items() if model is not None}
        changes = self.changes | named
        asked = Settings.from_preset(self.preset, **changes)
        if asked.basis is not None or (asked.network == "value" and not on_q_network):
            return asked
        base = "own_network" if asked.network == CUSTOM else "q_network"
        if self.preset not in ("default", "q_network"):
            changes = read_bundled("solver", self.preset) | changes
        return Settings.from_preset(base, **changes)


class Choice(NamedTuple):
    settings: Settings
    regressor: Regressor
    remarks: Remarks


def choose(wish: Wish, problem: ControlProblem, size: Dimensions, workers: Workers) -> Choice:
    """What was asked for, unless that is the default network and it cannot know the dynamics."""
    settings, notes, doubts = wish.settings(), [], []
    _refuse_unused_optimizer(settings)
    insists = "network" in wish.changes
    if settings.basis is None and settings.network == "value":
        if is_simulator(problem):
            if insists:
                raise InputError("solver.network=value needs drift and diffusion; use network=q")
            notes.append(_SIMULATOR)
        elif how := disagreement(problem, size.noise, workers):
            doubts.append(_disagreement_warning(how, insists))
        settings = wish.settings(on_q_network=bool(notes or doubts) and not insists)
    # One even grid for both passes is a way to state the periods too.
    is_own_grid = decision_times(problem) or settings.grading == settings.n_substeps == 1
    if is_simulator(problem) and not is_own_grid and moves_in_no_time(problem, size.noise, workers):
        doubts.append(_NO_REST)
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=4)  # the line that called `solve`
    regressor = regressor_for(settings, wish.own)
    regressor.check(problem, size, workers)
    return Choice(settings, regressor, Remarks(notes, doubts))


def announce(remarks: Remarks) -> None:
    """A note is no fault, so it is logged and not warned of, at a level that Python shows."""
    for note in remarks.notes:
        logging.getLogger("nnbsde").warning(note)


def _refuse_unused_optimizer(settings: Settings) -> None:
    usual = read_bundled("solver", "default")
    for key in ("optimizer", "learning_rate", "optimizer_steps"):
        if settings.network != CUSTOM and getattr(settings, key) != usual[key]:
            raise InputError(
                f"solver.{key} is for a network of your own, and the bundled ones are trained by "
                "Gauss-Newton; drop it, or give network=... (solver.network._target_=...)"
            )


def _disagreement_warning(how: str, insists: bool) -> str:
    outcome = (
        "The control is chosen from those, so it may be far from the best; use solver=q_network."
        if insists
        else "They are ignored, and transition is solved with the network of solver=q_network."
    )
    return f"transition disagrees with drift and diffusion: {how}. {outcome}"
