"""Fits a quadratic or an exponential alone, as a network whose hidden units do nothing.

Such a fit may be crude, but it has no wiggles for a policy to chase, and it extrapolates.
"""

from torch import Tensor

from nnbsde.regression.gauss_newton import COLD_DAMPING
from nnbsde.regression.interface import Losses
from nnbsde.regression.network import sizes
from nnbsde.regression.network.bowl import best_bowl, path_weights
from nnbsde.regression.network.exponential import asymptote
from nnbsde.regression.network.scaling import level_and_scale, make_exponential
from nnbsde.regression.network.training import Trained
from nnbsde.regression.network.value_network import ValueNetwork
from nnbsde.runtime.streams import Purpose
from nnbsde.simulation.guide import Shape
from nnbsde.simulation.randomization import TrainingPaths

_REACH = 60.0  # of an exponent; sinh overflows in 32 bits at 89


def plain_fit(shape: Shape, paths: TrainingPaths, x: Tensor, values: Tensor) -> Trained:
    """The `shape` through `values` (n,) at some of the paths' states `x` (n, d)."""
    workers = paths.workers
    rank = sizes.first_rank(x.shape[1]) if shape is Shape.QUADRATIC else None
    stream = workers.stream(Purpose.WEIGHTS, shared=True)
    network = ValueNetwork.random(paths.region_of(x), 1, rank, stream)
    u = network.standardise(x)
    if shape is Shape.QUADRATIC:
        network.scale.copy_(level_and_scale(values, values, workers)[1])
        weight = path_weights(values, network.scale, workers)
        network.bowl = best_bowl(u, values, weight, workers)[0].to(x)
        # As in the fit, an error far out counts against the value there.
        missed = (values - network(x)) / network.scale * weight.sqrt()
    else:
        make_exponential(network, x, values, asymptote(u, values, workers).level, workers)
        network.reach.fill_(_REACH)
        missed = network.scaled(x, values) - network.mlp(network.inputs(x))[0]
    loss = float(workers.mean(missed.square().mean()))
    return Trained(network, Losses([loss], loss, COLD_DAMPING))
