import math
from itertools import pairwise

import pytest
import torch
from helpers import Steering, call_spread, one_asset, variant

from nnbsde.problem.time_scales import TimeScales
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers
from nnbsde.simulation.grid import refine, time_grid
from nnbsde.simulation.randomization import Randomization, TrainingPaths


def paths(problem, n_paths=20_000, memory=math.inf, **changes):
    law = {"jump_intensity": 2, "corner_share": 0, "mark_correlation": 0, "mark_range": 1}
    law = Randomization(**law | {"dispersion": 0} | changes)
    return TrainingPaths(problem, time_grid(problem, 20, 1), n_paths, 1, law, Workers(), memory)


def test_the_graded_grid_follows_its_formula():
    assert time_grid(Steering(), 4, 2) == pytest.approx([0, 7 / 16, 12 / 16, 15 / 16, 1])


@pytest.mark.parametrize("n_steps", [1, 7, 128])
def test_events_lie_exactly_on_both_grids(n_steps):
    events = [1e-9, 1 / 3, 0.7001, 0.7002]
    fine = refine(time_grid(variant(event_times=events), n_steps, 2), 3)
    assert {0.0, *events, 1.0} <= set(fine)
    assert all(a < b for a, b in pairwise(fine))


@pytest.mark.parametrize("intensity", [0.5, 4])
def test_the_control_jumps_at_its_poisson_rate(intensity):
    simulated = paths(Steering(), jump_intensity=intensity)
    never = (simulated.at(0)[1] == simulated.at(20)[1]).float().mean()
    assert never == pytest.approx(math.exp(-intensity), abs=0.012)


def test_the_mark_law_is_configurable():
    marks = paths(Steering(), corner_share=0.3).at(5)[1]
    assert (marks.abs() == 3).float().mean() == pytest.approx(0.3, abs=0.012)
    assert paths(Steering(), mark_range=0.1).at(5)[1].abs().max() == pytest.approx(0.3, abs=0.001)


def test_replayed_paths_equal_stored_ones():
    stored, replayed = (paths(call_spread(), 64, m, dispersion=0.5) for m in (math.inf, 0))
    for index in reversed(range(21)):
        assert all(map(torch.equal, stored.at(index), replayed.at(index)))


def test_every_purpose_has_its_own_stream():
    assert len({float(Workers().stream(purpose).normal(1)) for purpose in Purpose}) == len(Purpose)


def test_no_date_lies_a_rounding_error_after_an_event():
    contract = one_asset("1 * (S > 100)", maturity=0.3, exercise=[0.1])
    scales = TimeScales(jumps=dict.fromkeys([0.1, 0.3]))
    assert (
        torch.tensor(time_grid(contract, 128, 2, scales), dtype=torch.float64).diff().min() > 1e-7
    )
