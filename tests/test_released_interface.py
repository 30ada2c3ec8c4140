"""A program written against release fb3632a, which must run unchanged on every later release.

It uses every name in that release's docs/reference.md, and its actions, flags and config keys.
So it imports nothing else from the package. Add to it for a new release; never edit it to fit one.
"""

import json
import subprocess
import sys

import pytest
import torch
import yaml
from lightning.fabric import Fabric
from matplotlib.figure import Figure

import nnbsde
from nnbsde import plots

SETTINGS = {
    **{"n_paths": 512, "n_steps": 6, "grading": 2.0, "jump_intensity": 2.0, "corner_share": 0.5},
    **{"mark_correlation": 0.5, "mark_range": 1.0, "dispersion": 0.5, "pilot_rounds": 0},
    **{"sigmoid_height": None, "width": 8, "n_pairs": 4, "first_iterations": 25, "iterations": 2},
    **{"head": "auto", "state_bound": None, "noise_bound": None, "lipschitz": None},
    **{"n_substeps": 2, "n_eval_paths": 512, "relative_stderr": 0, "max_eval_paths": 512},
    "control_variate": True,
}
RESULT_KEYS = """
value regression_value policy_value policy_stderr n_eval_paths policy_is_bound constant_control
constant_control_value constant_control_stderr warnings seconds
""".split()  # noqa: SIM905
TERMS = {
    "format": 1,
    "name": "Two calls",
    "valuation_date": "2027-01-01",
    "maturity": "2028-01-01",
    "rate": "1%",
    "assets": {"A": {"spot": 100, "volatility": [0.1, 0.2], "dividend": 0.01}},
    "book": [
        {"asset": "A", "type": "call", "strike": 90, "maturity": 1, "quantity": 1},
        {"asset": "A", "type": "call", "strike": 110, "maturity": 1, "quantity": -1},
    ],
}


class EveryMember(nnbsde.ControlProblem):
    """A martingale that pays 1 a year and 2 at half time, discounted at 10%: worth 3.76."""

    initial_state, horizon, side, positive_states = (1.0,), 1.0, "upper", True
    controls = nnbsde.Box(low=0.1, high=0.2)
    event_times, state_names, control_names = (0.5,), ("level",), ("volatility",)

    def drift(self, t, x, a):
        return 0 * x

    def diffusion(self, t, x, a):
        return a * x

    def transition(self, t, x, a, dt, dw):
        return x * torch.exp(a * dw - a * a * dt / 2)

    def terminal_reward(self, x):
        return x[:, 0]

    def running_reward(self, t, x, a):
        return torch.ones_like(x[:, 0])

    def discount_rate(self, t, x, a):
        return 0.1

    def driver(self, t, x, a, y, z):
        return 0 * y + 0 * z[:, 0]

    def event(self, t, x):
        return x, 2 * torch.ones_like(x[:, 0]), torch.ones_like(x[:, 0])

    def survival(self, t, x, a, dt, x_next):
        return torch.ones_like(x[:, 0])

    def stop_reward(self, t, x):
        return 0 * x[:, 0]

    def controls_at(self, t):
        return self.controls


class Switch(nnbsde.ControlProblem):
    """X ends at 1 on average at best."""

    initial_state, horizon, controls = (0.0,), 1.0, nnbsde.FiniteSet(points=[-1.0, 1.0])

    def drift(self, t, x, a):
        return a

    def diffusion(self, t, x, a):
        return torch.full_like(x, 0.1)

    def terminal_reward(self, x):
        return x[:, 0]


class Plane(nnbsde.Basis):
    def features(self, x, a):
        return torch.cat([torch.ones_like(x), x, a], 1)

    def amplitude(self, x):
        return None


