import pytest
import torch

import nnbsde
from nnbsde.finance.model.market import market_head
from nnbsde.heads.generic import HEADS
from nnbsde.heads.objective import Hamiltonian, Objective
from nnbsde.heads.selection import select_head
from nnbsde.problem.derivatives import Curvature, Jet
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.streams import Purpose
from nnbsde.runtime.workers import Workers

WORKERS = Workers(dtype=torch.float64)


class Scores(Objective):
    def __init__(self, function, n=200):
        self.function, self.x = function, torch.zeros(n, 1, dtype=torch.float64)

    def __call__(self, a):
        return self.function(a)


def quadratic(k, shape):
    stream = WORKERS.stream(Purpose.PROBE, k)
    slope, root = stream.normal(200, k), stream.normal(200, k, k)
    bend = {
        "any": root + root.mT,
        "convex": root @ root.mT,
        "concave": -root @ root.mT - 4 * torch.eye(k),
        "separable": torch.diag_embed(root[:, 0]),
    }[shape]
    return Scores(lambda a: (a * (slope + (bend @ a[..., None])[..., 0] / 2)).sum(1))


def best_of_many(objective, controls):
    trials = controls.sample(2000, WORKERS.stream(Purpose.PROBE), 0.3, 0)
    return torch.stack([objective(a.expand(len(objective.x), -1)) for a in trials]).amax(0)


@pytest.mark.parametrize(
    ("head", "k", "shape", "slack"),
    [
        ("quadratic", 1, "any", 1e-9),
        ("quadratic", 2, "any", 1e-9),
        ("quadratic", 4, "convex", 1e-9),
        ("quadratic", 4, "concave", 1e-3),
        ("enumeration", 3, "convex", 1e-9),
        ("separable", 30, "separable", 1e-9),
        ("search", 2, "concave", 1e-3),
        ("search", 30, "concave", 0),
    ],
)
def test_heads_are_admissible_and_beat_random_search(head, k, shape, slack):
    box, objective = nnbsde.Box([-1.0] * k, [2.0] * k), quadratic(k, shape)
    a = HEADS[head](objective, box)
    assert torch.equal(box.project(a), a)
    assert (objective(a) >= best_of_many(objective, box) - slack).all()


def test_the_search_head_finds_a_kink():
    a = HEADS["search"](Scores(lambda a: -(a - 0.3137).abs().sum(1)), nnbsde.Box([0] * 5, 1))
    assert (a - 0.3137).abs().max() < 1e-3


def test_the_head_is_chosen_by_structure():
    box = nnbsde.Box([-1] * 3, 1)
    assert select_head([quadratic(3, "separable")], box, WORKERS) == "separable"
    assert select_head([quadratic(3, "any")], box, WORKERS) == "quadratic"
    assert select_head([Scores(lambda a: (a**4).sum(1))], box, WORKERS) == "search"
    assert select_head([], nnbsde.FiniteSet([1, 2]), WORKERS) == "enumeration"


def market_advantage(d, correlation, sign, seed=0):
    assets = {f"S{i}": {"spot": 1, "volatility": [0.1, 0.2 + 0.05 * i]} for i in range(d)}
    market = nnbsde.Contract(assets=assets, correlation=correlation, payoff="S0", maturity=1)
    stream = WORKERS.stream(Purpose.PROBE, seed)
    root, x = stream.normal(200, d, d), stream.uniform(200, d) + 0.5
    return market, Hamiltonian(market, sign, 0, x, Jet(x[:, 0], x, Curvature(root + root.mT)))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("d", "correlation"), [(5, 0), (2, -0.5), (2, [-0.9, 0.4]), (2, 1)])
def test_the_market_head_is_exact_where_it_claims_to_be(d, correlation, sign):
    market, advantage = market_advantage(d, correlation, sign)
    a = market_head(advantage, market.controls)
    assert (advantage(a) >= best_of_many(advantage, market.controls) - 1e-12).all()


