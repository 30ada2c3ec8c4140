"""A user's class may have attributes of any name that the manual does not give a meaning."""

import pytest
import torch
from helpers import SPREAD, Steering, tiny, variant

import nnbsde

DOCUMENTED = {
    *("initial_state", "horizon", "controls", "side", "state_names", "control_names"),
    *("drift", "diffusion", "terminal_reward", "running_reward", "discount_rate", "driver"),
    *("transition", "positive_states", "event_times", "event", "survival", "stop_reward"),
    *("controls_at", "n_noises", "decision_times"),
}
# What the solver calls its own shortcuts, which are also natural names for a model's parameters.
LIKELY_NAMES = """
description shock exposure surprise curvature_rate scatter_start own_head structure recipe
index_parabolas
""".split()  # noqa: SIM905
CLUTTER = dict.fromkeys(LIKELY_NAMES, 0.1)


class Quadratics(nnbsde.Basis):
    def features(self, x, a):
        return torch.cat([torch.ones_like(x), x, x * x, a, a * x, a * a], 1)


def test_the_base_classes_claim_only_documented_names():
    def claimed(base):
        return {name for name in [*vars(base), *base.__annotations__] if not name.startswith("__")}

    assert claimed(nnbsde.ControlProblem) == DOCUMENTED
    assert claimed(nnbsde.Basis) <= {"features", "amplitude", "forward"}


def own_problem(members):
    return variant(**members), {}


def own_contract(members):
    assets = {"S": {"spot": 100, "volatility": [0.1, 0.2]}}
    return type("Own", (nnbsde.Contract,), members)(assets=assets, payoff=SPREAD, maturity=1), {}


def own_basis(members):
    return Steering(), {"basis": type("Own", (Quadratics,), members)(), "n_paths": 2**15}


@pytest.mark.parametrize("make", [own_problem, own_contract, own_basis])
def test_attributes_named_like_the_solvers_shortcuts_change_nothing(make, tmp_path):
    (problem, options), (plain_problem, plain_options) = make(CLUTTER), make({})
    solution = tiny(problem, checkpoint=tmp_path / "checkpoint", **options)
    expected = tiny(plain_problem, **plain_options)
    assert solution.result.policy_value == expected.result.policy_value
    solution.save(tmp_path / "s.pt")
    loaded, x = nnbsde.load(tmp_path / "s.pt"), list(problem.initial_state)
    for query in ("value", "control", "z"):
        torch.testing.assert_close(getattr(loaded, query)(0.5, x), getattr(expected, query)(0.5, x))
