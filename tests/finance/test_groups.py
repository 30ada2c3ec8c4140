"""Contracts that are a sum over separate groups of assets."""

import json
import random

import pytest
import torch
from helpers import FIXTURES, TINY, TINY_ARGUMENTS, Terminal, figures, run_in_process, tiny

import nnbsde
from nnbsde.finance.model.contract import terms_of
from nnbsde.finance.terms.groups import asset_groups
from nnbsde.problem.structure import structure_of
from nnbsde.runtime.display import Display
from nnbsde.runtime.monitor import LoggingMonitor

BANDS = {"A": [0.1, 0.2], "B": [0.2, 0.3], "C": [0.15, 0.4], "D": [0.1, 0.3]}
SPOTS = {"A": 100, "B": 50, "C": 80, "D": 120}
BOOK = [
    {"asset": "A", "type": "call", "strike": 90, "maturity": 1, "quantity": 1},
    {"asset": "A", "type": "call", "strike": 110, "maturity": 1, "quantity": -1},
    {"asset": "C", "type": "put", "strike": 80, "maturity": 0.5, "quantity": -2},
    {"asset": "C", "type": "put", "strike": 70, "maturity": 0.25, "quantity": 3},
]


def contract(payoff=None, names="ABCD", **terms):
    assets = {name: {"spot": SPOTS[name], "volatility": BANDS[name]} for name in names}
    return nnbsde.Contract(assets=assets, payoff=payoff, **{"maturity": 1} | terms)


def is_split(result):
    return any("groups of assets" in note for note in result.notes)


@pytest.mark.parametrize(
    ("payoff", "terms", "groups"),
    [
        ("max(A - 90, 0) - 2 * max(B - 50, 0)", {}, [[0], [1]]),
        ("-(max(A, C) + 3 - (B + abs(D - 99)) / 2) * 50%", {}, [[0, 2], [1], [3]]),
        ("max(A, B) + max(C, D) + min(B, C)", {}, [[0, 1, 2, 3]]),
        ("max(A + B - 150, 0)", {}, [[0, 1]]),
        ("(A + B) * C + 1 / (A + D)", {}, [[0, 1, 2, 3]]),
        ("(A + B) ** 2", {}, [[0, 1]]),
        ("running_max(A - C) + running_average(B)", {"fixings": 2}, [[0, 2], [1]]),
        ("max(A, B)", {"book": BOOK}, [[0, 1], [2]]),
        ("A + B", {"exercise": "american"}, [[0, 1, 2, 3]]),
        ("A + B", {"knock_out": {"asset": "C", "below": 60}}, [[0, 1, 2, 3]]),
        ("A + B", {"correlation": [0.2, 0.5]}, [[0], [1]]),
        ("max(A, B) + C", {"correlation": 0.3}, [[0, 1], [2]]),
        ("max(A, B) + C", {"correlation": [-0.3, 0.5]}, [[0, 1], [2]]),
        # With C so close to both, A and B cannot be as far apart as their own band allows.
        ("max(A, B) + C", {"correlation": {"A B": [-1, 1], "A C": 0.9, "B C": 0.9}}, [[0, 1, 2]]),
    ],
)
def test_the_groups_follow_from_the_terms(payoff, terms, groups):
    assert asset_groups(terms_of(contract(payoff, **terms))) == groups


def random_formula(draw, depth):
    if depth == 0:
        return draw.choice([*"ABCD", "2", "running_max(A)", "realised_variance(D)"])
    left, right = (random_formula(draw, draw.randrange(depth)) for _ in range(2))
    forms = ["({} + {})", "({} - {})", "(3 * {} - {})", "-({} + {}) / 7", "max({}, {})", "{} * {}"]
    return draw.choice(forms).format(left, right)


@pytest.mark.filterwarnings("ignore::nnbsde.InputWarning")
def test_the_groups_pay_what_the_whole_does():
    draw, n_split = random.Random(0), 0
    for _ in range(60):
        payoff = random_formula(draw, 4)
        whole = contract(payoff, fixings=2 if "(A)" in payoff or "(D)" in payoff else None)
        if split := structure_of(whole).split():
            x = 1 + torch.rand(5, len(whole.initial_state), dtype=torch.float64)
            parts = [(group.problem, x[:, group.states]) for group in split.groups]
            paid = sum(part.terminal_reward(part.event(1.0, own)[0]) for part, own in parts)
            torch.testing.assert_close(paid, whole.terminal_reward(whole.event(1.0, x)[0]))
            n_split += 1
    assert n_split > 20


@pytest.fixture(scope="module")
def book():
    return nnbsde.solve(contract(book=BOOK, correlation=0.4, rate=0.03), solver="fast")


