"""The only place that knows which regressors there are."""

from nnbsde.regression.basis.base import Basis
from nnbsde.regression.basis.regressor import BasisRegressor
from nnbsde.regression.interface import Regressor
from nnbsde.regression.network.regressor import NetworkRegressor
from nnbsde.regression.q_network.bundled import BundledQRegressor
from nnbsde.runtime.settings import Settings


def regressor_for(settings: Settings, own_basis: Basis | None) -> Regressor:
    """The regressor that `settings` ask for. `own_basis` stands in for a bundled basis."""
    if settings.basis is None and settings.network == "q":
        return BundledQRegressor(settings)
    if settings.basis is None:
        return NetworkRegressor(settings)
    return BasisRegressor(settings, own_basis)