@pytest.fixture(scope="module")
def ask(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    (folder / "trade.yaml").write_text(yaml.safe_dump(TERMS))
    return nnbsde.solve(
        problem=nnbsde.Contract.from_file(path=folder / "trade.yaml"),
        side="upper",
        solver="fast",
        seed=1,
        basis=None,
        device="cpu",
        precision=32,
        fabric=Fabric(accelerator="cpu", devices=1),
        checkpoint=folder / "checkpoint",
        **SETTINGS,
    )


def test_solutions_results_and_estimates(ask, tmp_path):
    assert isinstance(ask, nnbsde.Solution)
    assert isinstance(ask.problem, nnbsde.Contract)
    assert (ask.times[0], ask.times[-1]) == (0, 1)
    queries = ask.value, ask.gradient, ask.hessian, ask.control, ask.z
    shapes = [tuple(query(t=0.5, x=[[95.0], [105.0]]).shape) for query in queries]
    assert shapes == [(2,), (2, 1), (2, 1, 1), (2, 1), (2, 1)]
    result = ask.result
    assert isinstance(result, nnbsde.Result)
    assert all(getattr(result, key) is not None for key in RESULT_KEYS)
    assert result.interval[0] < result.policy_value < result.interval[1]
    estimate = ask.evaluate(n_paths=256)
    assert isinstance(estimate, nnbsde.Estimate)
    assert estimate.n_paths == 256
    assert estimate.interval[1] == pytest.approx(estimate.value + 1.96 * estimate.stderr)
    ask.save(path=tmp_path / "ask.pt")
    loaded = nnbsde.load(
        path=tmp_path / "ask.pt", side="upper", problem=None, basis=None, device="cpu"
    )
    assert loaded.result == result


def test_the_desks_tools_and_the_plots(ask):
    grid = nnbsde.finite_difference(contract=ask.problem, side="upper", t=0.5, n_nodes=201)
    assert len(grid.spots) == len(grid.values) == len(grid.deltas) == len(grid.gammas)
    hedge = nnbsde.hedge(solution=ask, t=0.5, spots={"A": 95})
    assert hedge.price == pytest.approx(grid.value(spot=95), abs=0.3)
    assert hedge.delta["A"] == pytest.approx(grid.delta(spot=95), abs=0.05)
    assert hedge.gamma["A"]["A"] > 0
    assert (hedge.volatility, hedge.correlation) == ({"A": pytest.approx(0.2)}, {})
    test = nnbsde.backtest(solution=ask, n_paths=64, seed=2, mid=ask)
    for name in ("band", "black_scholes"):
        assert test.premium[name] == pytest.approx(ask.result.value)
        assert set(test.pnl[name]) == {"low", "high", "wandering", "worst_case"}
    keys = {"scenario", "hedge", "premium", "mean", "stderr", "deviation", "quantile_5"}
    assert keys <= set(test.summary()[0])
    drawings = [plots.control_surface, plots.price_curve, plots.delta_curve]
    drawings += [plots.training_losses, plots.state_distribution]
    for figure in [*(draw(ask) for draw in drawings), plots.hedge_pnl(test)]:
        assert isinstance(figure, Figure)
        assert figure.axes


def test_problems_bases_and_policies_of_ones_own(tmp_path):
    assert nnbsde.solve(EveryMember(), **SETTINGS).result.value == pytest.approx(3.76, abs=0.02)
    nnbsde.solve(Switch(), solver="paper", basis=Plane(), **SETTINGS).save(tmp_path / "s.pt")
    loaded = nnbsde.load(tmp_path / "s.pt", problem=Switch(), basis=Plane())
    assert loaded.evaluate(256).value == pytest.approx(1, abs=0.02)
    estimate = nnbsde.evaluate(
        problem=Switch(),
        policy=lambda t, x: -torch.ones_like(x),
        n_paths=4096,
        n_steps=4,
        seed=3,
        precision=64,
    )
    assert estimate.value == pytest.approx(-1, abs=0.01)


def test_contracts_and_experiments():
    contract = nnbsde.Contract(
        assets={name: {"spot": 100, "volatility": 0.2} for name in "AB"},
        maturity=1,
        correlation=[0, 0.5],
        payoff="max(running_average(A) - B, 0)",
        fixings=2,
        knock_out={"asset": "A", "above": 150, "below": 50, "watch": 2},
        exercise="european",
    )
    assert isinstance(contract, nnbsde.ControlProblem)
    assert list(contract.state_names) == ["A", "B", "running_average"]
    assert len(nnbsde.experiment(name="long_short_spread", n_assets=4).initial_state) == 4


def test_errors_and_warnings(ask, tmp_path):
    errors = nnbsde.InputError, nnbsde.NumericalError, nnbsde.StorageError
    assert all(issubclass(error, nnbsde.NnbsdeError) for error in errors)
    with pytest.raises(nnbsde.InputError):
        nnbsde.Box(1, 0)
    (tmp_path / "empty.pt").touch()
    with pytest.raises(nnbsde.StorageError):
        nnbsde.load(tmp_path / "empty.pt")
    with pytest.warns(nnbsde.ExtrapolationWarning):
        ask.value(0.5, [1000.0])


@pytest.mark.slow
def test_the_command(tmp_path):
    def run(line):
        command = [sys.executable, "-m", "nnbsde", *line.split()]
        finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout

    (tmp_path / "trade.yaml").write_text(yaml.safe_dump(TERMS))
    sizes = " ".join(f"solver.{key}={json.dumps(value)}" for key, value in SETTINGS.items())
    run(
        f"train contract=trade.yaml solver=fast {sizes} solver.basis=null side=both seed=1 "
        "description=x resume=false overwrite=true report=false device=cpu precision=32 "
        "processes=1 nodes=1 threads=1 hydra.run.dir=run"
    )
    stored = json.loads((tmp_path / "run" / "result.json").read_text())
    assert {"backward", "forward"} <= set(stored["seconds"])
    for side in ("upper", "lower"):
        assert {*RESULT_KEYS, "policy_interval", "leg_by_leg_value"} <= set(stored[side])
    for line in (
        "query run A=95 --time 2027-06-01",
        "evaluate run --paths 64 --seed 2 --substeps 1",
        "backtest run --paths 64 --seed 2",
    ):
        assert list(json.loads(run(f"{line} --side lower --json"))) == ["lower"]
    run("report run --output page.html")
    assert "Two calls" in (tmp_path / "page.html").read_text()
    assert "call" in run("check trade.yaml")
    assert "delta" in run("grid trade.yaml --nodes 101")
    run("study lq_control --size quick --output study solver.n_steps=4 solver.n_paths=2048")
    assert (tmp_path / "study" / "lq_control.csv").exists()
