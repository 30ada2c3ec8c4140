"""Each study: the sweeps that it needs at a size, and the rows that it makes of their runs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from matplotlib.figure import Figure

from nnbsde import plots
from nnbsde.evaluation.distribution import QUANTILES, state_quantiles
from nnbsde.evaluation.pricing import evaluate
from nnbsde.experiments.linear_quadratic import LinearQuadratic
from nnbsde.experiments.reference_values import TRUE_VALUES
from nnbsde.finance.desk.hedging import contract_of
from nnbsde.plots import paper
from nnbsde.plots.paper import Rows
from nnbsde.runtime.tensors import plain_tensors
from nnbsde.solution import Solution, record_of


@dataclass(frozen=True)
class Study:
    experiment: str
    sweeps: Callable[[bool], list[list[str]]]  # quick? -> the overrides of each multirun
    finish: Callable[[list[Solution], str], tuple[Rows, Figure]]  # solutions, experiment


def _both_solvers(quick: bool, *swept: str) -> list[list[str]]:
    scheme = ["solver=paper", *["solver.n_paths=65536"] * quick]
    return [[*scheme, *swept], ["solver=fast" if quick else "solver=default", *swept]]


def _row(solution: Solution, **columns: Any) -> dict[str, Any]:
    result = solution.result
    return {
        "solver": record_of(solution).settings.name,
        "side": result.side,
        **columns,
        "value": result.value,
        "regression_value": result.regression_value,
        "policy_value": result.policy_value,
        "policy_stderr": result.policy_stderr,
    }


def _convergence_sweeps(quick: bool) -> list[list[str]]:
    powers, steps = ((12, 14, 16), "8,16,32") if quick else (range(16, 22), "8,16,32,64,128")
    paths = ",".join(str(2**power) for power in powers)
    scheme = ["solver=paper", f"solver.n_paths={paths}", f"solver.n_steps={steps}"]
    return [scheme, _both_solvers(quick)[1]]


def _convergence(solutions: list[Solution], experiment: str) -> tuple[Rows, Figure]:
    rows = [
        _row(s, n_paths=record_of(s).settings.n_paths, n_steps=record_of(s).settings.n_steps)
        for s in solutions
    ]
    true = TRUE_VALUES.get(experiment, {}).get(rows[0]["side"])
    return rows, paper.convergence(rows, true)


def _moneyness_sweeps(quick: bool) -> list[list[str]]:
    spots = range(40, 61, 5) if quick else range(30, 71, 2)
    return _both_solvers(quick, f"problem.assets.S1.spot={','.join(map(str, spots))}")


def _moneyness(solutions: list[Solution], experiment: str) -> tuple[Rows, Figure]:
    contracts = {}
    rows = []
    for solution in solutions:
        contract = contract_of(solution)
        moneyness = contract.assets[0].spot - contract.assets[1].spot
        contracts[moneyness] = contract
        rows.append(_row(solution, moneyness=moneyness))
    for moneyness, contract in contracts.items():
        low, high = contract.controls.low, contract.controls.high
        for held in (low, (low + high) / 2, high):
            price = evaluate(
                contract,
                lambda t, x, a=held: a.expand(len(x), -1),  # type: ignore[misc]
                n_paths=2**20,
                n_steps=1,
            )
            labels = {"solver": "constant", "side": f"rho = {held[-1]:g}", "moneyness": moneyness}
            figures = {"value": price.value, "policy_value": price.value}
            rows.append(labels | figures | {"policy_stderr": price.stderr})
    return rows, paper.moneyness(rows)


def _range_sweeps(quick: bool) -> list[list[str]]:
    halves = [i / 10 for i in (range(0, 9, 4) if quick else range(11))]
    return _both_solvers(quick, "problem.correlation=" + ",".join(f"[{-h},{h}]" for h in halves))


def _correlation_range(solutions: list[Solution], experiment: str) -> tuple[Rows, Figure]:
    bounds = [contract_of(solution).correlation for solution in solutions]
    widths = [round(float((b.high - b.low).max()), 9) for b in bounds]
    rows = [_row(s, band_width=width) for s, width in zip(solutions, widths, strict=True)]
    return rows, paper.correlation_range(rows)


def feedback_coefficients(solution: Solution) -> Rows:
    """The learned control A x + B at each date, by least squares over the usual states, beside
    the Riccati solution's."""
    problem, dates = solution.problem, solution.times[:-1]
    assert isinstance(problem, LinearQuadratic)
    record, exact, rows = record_of(solution), problem.riccati(dates), []
    for index, t in enumerate(dates):
        if record.low[index, 0] == record.high[index, 0]:
            continue  # all paths coincide here, so there is no slope to learn
        x = torch.linspace(-0.25, 0.25, 51).to(record.low)
        a = record.policy(t, x[:, None])[:, 0]
        learned = {"A": float((a * x).sum() / (x * x).sum()), "B": float(a.mean())}
        truth = {"A_exact": float(exact["A"][index]), "B_exact": float(exact["B"][index])}
        rows.append({"solver": record.settings.name, "t": t, **learned, **truth})
    return rows


@plain_tensors
def _lq_control(solutions: list[Solution], experiment: str) -> tuple[Rows, Figure]:
    rows = [row for solution in solutions for row in feedback_coefficients(solution)]
    return rows, paper.lq_control(solutions[-1], rows)


@plain_tensors
def _lq_distribution(solutions: list[Solution], experiment: str) -> tuple[Rows, Figure]:
    solution, record = solutions[-1], record_of(solutions[-1])
    rows = [
        {"control": name, "t": t, **{f"q{q:g}": v for q, v in zip(QUANTILES, column, strict=True)}}
        for name, fan in state_quantiles(record.policy, record.workers(), 0, 20_000).items()
        for t, column in zip(solution.times, fan.T.tolist(), strict=True)
    ]
    return rows, plots.state_distribution(solution)


STUDIES = {
    "convergence": Study("call_spread", _convergence_sweeps, _convergence),
    "moneyness": Study("correlation_call_spread", _moneyness_sweeps, _moneyness),
    "correlation_range": Study("correlation_call_spread", _range_sweeps, _correlation_range),
    "lq_control": Study("linear_quadratic", _both_solvers, _lq_control),
    "lq_distribution": Study("linear_quadratic", lambda q: _both_solvers(q)[1:], _lq_distribution),
}