@pytest.mark.parametrize("seed", range(12))
def test_every_correlation_is_a_valid_matrix_inside_its_bounds(seed):
    stream = WORKERS.stream(Purpose.PROBE, 100 + seed)
    d = 3 + seed % 8
    inner = torch.corrcoef(stream.normal(d, 2 if seed % 3 == 0 else d + 2))  # singular at times
    margins = stream.uniform(2, d, d) * (stream.uniform(d, d) < 0.8)
    margins = ((margins + margins.mT) / 2 + 0.01) * (1 - torch.eye(d))
    inner = ((inner + inner.T) / 2).fill_diagonal_(1)
    low, high = (inner - margins[0]).clamp(-1, 1), (inner + margins[1]).clamp(-1, 1)
    market, advantage = market_advantage(d, torch.stack([low, high], 2), (-1) ** seed, seed)
    chosen = market_head(advantage, market.controls)
    for a in (chosen, market.controls.sample(200, stream, 0.5, 0.5), market.controls.landmarks()):
        matrices = market.correlation.chosen(a)
        assert torch.linalg.eigvalsh(matrices).min() > -2e-7
        assert ((low <= matrices) & (matrices <= high)).all()


@pytest.mark.parametrize(
    "correlation", [-0.6, [-0.9, -0.6], {"S0 S1": 0.9, "S0 S2": 0.9, "S1 S2": [-1, 0]}]
)
def test_bounds_with_no_valid_matrix_are_refused(correlation):
    with pytest.raises(nnbsde.InputError, match="no valid"):
        market_advantage(3, correlation, 1)


class Coupled(nnbsde.ControlProblem):
    """Four controls whose cost is one quadratic form, times a factor that depends on the state."""

    initial_state, horizon = (0.0,) * 4, 1.0
    cost = torch.eye(4, dtype=torch.float64) + 0.4
    noise = torch.arange(8, dtype=torch.float64).view(4, 2)

    def __init__(self, bound):
        self.controls = nnbsde.Box([-bound] * 4, [bound] * 4)

    def drift(self, t, x, a):
        return a

    def diffusion(self, t, x, a):
        return self.noise

    def running_reward(self, t, x, a):
        return -x[:, 0].exp() * ((a @ self.cost) * a).sum(1) / 2

    def terminal_reward(self, x):
        return x.sum(1)


@pytest.mark.parametrize("bound", [100.0, 0.5])
@pytest.mark.parametrize("n", [5, 200])
def test_newton_finds_the_peak_of_coupled_controls(bound, n):
    problem, stream = Coupled(bound), WORKERS.stream(Purpose.PROBE)
    x, gradient = stream.normal(n, 4) / 2, stream.normal(n, 4)
    jet = Jet(x[:, 0], gradient, Curvature(stream.normal(n, 4, 4)))
    objective = Hamiltonian(problem, 1.0, 0.0, x, jet)
    best = torch.zeros_like(x)
    for _ in range(200):  # projected gradient ascent
        best = (best + (gradient / x[:, :1].exp() - best @ problem.cost) / 3).clamp(-bound, bound)
    missed = objective(best) - objective(HEADS["newton"](objective, problem.controls))
    assert missed.mean() < (1e-9 if bound > 1 else 1e-3)


def test_a_diffusion_that_all_paths_share_acts_as_its_copies_do():
    class Copied(Coupled):
        def diffusion(self, t, x, a):
            return self.noise.repeat(len(x), 1, 1)

    stream = WORKERS.stream(Purpose.PROBE)
    x, dw, curvature = stream.normal(7, 4), stream.normal(7, 3), Curvature(stream.normal(7, 4, 4))
    shared, copied = (structure_of(kind(1.0)) for kind in (Coupled, Copied))
    torch.testing.assert_close(shared.shock(0, x, x, dw), copied.shock(0, x, x, dw))
    torch.testing.assert_close(*(s.curvature_rate(0, x, x, curvature) for s in (shared, copied)))


@pytest.mark.parametrize("name", HEADS)
def test_every_head_can_be_asked_for(name):
    assert Settings.from_preset("default", head=name).head == name
