from types import SimpleNamespace

import pytest
import torch
from helpers import checked_jet
from nnbsde.regression.network.noise import stratified_noise
from nnbsde.regression.network.shapes import plain_fit
from nnbsde.regression.network.value_network import ValueNetwork

from nnbsde.exploration.pilot import EXACT_FIT
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.guide import Shape
from nnbsde.simulation.randomization import Region


def random_network(positive, rank):
    stream, d = Workers(dtype=torch.float64).stream(Purpose.PROBE), len(positive)
    region = Region(None, None, torch.tensor(positive), stream.normal(d), 1 + stream.uniform(d))
    network = ValueNetwork.random(region, 5, rank, stream)
    for weights in [network.readout, network.bypass, network.projection if rank else network.tilt]:
        weights.copy_(stream.normal(*weights.shape) / 3)
    network.reach.fill_(30)
    return network, stream.uniform(9, d) + 0.5, stream


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("positive", [[True] * 3, [False] * 3, [True, False, True, False]])
def test_written_out_derivatives_match_autograd(positive, rank):
    network, x, stream = random_network(positive, rank)
    assert torch.equal(network.gradient(x), checked_jet(network, x, stream).gradient)


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("positive", [[True] * 3, [False] * 3, [True, False, True, False]])
def test_a_bowl_alone_is_the_limit_of_one_with_ever_weaker_units(positive, rank):
    network, x, stream = random_network(positive, rank)
    half = stream.normal(len(positive) + 1, len(positive) + 1)
    network.bowl = half + half.T
    network.level.fill_(3)
    checked_jet(network, x, stream)

    jets = []
    for share in (1e-12, 0):
        for weights in (network.readout, network.bypass, network.tilt):
            weights *= share
        jets.append(checked_jet(network, x, stream))
    torch.testing.assert_close(jets[0].value, jets[1].value)


@pytest.mark.parametrize(("power", "is_exact"), [(2, True), (2.2, False)])
def test_a_few_far_paths_do_not_decide_whether_a_quadratic_is_exact(power, is_exact):
    workers = Workers()
    stream = workers.stream(Purpose.PROBE)
    x = (2 * stream.normal(4096, 1)).exp()
    values = x[:, 0] ** power * (1 + 3e-4 * stream.normal(4096))
    region = Region(None, None, torch.tensor([False]), x.median(0).values, torch.full((1,), 10.0))
    paths = SimpleNamespace(workers=workers, region_of=lambda x: region)
    misfit = plain_fit(Shape.QUADRATIC, paths, x, values).losses.held_out ** 0.5
    assert (misfit < EXACT_FIT) == is_exact


def test_the_weight_jacobian_matches_finite_differences():
    network, x, stream = random_network([True, False], None)
    before, jacobian = network.linearise(network.inputs(x))
    moves = [1e-7 * stream.normal(*weights.shape) for weights in network.mlp_weights]
    for weights, move in zip(network.mlp_weights, moves, strict=True):
        weights += move
    predicted = torch.cat([move.flatten() for move in moves]) @ jacobian
    change = network.mlp(network.inputs(x))[0] - before
    torch.testing.assert_close(change, predicted, rtol=1e-4, atol=1e-12)


def test_an_extrapolation_cannot_blow_up():
    network, x, _ = random_network([False] * 3, None)
    network.tilt.zero_()
    network.reach.fill_(2)
    assert network(1e4 * x).abs().max() <= torch.sinh(torch.tensor(2.0)) + 1e-6


@pytest.mark.parametrize("q", [1, 3, 12])
def test_stratified_noise_is_standard_normal_with_its_negatives(q):
    draws = stratified_noise(4, 50_000, q, Workers().stream(Purpose.PROBE)).flatten(0, 1)
    torch.testing.assert_close(draws.T @ draws / len(draws), torch.eye(q), atol=0.02, rtol=0)
    assert (draws**4).mean() == pytest.approx(3, abs=0.08)
