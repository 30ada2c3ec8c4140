"""Jumps in the value get training states of their own, and kinks do not."""

import pytest
import torch
from helpers import one_asset, tiny

import nnbsde
from nnbsde.regression.network import recipe
from nnbsde.solution import record_of

SIZES = {"n_steps": 24, "n_paths": 1024, "first_iterations": 10}
DIGITAL = one_asset("100 * (S > 100)")
BARRIER = one_asset("max(S - 100, 0)", knock_out={"asset": "S", "above": 120})


def steep_dates(solution):
    return [fit.is_steep for fit in record_of(solution).policy.fits]


@pytest.mark.parametrize(
    ("contract", "has_a_jump"),
    [
        (DIGITAL, True),
        (BARRIER, True),
        (one_asset("max(S - 100, 0)"), False),
        (one_asset("max(5 - abs(S - 100), 0)"), False),
    ],
)
def test_only_a_jump_is_steep_and_only_while_it_is_sharp(contract, has_a_jump):
    steep = steep_dates(tiny(contract, **SIZES))
    assert steep[-1] == has_a_jump
    assert not steep[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_barrier_is_found_though_hardly_a_path_lies_beside_it(seed):
    steep = steep_dates(tiny(BARRIER, seed=seed, **SIZES | {"grading": 3.0}))
    assert any(steep[-4:])


def test_moved_states_lie_on_the_jump_and_within_the_range_of_the_paths(monkeypatch):
    seen, find = [], recipe.on_steep_layer

    def watched(step, near_kink):
        seen.append((step, find(step, near_kink)))
        return seen[-1][1]

    monkeypatch.setattr(recipe, "on_steep_layer", watched)
    tiny(DIGITAL, **SIZES)
    before, after = seen[0][0].states, seen[0][1][0].states
    near = [float(((x - 100).abs() < 2).float().mean()) for x in (before, after)]
    assert near[1] > near[0] + 0.08
    assert before.min() <= after.min() < after.max() <= before.max()
    assert torch.equal(before[-64:], after[-64:])


def test_a_resumed_solve_knows_which_dates_were_steep(tmp_path):
    whole = tiny(DIGITAL, checkpoint=tmp_path, **SIZES)
    assert steep_dates(tiny(DIGITAL, checkpoint=tmp_path, **SIZES)) == steep_dates(whole)
    whole.save(tmp_path / "s.pt")
    assert steep_dates(nnbsde.load(tmp_path / "s.pt")) == steep_dates(whole)
