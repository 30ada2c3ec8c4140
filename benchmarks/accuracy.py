"""Each suite measures its runs and returns one Markdown table."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from statistics import mean, median
from typing import Any

from cases import CONTRACTS, OTHER_ROWS, PRINTED, SMALL_ROWS, Row
from measure import EXAMPLES, measure

import nnbsde

HEADLINE = SMALL_ROWS[1]
Run = dict[str, Any]


@dataclass
class Session:
    """Measures each configuration once, so that all ratios are within one run."""

    seeds: Sequence[int]
    runs: dict[tuple[str, ...], Run] = field(default_factory=dict)
    misses: list[str] = field(default_factory=list)

    def run(self, *overrides: str) -> Run:
        if overrides not in self.runs:
            print(*overrides, flush=True)
            self.runs[overrides] = run = measure(*overrides)
            sides = (p2(run[side]) for side in ("upper", "lower") if side in run)
            print("   ", *sides, f"in {seconds(run):.0f} s", flush=True)
        return self.runs[overrides]

    def row(self, row: Row, solver: str, seed: int = 0, *more: str) -> Run:
        changes = [f"problem.{key}={value}" for key, value in row.changes.items()]
        named = f"experiment={row.experiment}", f"side={row.side}", f"solver={solver}"
        return self.run(*named, f"seed={seed}", *changes, *more)

    def paper_seconds(self) -> float:
        return seconds(self.row(HEADLINE, "paper"))

    def verdict(self, label: str, **checks: bool) -> str:
        missed = ", ".join(name for name, met in checks.items() if not met)
        self.misses += [f"{label}: {missed}"] * bool(missed)
        return f"**no: {missed}**" if missed else "yes"


def seconds(run: Run) -> float:
    return sum(run["seconds"].values())


def shortfall(row: Row, run: Run) -> float:
    gap = (row.true - run[row.side]["policy_value"]) / abs(row.true)
    return gap if row.side == "upper" else -gap


def p2(side: Run) -> str:
    return f"{side['policy_value']:.4f} ± {max(side['policy_stderr'], 1e-4):.4f}"


def table(header: str, rows: Iterable[Sequence[object]]) -> str:
    lines = [header.split(" | "), ["---"] * len(header.split(" | ")), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _accuracy(session: Session, solver: str, rows: list[Row], share: float) -> str:
    lines, paper = [], session.paper_seconds()
    for row in rows:
        runs = [session.row(row, solver, seed) for seed in session.seeds]
        worst, allowed = max(runs, key=lambda run: shortfall(row, run)), row.allowed * share
        error = max(abs(run[row.side]["value"] / row.true - 1) for run in runs)
        stderr = max(run[row.side]["policy_stderr"] for run in runs) / abs(row.true)
        time, peak = median(map(seconds, runs)), max(run["peak_gb"] for run in runs)
        checks = {"P2": shortfall(row, worst) <= allowed, "value": error <= allowed}
        checks["stderr"] = stderr <= allowed / 4
        if solver == "default":
            checks["time"] = max(map(seconds, runs)) <= paper * (0.5 if row is HEADLINE else 3)
            checks["memory"] = peak < (3 if row.changes.get("n_assets") == 100 else 1.5)
        percents = (f"{x:z.2%}" for x in (shortfall(row, worst), error, allowed))
        costs = f"{time:.0f}", f"{time / paper:.2f}", f"{peak:.2f}"
        met = session.verdict(f"{solver} {row.label}", **checks)
        lines.append([row.label, row.true, p2(worst[row.side]), *percents, *costs, met])
    return table(
        "experiment | true | P2 | shortfall | error of value | allowed | seconds | "
        "against paper | GB | met",
        lines,
    )


def default(session: Session) -> str:
    return _accuracy(session, "default", SMALL_ROWS + OTHER_ROWS, 1)


def accurate(session: Session) -> str:
    return _accuracy(session, "accurate", SMALL_ROWS, 0.5)


def preset_runs(session: Session) -> dict[str, list[Run]]:
    seeds = {"paper": [0], **dict.fromkeys(("fast", "default", "accurate"), session.seeds)}
    return {name: [session.row(HEADLINE, name, seed) for seed in seeds[name]] for name in seeds}


def presets(session: Session) -> str:
    lines, paper = [], session.paper_seconds()
    for solver, runs in preset_runs(session).items():
        worst, time = max(runs, key=lambda r: shortfall(HEADLINE, r)), median(map(seconds, runs))
        if solver == "fast":
            quick = max(map(seconds, runs)) <= paper / 10
            session.verdict("fast", P2=worst["upper"]["policy_value"] >= 11.31, time=quick)
        figures = f"{shortfall(HEADLINE, worst):.2%}", f"{time:.1f}", f"{time / paper:.2f}"
        lines.append([f"`{solver}`", p2(worst["upper"]), *figures, f"{worst['peak_gb']:.2f}"])
    return table("solver | P2 | shortfall | seconds | against paper | GB", lines)


def paper(session: Session) -> str:
    lines = []
    for row in [*SMALL_ROWS, OTHER_ROWS[1]]:
        printed = PRINTED.get(row.experiment, (None, None))
        scheme, network = (session.row(row, solver)[row.side] for solver in ("paper", "default"))
        for name, key, figure, allowed in zip(
            ("P1", "P2"), ("regression_value", "policy_value"), printed, (0.02, 0.005), strict=True
        ):
            if figure:
                session.verdict(
                    f"paper {row.label}", **{name: abs(scheme[key] / figure - 1) <= allowed}
                )
        figures = (f"{side['regression_value']:.3f} / {p2(side)}" for side in (scheme, network))
        lines.append([row.label, " / ".join(str(f) for f in printed if f), *figures, row.true])
    return table("experiment | printed | `solver=paper` | `solver=default` | true", lines)


def contracts(session: Session) -> str:
    lines = []
    for name, (upper, lower, allowed) in CONTRACTS.items():
        path = EXAMPLES / f"{name}.yaml"
        runs = [session.run(f"contract={path}", f"seed={seed}") for seed in session.seeds]
        contract = nnbsde.Contract.from_file(path)
        for side, true in (("upper", upper), ("lower", lower)):
            sides, error, delta_error, met = [run[side] for run in runs], "", "", ""
            if true is not None:
                keys = ("value", "policy_value")
                share = max(abs(s[key] - true) for s in sides for key in keys) / (upper - lower)
                checks, error = {"price": share <= allowed}, f"{share:.2%} of {allowed:.1%}"
                if len(contract.initial_state) == 1:
                    exact = nnbsde.finite_difference(contract, side).delta(
                        contract.initial_state[0]
                    )
                    gap = max(abs(s["delta"] - exact) for s in sides)
                    checks["delta"], delta_error = gap <= 0.02, f"{gap:.4f}"
                met = session.verdict(f"{name} {side}", **checks)
            figures = f"{sides[0]['value']:.4f}", p2(sides[0]), error, delta_error
            time = f"{median(map(seconds, sides)):.0f}"
            lines.append([f"`{name}`, {side}", true or "", *figures, time, met])
    return table("contract | true | value | P2 | error | delta's error | seconds | met", lines)


def scaling(session: Session) -> str:
    def cost(experiment: str, *more: str) -> float:
        # A fixed number of forward paths, so that like is compared with like.
        return seconds(session.run(f"experiment={experiment}", "solver.relative_stderr=0", *more))

    spread, many = HEADLINE.experiment, "long_short_spread"
    fixed, hundred = "problem.correlation=0.3", "problem.n_assets=100"
    pairs = {
        "paths, in both passes": (
            cost(spread),
            cost(spread, "solver.n_paths=40960", "solver.n_eval_paths=40960"),
        ),
        "steps": (cost(spread), cost(spread, "solver.n_steps=1280")),
        "assets, 10 to 100, independent": (cost(many), cost(many, hundred)),
        "assets, 10 to 100, correlation 0.3": (cost(many, fixed), cost(many, fixed, hundred)),
    }
    lines = [
        [name, f"{a:.0f}", f"{b:.0f}", f"{b / a:.1f}", session.verdict(name, time=b <= 10 * a)]
        for name, (a, b) in pairs.items()
    ]
    return table("ten times the | seconds before | after | ratio | at most linear", lines)


def processes(session: Session) -> str:
    one, two = (session.row(HEADLINE, "default", 0, "threads=1", f"processes={n}") for n in (1, 2))
    times = f"{seconds(one):.1f}", f"{seconds(two):.1f}", f"{seconds(one) / seconds(two):.2f}"
    line = [p2(one["upper"]), p2(two["upper"]), *times]
    return table("P2, one process | two | seconds, one | two | speed-up", [line])


def correlation(session: Session) -> str:
    run = session.run("experiment=geo_outperformer", "problem.n_assets=10")
    side = run["upper"]
    constant = f"{side['constant_control_value']:.4f} ± {side['constant_control_stderr']:.4f}"
    line = [f"{side['regression_value']:.4f}", p2(side), constant, f"{seconds(run):.0f}"]
    return table(
        "P1 | P2 | best constant control | seconds | GB", [[*line, f"{run['peak_gb']:.2f}"]]
    )


def preset_points(session: Session) -> dict[str, tuple[float, float, float]]:
    """Each preset's mean seconds, shortfall and standard error on the headline experiment."""
    return {
        name: (
            mean(map(seconds, runs)),
            mean(shortfall(HEADLINE, run) for run in runs),
            mean(run["upper"]["policy_stderr"] for run in runs) / HEADLINE.true,
        )
        for name, runs in preset_runs(session).items()
    }


SUITES: dict[str, Callable[[Session], str]] = {
    suite.__name__: suite
    for suite in (presets, default, paper, contracts, accurate, correlation, scaling, processes)
}
