"""Suites that set one time against another. Each returns one Markdown table."""

import sys
import tempfile
from pathlib import Path
from statistics import median

from cases import HEADLINE, MANY_ASSET_ROWS, SMALL_ROWS
from common import Benchmark, estimate, solving, table
from measure import EXAMPLES, NNBSDE, ROOT, checkout, cost_of, first_trade

FIRST_RELEASE = "fb3632a"
_ROUNDS = 5  # a shared machine's speed drifts, so the commands take turns and the median counts
_TORCH = 'python -c "import torch"'
_TRADE, _CHECK = "nnbsde contract=trade.yaml", "nnbsde check trade.yaml"
_COMMANDS = [
    _CHECK,
    "nnbsde grid trade.yaml",
    "nnbsde query trade --time 0.25 ACME=95",
    f"{_TRADE} solver=fast",
    _TRADE,
]


def commands(bench: Benchmark) -> str:
    """The README's commands from start to exit, today and in the first release."""
    with tempfile.TemporaryDirectory() as name:
        now, before = _command_seconds(Path(name))
    targets = {_CHECK: now[_TORCH] / 2, _TRADE: 0.75 * before[_TRADE]}
    lines = [[f"`{_TORCH}`", f"{now[_TORCH]:.1f}", "", "", ""]]
    for line in _COMMANDS:
        met = bench.verdict(line, time=now[line] <= targets[line]) if line in targets else ""
        times = f"{now[line]:.1f}", f"{before[line]:.1f}", f"{now[line] / before[line]:.2f}"
        lines.append([f"`{line}`", *times, met])
    return table(f"command | seconds | release {FIRST_RELEASE} | ratio | met", lines)


def _command_seconds(folder: Path) -> tuple[dict[str, float], dict[str, float]]:
    release = checkout(FIRST_RELEASE, folder)
    (folder / "trade.yaml").write_text(first_trade())
    times: dict[Path, dict[str, list[float]]] = {ROOT: {}, release: {}}

    def record(source: Path, line: str, command: list[str]) -> None:
        seconds = cost_of(command, folder, source).seconds
        times[source].setdefault(line, []).append(seconds)
        print(f"{seconds:5.1f} s  {line}  ({source.name})", flush=True)

    for source in times:  # compiles each checkout, and leaves the run that is queried
        first = ["contract=trade.yaml", "hydra.run.dir=trade", "overwrite=true"]
        cost_of([*NNBSDE, *first], folder, source)
    for _ in range(_ROUNDS):
        record(ROOT, _TORCH, [sys.executable, "-c", "import torch"])
        for line in _COMMANDS:
            for source in times:
                record(source, line, [*NNBSDE, *line.split()[1:]])
    now, before = ({k: median(v) for k, v in times[source].items()} for source in times)
    return now, before


def scaling(bench: Benchmark) -> str:
    def cost(experiment: str, *more: str) -> float:
        # A fixed number of forward paths, so that like is compared with like.
        return solving(bench.run(f"experiment={experiment}", "solver.relative_stderr=0", *more))

    spread, many = HEADLINE.experiment, "long_short_spread"
    fixed, hundred = "problem.correlation=0.3", "problem.n_assets=100"
    tenfold_paths = "solver.n_paths=40960", "solver.n_eval_paths=40960"
    ratios = {
        "paths, in both passes": cost(spread, *tenfold_paths) / cost(spread),
        "steps": cost(spread, "solver.n_steps=1280") / cost(spread),
        "assets, 10 to 100, independent": cost(many, hundred) / cost(many),
        "assets, 10 to 100, correlation 0.3": cost(many, fixed, hundred) / cost(many, fixed),
    }
    lines = [[name, f"{x:.1f}", bench.verdict(name, time=x <= 10)] for name, x in ratios.items()]
    return table("ten times the | multiplies the solving time by | at most linear", lines)


def processes(bench: Benchmark) -> str:
    lines = []
    for n_paths, target in ((4096, None), (40960, 1.5)):
        sizes = f"solver.n_paths={n_paths}", "threads=1"
        pairs = [
            [bench.row(HEADLINE, "default", seed, *sizes, f"processes={n}") for n in (1, 2)]
            for seed in bench.seeds
        ]
        in_solving = median(solving(one) / solving(two) for one, two in pairs)
        in_all = median(one["cost"].seconds / two["cost"].seconds for one, two in pairs)
        met = bench.verdict("two processes", speed_up=in_solving >= target) if target else ""
        values = (estimate(run["upper"]) for run in pairs[0])
        lines.append([f"{n_paths:,}", *values, f"{in_solving:.2f}", f"{in_all:.2f}", met])
    return table(
        "training paths | policy value, one process | two | speed-up of solving | "
        "of the whole command | met",
        lines,
    )


def bracket_time(bench: Benchmark) -> str:
    rows = (*SMALL_ROWS[:2], SMALL_ROWS[4], SMALL_ROWS[6], MANY_ASSET_ROWS[0])
    runs = {row.label: bench.row(row, "default") for row in rows}
    for file, side in (
        (EXAMPLES / "american_put.yaml", "upper"),
        (EXAMPLES / "american_put.yaml", "lower"),
        (EXAMPLES / "up_and_out_call.yaml", "upper"),
        (ROOT / "benchmarks" / "daily_barrier.yaml", "upper"),
    ):
        runs[f"`{file.name}`, {side}"] = bench.run(f"contract={file}", f"side={side}")
    lines = []
    for label, run in runs.items():
        added = run["seconds"]["bracket"] / solving(run)
        lines.append([label, f"{added:.2f}", bench.verdict(label, time=added <= 0.5)])
    return table("problem | time added | met", lines)
