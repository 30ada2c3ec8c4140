"""The value model comes out the same with and without the kernels."""

import copy
import pickle

import pytest
import torch
from helpers import assert_near
from random_models import random_model, with_each_encoder

from nnbsde.regression.gauss_newton import mean_products
from nnbsde.regression.model.spline import Spline
from nnbsde.runtime.workers import Workers

ERROR = 2e-5


def single(positive, encoder, width=5, n=70):
    model, _, stream = random_model(positive, encoder, width, torch.float32)
    model.transform.limits /= 15  # so that some outputs pass them
    return model, stream.uniform(n, len(positive)) + 0.5, stream


def everything(model, x):
    jet, states = model.jet(x), model.scaled(x)
    return model(x), model.output(states), jet.value, jet.gradient, jet.curvature.dense()


@with_each_encoder
@pytest.mark.parametrize(("d", "width", "n"), [(3, 1, 9), (4, 7, 32), (5, 16, 97), (23, 12, 65)])
def test_values_and_all_derivatives(both_ways, encoder, d, width, n):
    model, x, _ = single([i % 3 != 1 for i in range(d)], encoder, width, n)
    found = both_ways(lambda: (*everything(model, x), *model.linearised(model.scaled(x))))
    assert_near(*found, ERROR)


@with_each_encoder
@pytest.mark.parametrize(("d", "width", "n"), [(3, 1, 9), (4, 7, 129), (5, 16, 2100)])
def test_the_normal_equations(both_ways, encoder, d, width, n):
    model, x, stream = single([i % 3 != 1 for i in range(d)], encoder, width, n)
    wanted = stream.normal(n)
    assert_near(*both_ways(lambda: mean_products(model.products(x, wanted), Workers())), 1e-3)


@with_each_encoder
def test_a_quadratic_trend_and_no_trend(both_ways, encoder):
    model, x, stream = single([True, False, True], encoder)
    half = stream.normal(4, 4)
    for linear, quadratic in (model.trend.linear, half + half.T), (None, None):
        model.trend.linear, model.trend.quadratic = linear, quadratic
        assert_near(*both_ways(lambda: everything(model, x)), ERROR)


def test_a_spline_within_and_beyond_its_cells(both_ways):
    model, _, stream = single([False], "plain")
    figures = {"start": torch.tensor(-1.0), "spacing": torch.tensor(0.2)}
    model.spline = Spline(heights=stream.normal(13) / 9, **figures)
    x = torch.linspace(-6, 6, 301)[:, None]
    assert_near(*both_ways(lambda: everything(model, x)), ERROR)


@with_each_encoder
def test_a_path_gets_the_same_digits_in_any_batch_and_layout(encoder):
    model, x, _ = single([True, False, True], encoder)
    whole = everything(model, x)
    for rows in slice(3, 4), slice(5, None, 2), slice(0, 0):
        for states in x[rows], x[rows].T.contiguous().T:
            assert all(
                a[rows].equal(b) for a, b in zip(whole, everything(model, states), strict=True)
            )


@with_each_encoder
def test_a_state_that_is_no_number_spoils_its_own_path_alone(both_ways, encoder):
    model, x, _ = single([True, False, True], encoder)
    x[4, 0] = x[40, 1] = torch.nan
    for values in both_ways(lambda: model(x)):
        assert values.isnan().nonzero().flatten().tolist() == [4, 40]


def test_changes_to_a_model_are_seen_and_its_copies_are_their_own(both_ways):
    model, x, _ = single([True] * 3, "extremes")
    before = model(x)
    copies = copy.deepcopy(model), pickle.loads(pickle.dumps(model)), model.copy()
    model.mlp.readout.mul_(2)
    model.transform.level = model.transform.level + 1
    assert_near(*both_ways(lambda: [model(x)]), ERROR)
    assert not model(x).allclose(before) and all(each(x).equal(before) for each in copies)


def test_autograd_and_wrong_shapes_go_to_torch():
    model, x, _ = single([True] * 3, "plain")
    model.transform.limits *= 15
    (slope,) = torch.autograd.grad(model(x.requires_grad_()).sum(), x)
    assert_near([slope], [model.jet(x.detach()).gradient], ERROR)
    with pytest.raises(RuntimeError, match="size"):
        model(x.detach()[:, :2])
    model.mlp.second = model.mlp.second[:, :-1]  # as a damaged file could hold
    with pytest.raises(RuntimeError, match="shapes"):
        model(x.detach())


@with_each_encoder
def test_a_first_derivative_by_autograd(both_ways, encoder):
    model, x, _ = single([True, False, True], encoder)
    model.transform.limits *= 15

    def with_slope():
        values = model.with_first_derivative(x.requires_grad_())
        return values.detach(), *torch.autograd.grad(values.square().sum(), x)

    assert_near(*both_ways(with_slope), ERROR)
