"""The value model's written-out derivatives, with each of its parts."""

from types import SimpleNamespace

import pytest
import torch
from helpers import checked_jet
from random_models import random_model, with_any_logarithms, with_each_encoder
from scipy.interpolate import BSpline

from nnbsde.exploration.pilot import EXACT_FIT
from nnbsde.regression.model.spline import Spline
from nnbsde.regression.model.value_model import ValueModel
from nnbsde.regression.network.new_model import trend_alone
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.guide import TrendKind
from nnbsde.simulation.randomization import Region


@with_each_encoder
@with_any_logarithms
def test_derivatives_in_the_state_and_in_the_weights(positive, encoder):
    model, x, stream = random_model(positive, encoder)
    checked_jet(model, x, stream)
    assert model.copy()(x).equal(model(x))

    before, jacobian = model.linearised(model.scaled(x))
    moves = [1e-7 * stream.normal(*weights.shape) for weights in model.weights]
    for weights, move in zip(model.weights, moves, strict=True):
        weights += move
    predicted = torch.cat([move.flatten() for move in moves]) @ jacobian
    change = model.output(model.scaled(x)) - before
    torch.testing.assert_close(change, predicted, rtol=1e-4, atol=1e-11)


@with_each_encoder
@with_any_logarithms
def test_a_trend_alone_is_the_limit_of_one_with_ever_weaker_units(positive, encoder):
    model, x, stream = random_model(positive, encoder)
    half = stream.normal(len(positive) + 1, len(positive) + 1)
    model.trend.quadratic = half + half.T
    model.transform.level.fill_(3)
    checked_jet(model, x, stream)

    jets = []
    for share in (1e-12, 0):
        for weights in (model.mlp.readout, model.mlp.bypass):
            weights *= share
        jets.append(checked_jet(model, x, stream))
    torch.testing.assert_close(jets[0].value, jets[1].value)


def fitted_alone(kind, x, values):
    region = Region(None, None, torch.zeros(x.shape[1]) > 0, x.median(0).values, x.std(0))
    paths = SimpleNamespace(workers=Workers(), region_of=lambda x: region)
    return trend_alone(kind, paths, x, values)


@pytest.mark.parametrize(("power", "is_exact"), [(2, True), (2.2, False)])
def test_a_few_far_paths_do_not_decide_whether_a_quadratic_is_exact(power, is_exact):
    stream = Workers().stream(Purpose.PROBE)
    x = (2 * stream.normal(4096, 1)).exp()
    values = x[:, 0] ** power * (1 + 3e-4 * stream.normal(4096))
    misfit = fitted_alone(TrendKind.QUADRATIC, x, values).losses.held_out ** 0.5
    assert (misfit < EXACT_FIT) == is_exact


@pytest.mark.parametrize(("level", "size"), [(0, -1e-6), (5, -2), (-30, 10)])
def test_an_exponential_is_found_with_its_asymptote_and_extrapolates(level, size):
    x, rates = Workers().stream(Purpose.PROBE).normal(1024, 2), torch.tensor([0.7, -0.4])
    model = fitted_alone(TrendKind.EXPONENTIAL, x, level + size * (x @ rates).exp()).model
    far = torch.tensor([[6.0, -3.0]])
    assert float(model(far)) == pytest.approx(level + size * float((far @ rates).exp()), rel=0.003)


def test_an_extrapolation_cannot_blow_up():
    model, x, _ = random_model([False] * 3, "plain")
    model.trend.linear, model.transform.limits = None, torch.tensor([-2.0, 2.0])
    assert model(1e4 * x).abs().max() <= torch.sinh(torch.tensor(2.0)) + 1e-6


@pytest.mark.parametrize("encoder", ["plain", "levels"])
def test_a_spline_is_part_of_the_derivatives_and_the_state_but_not_of_a_copy(encoder):
    model, x, stream = random_model([True, False, True], encoder)
    plain, (start, spacing) = model(x), x.new_tensor([-0.4, 0.11])
    model.spline = Spline(start=start, spacing=spacing, heights=stream.normal(9) / 5)
    assert not checked_jet(model, x, stream).value.equal(plain)
    assert ValueModel.restored(model.at(0.7).state())(x).equal(model.at(0.7)(x))
    assert model.copy()(x).equal(plain)


def test_a_spline_is_scipys_within_its_cells_and_zero_far_beyond():
    heights, u = torch.arange(8.0).double().sin(), torch.linspace(1, 3.5, 41).double()
    spline = Spline(start=u[0], spacing=u.new_tensor(0.5), heights=heights)
    expected = torch.tensor(BSpline(torch.arange(-3, 9) / 2 + 1, heights, 3)(u))
    columns, basis = spline.basis(u)
    torch.testing.assert_close(spline(u), expected)
    torch.testing.assert_close((heights[columns] * basis).sum(1), expected)
    far = torch.stack(spline.jet(u.new_tensor([-0.6, 5.1, -1e9, torch.inf])))
    torch.testing.assert_close(far, torch.zeros_like(far))
