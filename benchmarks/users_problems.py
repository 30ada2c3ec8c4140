"""The suite for control problems that nnbsde does not bundle. It returns Markdown."""

from functools import partial

import torch
from common import Benchmark, control_checks, table
from one_thread import Case, Run, solved
from textbook_problems import BasketSale, Regulator, Saving, Spending

PROBLEMS = {
    "mean-variance, 1 stock": partial(Saving, 1),
    "mean-variance, 9 stocks": partial(Saving, 9),
    "consumption, 8 stocks": partial(Spending, 8),
    "liquidation, 9 stocks": BasketSale,
    "linear-quadratic, 10 states and 9 controls": Regulator,
}


def _problem(label: str):
    return PROBLEMS[label]()


def users_problems(bench: Benchmark) -> str:
    paper = bench.paper_seconds()
    runs = solved(_problem, [Case(label, None, seed) for label in PROBLEMS for seed in bench.seeds])
    lines = [
        _line(bench, label, [run for case, run in runs.items() if case.row == label], paper)
        for label in PROBLEMS
    ]
    header = "problem | true | policy value | its error | error of value | error of first control"
    return table(f"{header} | bracket's width | relative time | met", lines)


def _line(bench: Benchmark, label: str, runs: list[Run], paper: float) -> list[str]:
    (true, control), results = _problem(label).exact(), [run.result for run in runs]
    worst = max(results, key=lambda result: abs(result.policy_value - true))
    misses = torch.tensor([run.control for run in runs]) - control
    errors = {
        "policy_value": abs(worst.policy_value / true - 1),
        "value": max(abs(result.value / true - 1) for result in results),
        "control": float(misses.norm(dim=1).max() / control.norm()),
    }
    time = max(r.seconds["backward"] + r.seconds["forward"] for r in results) / paper
    brackets = [result.bracket or (torch.nan, torch.nan) for result in results]
    checks = control_checks(errors, time, brackets, true)
    width = max(high - low for low, high in brackets) / abs(true)
    earned = f"{worst.policy_value:.6g} ± {worst.policy_stderr:.1g}"
    shares = (f"{share:.2%}" for share in (*errors.values(), width))
    return [label, f"{true:.6g}", earned, *shares, f"{time:.2f}", bench.verdict(label, **checks)]
