"""Each rule for a mean over one step is unbiased, and beats plain draws where it is meant to."""

import itertools
import math

import pytest
import torch

from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.draws import even_draws, phases, spherical_draws
from nnbsde.simulation.noise_survey import NoiseSurvey


@pytest.mark.parametrize("q", [1, 3, 12])
def test_even_draws_are_standard_normal_with_their_negatives_and_even_in_each_noise(q):
    noise = even_draws(4, 50_000, q, Workers().stream(Purpose.PROBE)).noise
    draws = noise.flatten(0, 1)
    torch.testing.assert_close(draws.T @ draws / len(draws), torch.eye(q), atol=0.02, rtol=0)
    assert (draws**4).mean() == pytest.approx(3, abs=0.08)
    assert noise.square().mean(0).std() < 0.8 * (2 / 4) ** 0.5  # of independent draws


def test_the_errors_of_cubature_cancel_along_a_path():
    stream, n_dates = Workers(dtype=torch.float64).stream(Purpose.DUAL), 32
    draws = (spherical_draws(1, phase, 1, stream) for phase in phases(2000, stream))
    fourth_moments = torch.cat(
        [noise[..., 0] ** 4 * weights for noise, weights in itertools.islice(draws, n_dates)]
    )
    if_independent = fourth_moments[0].std() / n_dates**0.5
    assert fourth_moments.mean() == pytest.approx(3, abs=0.02)
    assert fourth_moments.mean(0).std() < if_independent / 2


@pytest.mark.parametrize("q", [1, 2, 5])
def test_cubature_is_exact_for_squares_and_unbiased_for_a_kink(q):
    stream = Workers(dtype=torch.float64).stream(Purpose.DUAL)
    at_fifth_date = next(itertools.islice(phases(20_000, stream), 4, None))
    noise, weights = spherical_draws(2, at_fifth_date, q, stream)
    for i, j in itertools.combinations_with_replacement(range(q), 2):
        moment = (noise[..., i] * noise[..., j] * weights).sum(0)
        torch.testing.assert_close(moment, torch.full_like(moment, i == j))
    sizes = (noise[..., 0].abs() * weights).sum(0)
    assert abs(sizes.mean() - math.sqrt(2 / math.pi)) < 4 * sizes.std() / len(sizes) ** 0.5


@pytest.mark.parametrize("q", [1, 3, 10])
def test_weighted_draws_are_unbiased_and_find_a_rare_event(q):
    def effect(z):
        return 0.01 * z[..., 0] ** 2 + (z[..., -1].abs() > 3.1).to(z)

    workers, chance = Workers(), math.erfc(3.1 / 2**0.5)
    stream = workers.stream(Purpose.PROBE)
    survey = NoiseSurvey.of(effect, q, workers, stream)
    draws = survey.draws(8, 20_000, stream)
    means = (effect(draws.noise) * draws.weights).sum(0).double()
    assert abs(means.mean() - 0.01 - chance) < 3.5 * means.std() / len(means) ** 0.5
    assert means.std() < (chance / 8) ** 0.5 / 2
    assert survey.has_rare_events
    assert not NoiseSurvey.of(lambda z: z[:, 0] ** 2, q, workers, stream).has_rare_events
