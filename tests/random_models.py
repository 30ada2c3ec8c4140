"""Value models with random weights, and each kind of encoder."""

import pytest
import torch

from nnbsde.regression.model.encoders import Encoder, Levels, Projection
from nnbsde.regression.model.mlp import MLP
from nnbsde.regression.model.pooled import Pooling
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.randomization import Region


def levels(x, stream):
    centres, own, rates = stream.uniform(3, 3, 1)
    figures = {"centres": centres, "own_variances": own, "variance_rates": rates}
    return Levels(axes=torch.eye(len(x)).to(x)[[0, 2, 0]], date=x.new_ones(()), **figures).at(0.5)


ENCODERS = {  # each with the number of its outputs, given a random state and a stream
    "plain": lambda x, stream: (Encoder(), len(x)),
    "projected": lambda x, stream: (Projection(projection=stream.normal(2, 2 * len(x)) / 3), 2),
    "levels": lambda x, stream: (levels(x, stream), len(x) + 3),
    "sum": lambda x, stream: (Pooling.untrained(x, 3, ()), 2),
    "maximum": lambda x, stream: (Pooling.untrained(x, 0, (0.5,)), 3),
    "extremes": lambda x, stream: (Pooling.untrained(x, 2, (0.3, -0.6)), 4),
}
with_each_encoder = pytest.mark.parametrize("encoder", ENCODERS)
with_any_logarithms = pytest.mark.parametrize(
    "positive", [[True] * 3, [False] * 3, [True, False, True, False]]
)


def random_model(positive, encoder, width=5, dtype=torch.float64):
    stream, d = Workers(dtype=dtype).stream(Purpose.PROBE), len(positive)
    region = Region(None, None, torch.tensor(positive), stream.normal(d) / 4, 1 + stream.uniform(d))
    encoder, n_inputs = ENCODERS[encoder](region.centre, stream)
    model = ValueModel.untrained(region, encoder, MLP.random(n_inputs, width, stream))
    for weights in model.weights:
        weights += stream.normal(*weights.shape) / 3
    model.transform.limits *= 30
    model.trend.linear = stream.normal(d)
    return model, stream.uniform(9, d) + 0.5, stream
