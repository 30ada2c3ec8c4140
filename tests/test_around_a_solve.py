"""Progress, curves, callbacks, warm starts, convergence studies and exported policies."""

import math
import sys

import pytest
import torch
from classic_problems import Switching
from helpers import QUICK, Steering, call_spread, checked, tiny
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nnbsde


def curve(folder):
    return [
        each.value
        for each in EventAccumulator(str(folder)).Reload().Scalars("regression/train_loss")
    ]


def test_curves_bars_and_the_callback_tell_the_same(tmp_path, capsys):
    heard = []
    solution = tiny(call_spread(), bracket=True, log_dir=tmp_path, callback=heard.append)
    assert capsys.readouterr().err == ""
    losses = [each.figures["regression/train_loss"] for each in heard if each.stage == "backward"]
    assert len(losses) == len(solution.times) - 1
    assert curve(tmp_path / "upper") == pytest.approx(losses)
    assert {each.stage for each in heard if each.done == each.planned} == {
        "backward",
        "forward",
        "dual",
    }
    assert tiny(call_spread(), progress=True).result.policy_value == solution.result.policy_value
    assert "upper: backward pass" in capsys.readouterr().err


@pytest.mark.slow
def test_a_fabrics_logger_gets_the_losses(tmp_path):
    from lightning.fabric import Fabric
    from lightning.fabric.loggers import TensorBoardLogger

    logger = TensorBoardLogger(tmp_path)
    solution = tiny(call_spread(), fabric=Fabric(accelerator="cpu", loggers=logger))
    logger.finalize("success")
    assert len(curve(logger.log_dir)) == len(solution.times) - 1


def test_a_warm_start_reaches_a_closer_fit_in_few_iterations(spread):
    def first_loss(**options):
        heard = []
        nearby = call_spread(volatility=(0.11, 0.21), maturity=0.9)
        tiny(
            nearby, first_iterations=1, n_steps=32, bracket=False, callback=heard.append, **options
        )
        return heard[0].figures["regression/train_loss"]

    assert first_loss(warm_start=spread["upper"]) < first_loss() / 3
    with pytest.raises(nnbsde.InputError, match="2 states"):
        tiny(Switching(), warm_start=spread["upper"])
    with pytest.raises(nnbsde.InputError, match=r"nnbsde\.load"):
        tiny(call_spread(), warm_start="ask.pt")


class Growth(nnbsde.ControlProblem):
    """Heun's step is of the second order."""

    initial_state, horizon, diffusion = (1.0,), 1.0, 0.01

    def drift(self, t, x, a):
        return x

    def terminal_reward(self, x):
        return x[:, 0]


@pytest.mark.parametrize("true_value", [math.e, None])
def test_a_convergence_study_finds_the_order_of_the_scheme(true_value):
    sizes = {"n_steps": (4, 8, 16), "n_paths": 256, "n_eval_paths": 16, "relative_stderr": 0}
    study = nnbsde.convergence(
        Growth(), true_value=true_value, grading=1, solver="fast", **sizes | QUICK
    )
    assert study.orders["n_steps"].value == pytest.approx(2, abs=0.25)
    assert list(nnbsde.to_frame(study).n_steps) == [4] * 3 + [8] * 3 + [16] * 3
    assert "order" in study.plot().axes[0].get_legend().get_texts()[0].get_text()
    with pytest.raises(nnbsde.InputError, match="at least 3 of n_steps"):
        nnbsde.convergence(Growth(), n_steps=(4, 8), n_paths=256)


class Limited(Steering, nnbsde.WithConstraints):
    def control_bounds(self, t, x):
        return -0.2 - x.abs() / 2, 3.0


READER = """
import sys, torch
t, x, expected = torch.load("asked.pt")
found = torch.export.load("policy.pt2").module()(t, x)
torch.testing.assert_close(found, expected)
assert "nnbsde" not in sys.modules
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "most_lost"),
    [
        (Limited, 0.002),
        pytest.param(Switching, 0.01, marks=pytest.mark.study),
        (call_spread, 0.005),
    ],
)
def test_an_exported_policy_runs_without_nnbsde_and_loses_little(problem, most_lost, tmp_path):
    solution = nnbsde.solve(problem(), solver="fast", bracket=False, n_steps=16)
    module = solution.as_module(n_iterations=600, n_paths=1024)
    assert abs(module.loss.value) < most_lost * abs(solution.result.value) + 3 * module.loss.stderr
    paths = solution.simulate(50)
    x = paths.states[:, :-1].flatten(0, 1)
    t, n = paths.times[:-1].repeat(50), torch.export.Dim("n", max=10**9)
    exported = torch.export.export(module, (t[:5], x[:5]), dynamic_shapes=({0: n}, {0: n}))
    torch.export.save(exported, tmp_path / "policy.pt2")
    torch.save((t, x, module(t, x)), tmp_path / "asked.pt")
    checked(sys.executable, "-c", READER, cwd=tmp_path)
    if problem is Limited:
        assert (module(t, x) >= -0.2 - x.abs() / 2).all()
        assert (module(t, x) - paths.controls.flatten(0, 1)).abs().mean() < 0.02
