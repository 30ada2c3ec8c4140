"""Suites that set prices against true values. Each returns one Markdown table."""

from statistics import median

from cases import (
    CONTRACTS,
    CONTROL_ROWS,
    DIFFERENT_RATES,
    HEADLINE,
    LOWER_HEADLINE,
    MANY_ASSET_ROWS,
    PRINTED,
    Q_NETWORK_ROWS,
    SMALL_ROWS,
    Row,
)
from common import Benchmark, Run, control_checks, estimate, solving, table
from measure import EXAMPLES

import nnbsde


def shortfall(row: Row, run: Run) -> float:
    gap = (row.true - run[row.side]["policy_value"]) / abs(row.true)
    return gap if row.side == "upper" else -gap


def _accuracy(bench: Benchmark, solver: str, rows: list[Row], share: float) -> str:
    """`share` of each row's allowance is allowed."""
    lines, paper = [], bench.paper_seconds()
    for row in rows:
        runs = [bench.row(row, solver, seed) for seed in bench.seeds]
        worst, allowed = max(runs, key=lambda run: shortfall(row, run)), row.allowed * share
        error = max(abs(run[row.side]["value"] / row.true - 1) for run in runs)
        stderr = max(run[row.side]["policy_stderr"] for run in runs) / abs(row.true)
        time, peak = median(map(solving, runs)), max(run["cost"].peak_gb for run in runs)
        checks = {"policy_value": shortfall(row, worst) <= allowed, "value": error <= allowed}
        checks["standard_error"] = stderr <= allowed / 4
        if solver != "accurate":
            is_headline = row.label == HEADLINE.label
            checks["time"] = max(map(solving, runs)) <= paper * (0.5 if is_headline else 3)
            checks["memory"] = peak < (3 if row.changes.get("n_assets") == 100 else 1.5)
        values = (estimate(worst[row.side], name) for name in ("policy", "constant_control"))
        percents = (f"{x:z.2%}" for x in (shortfall(row, worst), error, allowed))
        met = bench.verdict(f"{solver} {row.label}", **checks)
        lines.append(
            [row.label, row.true, *values, *percents, f"{time / paper:.2f}", f"{peak:.2f}", met]
        )
    return table(
        "experiment | true | policy value | best constant control | shortfall | error of value | "
        "allowed | relative time | GB | met",
        lines,
    )


def default(bench: Benchmark) -> str:
    return _accuracy(bench, "default", [*SMALL_ROWS, LOWER_HEADLINE, DIFFERENT_RATES], 1)


def many_assets(bench: Benchmark) -> str:
    return _accuracy(bench, "default", MANY_ASSET_ROWS, 1)


def control_problems(bench: Benchmark) -> str:
    lines, paper = [], bench.paper_seconds()
    for row in CONTROL_ROWS:
        runs = [bench.row(row, "default", seed) for seed in bench.seeds]
        worst, sides = max(runs, key=lambda run: shortfall(row, run)), [r[row.side] for r in runs]
        exact = nnbsde.experiment(row.experiment).best_control(0.0)
        pairs = [pair for side in sides for pair in zip(side["first_control"], exact, strict=True)]
        errors = {
            "policy_value": shortfall(row, worst),
            "value": max(abs(side["value"] / row.true - 1) for side in sides),
            "control": max(abs(found / best - 1) for found, best in pairs),
        }
        brackets = [side["bracket"] for side in sides]
        checks = control_checks(errors, max(map(solving, runs)) / paper, brackets, row.true)
        low, high = max(brackets, key=lambda ends: ends[1] - ends[0])
        figures = (f"{x:z.2%}" for x in (*errors.values(), (high - low) / abs(row.true)))
        time, met = median(map(solving, runs)) / paper, bench.verdict(row.label, **checks)
        lines.append([row.label, row.true, estimate(worst[row.side]), *figures, f"{time:.2f}", met])
    return table(
        "experiment | true | policy value | shortfall | error of value | error of first control | "
        "bracket's width | relative time | met",
        lines,
    )


def q_network(bench: Benchmark) -> str:
    return _accuracy(bench, "q_network", Q_NETWORK_ROWS, 1)


def own_network(bench: Benchmark) -> str:
    """The plain module of examples/, for which no error is promised."""
    lines, module = [], "solver.network._target_=examples.perceptron.Perceptron"
    for row in Q_NETWORK_ROWS[:2] + Q_NETWORK_ROWS[3:4]:
        run = bench.row(row, "default", 0, module)
        side, time = run[row.side], f"{solving(run) / bench.paper_seconds():.2f}"
        figures = f"{side['regression_value']:.4f}", estimate(side), f"{shortfall(row, run):z.2%}"
        lines.append([row.label, row.true, *figures, time, "yes" if side["warnings"] else "no"])
    return table(
        "experiment | true | regression estimate | policy value | shortfall | relative time | "
        "warns",
        lines,
    )


