"""The main jobs today, against the last release without kernels. Each suite returns a table."""

import json
import math
import tempfile
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from cases import CONTRACTS, STRUCTURED
from common import Benchmark, Run, solving, table
from large_book import true_value, write_book
from measure import EXAMPLES, NNBSDE, ROOT, checkout, cost_of, first_trade

from nnbsde.experiments.reference_values import TRUE_VALUES
from nnbsde.simulation.estimate import STANDARD_ERRORS

RELEASE = "225ab45"
_MORE_GB = 0.2
_SIDES = "upper", "lower"
_WORST_OF = f"contract={EXAMPLES / 'worst_of_autocallable.yaml'}"
_SPREAD, _CONSUMPTION = "experiment=outperformer_spread", "experiment=consumption"
_MAX_CALL = "experiment=max_call problem.n_assets=30"


class Job(NamedTuple):
    label: str
    arguments: str
    target: float  # times faster
    true: Sequence[float] = ()  # the ask, and any bid
    seconds: Callable[[Run], float] = lambda run: run["cost"].cpu_seconds
    today: str = ""  # further arguments, which the release is not given


def speed_ups(bench: Benchmark) -> str:
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("trade.yaml").write_text(first_trade())
        trade, phoenix = "contract=trade.yaml", f"contract={EXAMPLES / 'phoenix.yaml'}"
        spread, merton = ([TRUE_VALUES[n]["upper"]] for n in ("outperformer_spread", "consumption"))
        jobs = [
            Job(
                "the README's call spread, by the clock",
                trade,
                2,
                CONTRACTS["call_spread"][:2],
                _by_the_clock,
            ),
            Job("`worst_of_autocallable.yaml`", _WORST_OF, 4),
            Job("`phoenix.yaml`", phoenix, 4, STRUCTURED["phoenix"]),
            Job("`outperformer_spread`, its two passes", _SPREAD, 3, spread, solving),
            Job("`max_call` on 30 assets", _MAX_CALL, 2),
            Job("`consumption`", _CONSUMPTION, 2, merton),
        ]
        return _compared(bench, jobs, folder, bench.seeds)


def hedged_speed_up(bench: Benchmark) -> str:
    job = Job("`hedged_worst_of.yaml`", f"contract={EXAMPLES / 'hedged_worst_of.yaml'}", 4)
    with tempfile.TemporaryDirectory() as name:
        return _compared(bench, [job], Path(name), [0])


def book_speed_up(bench: Benchmark) -> str:
    with tempfile.TemporaryDirectory() as name:
        book, true = f"contract={write_book(Path(name))}", list(map(true_value, _SIDES))
        job = Job("1,000 options on 50 names", book, 5, true)
        rough = job._replace(label="the same, today with `solver=fast`", today="solver=fast")
        return _compared(bench, [job, rough], Path(name), [0])


def second_core(bench: Benchmark) -> str:
    jobs = {
        "`worst_of_autocallable.yaml`, ask": f"{_WORST_OF} side=upper",
        "`max_call` on 30 assets": _MAX_CALL,
        "`outperformer_spread`": _SPREAD,
        "`consumption`": _CONSUMPTION,
    }
    lines = []
    for label, arguments in jobs.items():
        one, two = (bench.run(*arguments.split(), f"threads={n}")["cost"] for n in (1, 2))
        ratios = one.seconds / two.seconds, two.cpu_seconds / two.seconds
        lines.append([label, *(f"{ratio:.1f}" for ratio in ratios)])
    return table("one side | times faster with a second thread | cores in use", lines)


def _by_the_clock(run: Run) -> float:
    return run["cost"].seconds


def _compared(bench: Benchmark, jobs: list[Job], folder: Path, seeds: Sequence[int]) -> str:
    release, lines = checkout(RELEASE, folder), []

    @cache
    def run(arguments: str, source: Path, seed: int) -> Run:
        command = [
            *NNBSDE,
            *arguments.split(),
            f"seed={seed}",
            "hydra.run.dir=run",
            "overwrite=true",
        ]
        cost = cost_of(command, folder, source)
        return json.loads((folder / "run" / "result.json").read_text()) | {"cost": cost}

    for source in ROOT, release:  # compiles each checkout
        run("experiment=call_spread solver=fast", source, 0)
    for job in jobs:
        both = (f"{job.arguments} {job.today}", ROOT), (job.arguments, release)
        turns = [[run(*each, seed) for each in both] for seed in seeds]
        lines.append(_line(bench, job, *zip(*turns, strict=True)))
        print(*lines[-1], flush=True)
    return table("job | seconds | times faster | more GB | bracket's width | error | met", lines)


def _line(bench: Benchmark, job: Job, now: Sequence[Run], before: Sequence[Run]) -> list[str]:
    seconds, widths, errors = (
        [fmean(map(figure, runs)) for runs in (now, before)]
        for figure in (job.seconds, _width, partial(_error, job.true))
    )
    ratio = seconds[1] / seconds[0]
    memory = max(run["cost"].peak_gb for run in now) - max(run["cost"].peak_gb for run in before)
    stderr = math.hypot(*(runs[0]["upper"]["policy_stderr"] for runs in (now, before)))
    met = bench.verdict(
        job.label,
        time=ratio >= job.target,
        memory=memory <= _MORE_GB,
        width=widths[0] <= widths[1],
        error=not job.true or errors[0] <= errors[1] + STANDARD_ERRORS * stderr,
    )
    cells = "{:.1f} / {:.1f}".format(*seconds), f"{ratio:.1f}", f"{memory:+.2f}"
    error = "{:.2g} / {:.2g}".format(*errors) if job.true else ""
    return [job.label, *cells, "{:.3g} / {:.3g}".format(*widths), error, met]


def _width(run: Run) -> float:
    return fmean(
        run[side]["bracket"][1] - run[side]["bracket"][0] for side in _SIDES if side in run
    )


def _error(true: Sequence[float], run: Run) -> float:
    sides = zip(_SIDES, true, strict=False)
    return fmean([abs(run[side]["value"] - value) for side, value in sides] or [math.nan])
