"""The only place that knows which regressors there are, and which one suits a problem."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import nn

from nnbsde.diagnostics import Diagnostic, Doubt, Note, among
from nnbsde.errors import InputError, InputWarning
from nnbsde.problem.base import ControlProblem, decision_times, is_simulator
from nnbsde.problem.check import Dimensions
from nnbsde.problem.mixins import WithExit, WithStopCost, mixins_of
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
class SolverOptions:
    """The solver that the user asked for: a preset, changes to it, and any objects of their own."""

    preset: str
    changes: dict[str, Any]
    own: OwnModels

    @staticmethod
    def of(preset: str, changes: dict[str, Any], basis: Any, network: Any) -> "SolverOptions":
        """From the arguments of `solve`. A model is a setting if it is given by its name."""
        given = {"basis": basis, "network": network}
        names = {key: model for key, model in given.items() if isinstance(model, str)}
        own = OwnModels(**{key: model for key, model in given.items() if key not in names})
        return SolverOptions(preset, changes | names, own)

    def arguments(self) -> dict[str, Any]:
        """For `solve`."""
        own = {key: model for key, model in self.own._asdict().items() if model is not None}
        return {"solver": self.preset} | self.changes | own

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


def choose(
    options: SolverOptions, problem: ControlProblem, size: Dimensions, workers: Workers
) -> tuple[Regressor, list[Diagnostic]]:
    """What was asked for, unless that is the default network and it cannot know the dynamics."""
    settings, insists, remarks = options.settings(), "network" in options.changes, []
    _refuse_unused_optimizer(settings)
    if settings.basis is None and settings.network == "value":
        if is_simulator(problem):
            if insists:
                raise InputError("solver.network=value needs drift and diffusion; use network=q")
            remarks.append(Note.SIMULATOR())
        elif how := disagreement(problem, size.noise, workers):
            kind = Doubt.TRANSITION_IGNORED if insists else Doubt.COEFFICIENTS_IGNORED
            remarks.append(kind(how=how))
        settings = options.settings(on_q_network=bool(remarks) and not insists)
    # One even grid for both passes is a way to state the periods too.
    is_own_grid = decision_times(problem) or settings.grading == settings.n_substeps == 1
    if is_simulator(problem) and not is_own_grid and moves_in_no_time(problem, size.noise, workers):
        remarks.append(Doubt.MOVES_IN_NO_TIME())
    for doubt in among(remarks, Doubt):
        warnings.warn(str(doubt), InputWarning, stacklevel=4)  # the line that called `solve`
    regressor = regressor_for(settings, options.own)
    needy = [each for each in mixins_of(problem) if each not in (WithExit, WithStopCost)]
    if needy and not isinstance(regressor, NetworkRegressor):
        raise InputError(
            f"a {needy[0].__name__} needs the network of solver=default, fast or accurate"
        )
    regressor.check(problem, size, workers)
    return regressor, remarks


def _refuse_unused_optimizer(settings: Settings) -> None:
    usual = read_bundled("solver", "default")
    for key in ("optimizer", "learning_rate", "optimizer_steps"):
        if settings.network != CUSTOM and getattr(settings, key) != usual[key]:
            raise InputError(
                f"solver.{key} is for a network of your own, and the bundled ones are trained by "
                "Gauss-Newton; drop it, or give network=... (solver.network._target_=...)"
            )
