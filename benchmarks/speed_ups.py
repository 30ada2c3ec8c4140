"""The main jobs today, against the last release that had no kernels. Each suite returns a table."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from common import Benchmark, Run, solving, table
from large_book import write_book
from measure import EXAMPLES, NNBSDE, ROOT, checkout, cost_of, first_trade

RELEASE = "225ab45"
_MORE_GB = 0.2


class Job(NamedTuple):
    label: str
    arguments: str
    target: float  # times faster
    seconds: Callable[[Run], float] = lambda run: run["cost"].cpu_seconds


def speed_ups(bench: Benchmark) -> str:
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("trade.yaml").write_text(first_trade())
        files = "worst_of_autocallable.yaml", "phoenix.yaml", "hedged_worst_of.yaml"
        jobs = [
            Job("the README's first trade, by the clock", "contract=trade.yaml", 2, _by_the_clock),
            *(Job(f"`{file}`", f"contract={EXAMPLES / file}", 4) for file in files),
            Job(
                "`outperformer_spread`, its two passes",
                "experiment=outperformer_spread",
                3,
                solving,
            ),
            Job("`max_call` on 30 assets", "experiment=max_call problem.n_assets=30", 2),
            Job("`consumption`", "experiment=consumption", 2),
        ]
        return _compared(bench, jobs, folder)


def book_speed_up(bench: Benchmark) -> str:
    with tempfile.TemporaryDirectory() as name:
        job = Job("1,000 options on 50 names", f"contract={write_book(Path(name))}", 5)
        return _compared(bench, [job], Path(name))


def _by_the_clock(run: Run) -> float:
    return run["cost"].seconds


def _compared(bench: Benchmark, jobs: list[Job], folder: Path) -> str:
    sources, lines = (ROOT, checkout(RELEASE, folder)), []
    for source in sources:  # compiles each checkout
        _run("experiment=call_spread solver=fast", folder, source)
    for job in jobs:
        now, before = (_run(job.arguments, folder, source) for source in sources)
        ratio = job.seconds(before) / job.seconds(now)
        memory = now["cost"].peak_gb - before["cost"].peak_gb
        met = bench.verdict(job.label, time=ratio >= job.target, memory=memory <= _MORE_GB)
        times = f"{job.seconds(now):.1f}", f"{job.seconds(before):.1f}", f"{ratio:.1f}"
        lines.append([job.label, *times, f"{memory:+.2f}", _widths(now), _widths(before), met])
        print(*lines[-1], flush=True)
    header = f"job | seconds | in {RELEASE} | times faster | more GB | brackets' widths"
    return table(f"{header} | in {RELEASE} | met", lines)


def _run(arguments: str, folder: Path, source: Path) -> Run:
    command = [*NNBSDE, *arguments.split(), "hydra.run.dir=run", "overwrite=true"]
    cost = cost_of(command, folder, source)
    return json.loads((folder / "run" / "result.json").read_text()) | {"cost": cost}


def _widths(run: Run) -> str:
    brackets = (run[side]["bracket"] for side in ("lower", "upper") if side in run)
    return ", ".join(f"{high - low:.3g}" for low, high in brackets)
