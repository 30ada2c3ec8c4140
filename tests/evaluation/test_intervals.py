"""The 95% intervals hold the truth about 95 times in 100.

With a band of zero width every policy earns the Black-Scholes price, so the truth is known even
for the roughest fit.
"""

import numpy as np
import pytest
from helpers import black_scholes, one_asset, tiny

import nnbsde

CALL, TRUE = "max(S - 100, 0)", black_scholes(100, 100, 0.2, 1)
N_SEEDS = 200


def assert_nominal(estimates):
    """Each limit is about three standard deviations of its statistic over 200 seeds."""
    covered = [low <= TRUE <= high for low, high in (e.interval for e in estimates)]
    assert 0.905 <= np.mean(covered) <= 0.99
    errors = [(e.value - TRUE) / e.stderr for e in estimates]
    assert abs(np.mean(errors)) < 0.22
    assert 0.85 < np.std(errors) < 1.15


@pytest.mark.study
@pytest.mark.parametrize(
    "options",
    [
        {"relative_stderr": 0.004},  # the first batch of paths decides the size of a second
        {"basis": "polynomial", "control_variate": False},
    ],
    ids=["network", "basis"],
)
def test_whole_solves_cover(options):
    contract = one_asset(CALL, 0.2)
    sizes = {"n_paths": 128, "n_steps": 2, "n_substeps": 4, "first_iterations": 5, "width": 4}
    results = [tiny(contract, seed=seed, **sizes | options).result for seed in range(N_SEEDS)]
    assert (len({r.n_eval_paths for r in results}) > 1) == ("relative_stderr" in options)
    assert_nominal(
        [nnbsde.Estimate(r.policy_value, r.policy_stderr, r.n_eval_paths) for r in results]
    )
    assert_nominal(
        [nnbsde.Estimate(r.constant_control_value, r.constant_control_stderr, 0) for r in results]
    )


def test_later_evaluations_cover_and_the_hedge_cuts_their_noise():
    solution = nnbsde.solve(one_asset(CALL, 0.2), solver="fast", n_steps=6)
    hedged = [solution.evaluate(512, seed=seed, n_substeps=1) for seed in range(N_SEEDS)]
    plain = [
        nnbsde.evaluate(solution.problem, lambda t, x: x, n_paths=512, n_steps=1, seed=seed)
        for seed in range(N_SEEDS)
    ]
    assert_nominal(hedged)
    assert_nominal(plain)
    assert hedged[0].stderr < plain[0].stderr / 7