def accurate(bench: Benchmark) -> str:
    return _accuracy(bench, "accurate", SMALL_ROWS, 0.5)


def _preset_runs(bench: Benchmark) -> dict[str, list[Run]]:
    """With their reports, so that the whole command's time is the one that a user waits."""
    seeds = {
        "paper": [0],
        **dict.fromkeys(("fast", "default", "accurate", "q_network"), bench.seeds),
    }
    return {
        name: [bench.row(HEADLINE, name, seed, "report=true") for seed in seeds[name]]
        for name in seeds
    }


def presets(bench: Benchmark) -> str:
    lines, all_runs = [], _preset_runs(bench)
    paper = solving(all_runs["paper"][0])
    for solver, runs in all_runs.items():
        worst = max(runs, key=lambda run: shortfall(HEADLINE, run))
        if solver == "fast":
            as_good = worst["upper"]["policy_value"] >= PRINTED[HEADLINE.experiment][1]
            bench.verdict("fast", policy_value=as_good, time=max(map(solving, runs)) <= paper / 10)
        costs = (
            f"{median(run['cost'].seconds for run in runs):.0f}",
            f"{median(map(solving, runs)) / paper:.2f}",
            f"{worst['cost'].peak_gb:.2f}",
        )
        short = f"{shortfall(HEADLINE, worst):.2%}"
        lines.append([f"`{solver}`", estimate(worst["upper"]), short, *costs])
    return table("solver | policy value | shortfall | seconds | relative time | GB", lines)


def paper(bench: Benchmark) -> str:
    lines, allowances = [], {"regression_value": 0.02, "policy_value": 0.005}
    for row in [*SMALL_ROWS, DIFFERENT_RATES]:
        printed = PRINTED.get(row.experiment, (None, None))
        scheme, network = (bench.row(row, solver)[row.side] for solver in ("paper", "default"))
        checks = {
            key: abs(scheme[key] / figure - 1) <= allowed
            for (key, allowed), figure in zip(allowances.items(), printed, strict=True)
            if figure
        }
        bench.verdict(f"paper {row.label}", **checks)
        figures = (f"{s['regression_value']:.3f} / {estimate(s)}" for s in (scheme, network))
        lines.append([row.label, " / ".join(str(f) for f in printed if f), *figures, row.true])
    return table("experiment | printed | `solver=paper` | `solver=default` | true", lines)


def contracts(bench: Benchmark) -> str:
    lines = []
    for name, (upper, lower, allowed) in CONTRACTS.items():
        path = EXAMPLES / f"{name}.yaml"
        runs = [bench.run(f"contract={path}", f"seed={seed}") for seed in bench.seeds]
        contract = nnbsde.Contract.from_file(path)
        for side, true in (("upper", upper), ("lower", lower)):
            sides, errors, delta_error, met = [run[side] for run in runs], ("", ""), "", ""
            if true is not None:
                keys = ("value", "policy_value")
                share = max(abs(s[key] - true) for s in sides for key in keys) / (upper - lower)
                checks, errors = {"price": share <= allowed}, (f"{share:.2%}", f"{allowed:.1%}")
                if len(contract.initial_state) == 1:
                    grid = nnbsde.finite_difference(contract, side)
                    gap = max(abs(s["delta"] - grid.delta(*contract.initial_state)) for s in sides)
                    checks["delta"], delta_error = gap <= 0.02, f"{gap:.4f}"
                met = bench.verdict(f"{name} {side}", **checks)
            figures = f"{sides[0]['value']:.4f}", estimate(sides[0]), *errors, delta_error
            lines.append(
                [f"`{name}`, {'ask' if side == 'upper' else 'bid'}", true or "", *figures, met]
            )
    return table(
        "contract | true | value | policy value | error | allowed | error of delta | met", lines
    )


def correlation(bench: Benchmark) -> str:
    run = bench.run("experiment=geo_outperformer", "problem.n_assets=10")
    side = run["upper"]
    values = f"{side['regression_value']:.4f}", estimate(side), estimate(side, "constant_control")
    costs = f"{solving(run) / bench.paper_seconds():.2f}", f"{run['cost'].peak_gb:.2f}"
    return table(
        "regression estimate | policy value | best constant control | relative time | GB",
        [[*values, *costs]],
    )