def test_a_book_is_worth_its_names_and_hedged_as_they_are(book):
    def grid(name, t=0.0):
        rows = [row for row in BOOK if row["asset"] == name]
        return nnbsde.finite_difference(contract(None, name, book=rows, rate=0.03), "upper", t, 401)

    result, true = book.result, grid("A").value(100) + grid("C").value(80)
    assert is_split(result) and result.policy_is_bound
    assert result.bracket[0] < true < result.bracket[1]
    assert result.bracket[1] - result.bracket[0] == pytest.approx(
        sum(result.bracket_parts.values())
    )
    assert result.value == pytest.approx(true, abs=0.08)
    for t in (0.0, 0.3, 0.7):
        hedge, is_alive = nnbsde.hedge(book, t, {"A": 95, "C": 75}), t < 0.5
        assert hedge.delta["A"] == pytest.approx(grid("A", t).delta(95), abs=0.02)
        assert hedge.delta["C"] == pytest.approx(
            grid("C", t).delta(75) if is_alive else 0, abs=0.03
        )
        assert hedge.delta["B"] == hedge.gamma["A"]["C"] == 0
    # The whole market, with its correlation, pays that policy what the groups did alone.
    whole = book.evaluate(2048)
    assert abs(whole.value - result.policy_value) < 3.5 * whole.stderr + 0.03
    assert whole.stderr < 0.05


def test_a_split_solution_is_stored_whole(book, tmp_path):
    book.save(tmp_path / "book.pt")
    x = [[95.0, 50.0, 75.0, 120.0]]
    for given in (None, book.problem):
        again = nnbsde.load(tmp_path / "book.pt", problem=given)
        assert again.result == book.result
        for query in ("value", "hessian", "control", "z"):
            assert getattr(again, query)(0.3, x).equal(getattr(book, query)(0.3, x))
    assert book.q_value(0.3, x, [0.1, 0.2, 0.15, 0.1]) < book.value(0.3, x)


def test_a_stored_split_solution_still_opens():
    expected = json.loads((FIXTURES / "format_2" / "groups.json").read_text())
    solution = nnbsde.load(FIXTURES / "format_2" / "groups.pt")
    gradient = solution.gradient(expected["t"], expected["x"])
    torch.testing.assert_close(gradient, torch.tensor(expected["gradient"]), rtol=1e-3, atol=1e-4)


def test_groups_that_choose_correlations_give_a_valid_matrix():
    whole = contract("max(A, 2 * B) + min(3 * C, 2 * D)", correlation=[-0.9, 0.9])
    solution = tiny(whole)
    a = solution.control(0.5, whole.initial_state)
    assert is_split(solution.result) and a[4] < -0.8 and a[-1] > 0.8
    assert not whole.correlation.invalid(whole.correlation.chosen(a[None])).any()


def test_what_the_terms_do_not_describe_is_solved_whole():
    class Doubled(nnbsde.Contract):
        def terminal_reward(self, x):
            return 2 * super().terminal_reward(x)

    moved = contract("A + B", "AB")
    moved.initial_state = [200.0, 50.0]
    doubled = Doubled(assets=terms_of(moved).stated["assets"], payoff="A + B", maturity=1)
    for problem, true in ((moved, 250), (doubled, 300)):
        result = tiny(problem).result
        assert not is_split(result) and result.value == pytest.approx(true, rel=0.01)


def test_a_run_resumes_in_its_groups_or_as_the_whole_that_it_began_as(tmp_path, monkeypatch):
    whole = contract("abs(A - 100) + abs(B - 50)", "AB")
    unbroken = tiny(whole).result

    def stop_at_the_second(self, done, planned, label):
        if done == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(LoggingMonitor, "groups_solved", stop_at_the_second)
        tiny(whole, checkpoint=tmp_path / "split")
    assert len(list(tmp_path.glob("split/*/step-*"))) == TINY["n_steps"]
    assert tiny(whole, checkpoint=tmp_path / "split").result.value == unbroken.value
    with pytest.raises(nnbsde.InputError, match="the problem has changed"):
        tiny(contract("abs(A - 105) + abs(B - 50)", "AB"), checkpoint=tmp_path / "split")

    with monkeypatch.context() as patch:
        patch.setattr("nnbsde.wrappers.by_groups._split", lambda *_: None)
        earlier = tiny(whole, checkpoint=tmp_path / "whole").result
    assert tiny(whole, checkpoint=tmp_path / "whole").result.value == earlier.value


def test_a_groups_failure_names_it():
    with pytest.raises(nnbsde.NumericalError, match=r"^B alone: .*NaN"):
        tiny(contract("A + sqrt(B - 49)", "AB"))


@pytest.mark.slow
def test_the_command_counts_the_groups_and_reports_them_as_one(tmp_path, capfd):
    terms = terms_of(contract("max(A, 2 * B)", book=BOOK[2:])).stated
    (tmp_path / "book.yaml").write_text(json.dumps(terms))
    folder, sizes = tmp_path / "run", [a for a in TINY_ARGUMENTS if a != "report=false"]
    job = f"contract={tmp_path / 'book.yaml'}", "side=ask", f"hydra.run.dir={folder}"
    assert run_in_process(*job, *sizes) == 0
    printed = capfd.readouterr()
    assert "upper: 1 of 2 groups solved" in printed.err and "sum over 2 groups" in printed.out
    assert "ask, C" in (folder / "report.html").read_text()
    assert len(figures(folder)["constant_control"]) == 4


def test_the_bar_counts_a_groups_whole_time_and_names_the_next(monkeypatch, tmp_path):
    terminal, clock = Terminal(), [0.0]
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])
    monitor = Display("upper", tmp_path, 0)
    monitor.groups_solved(0, 3, "A")
    clock[0] = 19.0
    monitor.forward_paths(1, 2)
    clock[0] = 20.0
    monitor.groups_solved(1, 3, "B")
    assert terminal.getvalue().rstrip().endswith("[00:20<00:40, 20.00s/group, B]")
    monitor.close()
