"""Measures every figure of docs/results.md at one commit, and rewrites its tables.

Run it while the machine does nothing else. If it is interrupted, run it again.
"""

import os
import platform
import re
import runpy
import subprocess
import sys
import tempfile
from functools import partial
from itertools import groupby
from pathlib import Path
from statistics import median

import brackets
import torch
import yaml
from cases import HEADLINE, PRINTED, SMALL_ROWS, STRUCTURED
from classics import ten_inventories, timed
from common import Benchmark, estimate, table
from kept import Kept
from known_values import OTHERS, Known
from measure import EXAMPLES, ROOT, measure
from peers.suite import points, time_against_error
from portfolios import worst_of_notes
from proving_ground.families import FAMILIES, draws
from proving_ground.report import by_family
from proving_ground.run import one_draw
from proving_ground.trial import LARGE_ERROR
from term_sheets import TRADES

from nnbsde.plots.canvas import png

_MEASURED = "nnbsde", "conf", "examples", "benchmarks"
_DRAWS = {"default": 50, "fast": 75}
_SEEDS = range(3)  # of the peers; all else has seed 0


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments, "--", *_MEASURED], cwd=ROOT, text=True)


def _processor() -> str:
    listed = Path("/proc/cpuinfo")
    named = listed.exists() and re.search(r"model name\s*: (.*)", listed.read_text())
    return named[1] if named else platform.processor()


def setting(kept: Kept) -> str:
    return (
        f"Commit {kept.folder.name}, on {os.cpu_count()} cores of an {_processor()}, with Python "
        f"{platform.python_version()} and torch {torch.__version__}."
    )


def proving_ground(kept: Kept) -> str:
    """The seed follows from the commit, so no change to the solver can have seen its problems."""
    seed, rows, totals = int(kept.folder.name, 16) % 10**5, {}, []
    for solver, n in _DRAWS.items():
        one = partial(one_draw, seed, solver, kept.folder, False, False)
        found = kept.on_all_cores(solver, one, draws(n, list(FAMILIES)))
        outcomes = [outcome for outcome, _ in found]
        for family, some in by_family(outcomes):
            solved = [each for each in some if not each.refusal]
            errors = [each.error for each in solved]
            widths = [each.width for each in solved if each.width is not None]
            cells = f"{median(errors):.2%} ({max(errors):,.1%})" if errors else "refused"
            row = rows.setdefault(family, [f"`{family}`" if family in FAMILIES else family])
            row += [cells, f"{median(widths):.2%}" if widths else "none"]
        far = [each for each in solved if each.error > LARGE_ERROR]
        misses = [each for each in solved if each.misses]
        silent = (f"{len(own)} ({sum(not each.warns for each in own)})" for own in (misses, far))
        totals.append([f"`{solver}`", n, *silent, sum(e.warns for e in solved), n - len(solved)])
    counts = "preset | problems | misses (silent) | over 2% off (silent) | warn | refused"
    sizes = " | ".join(f"`{solver}`: error (worst) | bracket" for solver in _DRAWS)
    tables = table(counts, totals), table(f"family | {sizes}", rows.values())
    return "\n\n".join([f"Seed {seed}.", *tables])


def paper(kept: Kept) -> str:
    rows = []
    for row in (each for each in SMALL_ROWS if each.experiment in PRINTED):
        named = f"experiment={row.experiment}"
        scheme, default = (_run(kept, named, f"solver={s}")["upper"] for s in ("paper", "default"))
        printed = " / ".join(str(each) for each in PRINTED[row.experiment] if each)
        repeated = f"{scheme['regression_value']:.2f} / {estimate(scheme)}"
        rows.append([row.label, row.true, printed, repeated, estimate(default)])
    return table("experiment | true | printed | `solver=paper` | `solver=default`", rows)


def presets(kept: Kept) -> str:
    rows = []
    for solver in ("paper", "fast", "default", "accurate", "q_network"):
        run = _run(kept, f"experiment={HEADLINE.experiment}", f"solver={solver}")
        short = f"{1 - run['upper']['policy_value'] / HEADLINE.true:.2%}"
        rows.append([f"`{solver}`", estimate(run["upper"]), short, *_costs(run)])
    return table("preset | policy value | short by | seconds | GB", rows)


def published(kept: Kept) -> str:
    def known(name: str, **changes: object) -> Known:
        return next(each for each in OTHERS if (each.name, each.changes) == (name, changes))

    def example(name: str) -> Known:
        return Known(f"{name}.yaml", *map(str, STRUCTURED[name]))

    convertible = TRADES["a callable reverse convertible on two"]
    problems = {
        "Pooley, Forsyth and Vetzal's butterfly": known("butterfly.yaml"),
        "Wilmott's cliquet": example("cliquet"),
        "Becker, Cheridito and Jentzen's callable note": Known(
            "callable", str(convertible.ask), terms=convertible.terms
        ),
        "geometric spread on 5, arXiv 2407.13213": known("geo_call_spread", n_assets=5),
        "Han, Jentzen and E's control in 100 dimensions": known("lqg", strength=1),
        "Merton's consumption": known("consumption"),
        "Almgren and Chriss's liquidation": known("liquidation"),
        "American put": known("american_put.yaml"),
        "up-and-out call": known("up_and_out_call.yaml"),
        "Phoenix": example("phoenix"),
    }
    cases = [
        (name, brackets.Case(own, side, {})) for name, own in problems.items() for side in own.sides
    ]
    found = kept.on_all_cores("published", brackets.solved, [case for _, case in cases])
    rows = []
    for (name, _), (case, result) in zip(cases, found, strict=True):
        name += f", {'ask' if case.side == 'upper' else 'bid'}" * (len(case.known.sides) > 1)
        rows.append([name, case.known.sides[case.side], *_figures(vars(result))])
    return table("problem | true | value | bracket", rows)


def classics(kept: Kept) -> str:
    def solved(problem: type) -> tuple[dict, float]:
        solution, seconds = timed(problem())
        return vars(solution.result), seconds

    rows = []
    for problem, true in runpy.run_path(str(EXAMPLES / "classic_problems.py"))["KNOWN"].items():
        result, seconds = kept(problem.__name__, partial(solved, problem))
        rows.append([f"`{problem.__name__}`", true, *_figures(result), f"{seconds:.0f}"])
    return table("problem | true | value | bracket | seconds", rows)


def peers(kept: Kept) -> str:
    found = kept("peers", partial(points, _SEEDS))
    (ROOT / "docs" / "error_against_time.png").write_bytes(png(time_against_error(found)))
    rows = []
    for (problem, method), own in groupby(found, lambda point: point[:2]):
        runs = "; ".join(f"{point.error:.3%} in {point.seconds:.2g} s" for point in own)
        rows.append([problem.partition(",")[0], method, runs])
    return table("problem | method | error and time, at growing sizes", rows)


def scale(kept: Kept) -> str:
    experiments = {
        "`long_short_spread`, 10 assets": (12.135, "long_short_spread"),
        "`long_short_spread`, 100 assets": (13.864, "long_short_spread", "n_assets=100"),
        "`worst_of_digital`, 10 assets": (77.667, "worst_of_digital", "n_assets=10", "strike=75"),
        "`max_call`, 30 assets": (62.792, "max_call", "n_assets=30"),
    }
    rows = []
    for label, (true, name, *changes) in experiments.items():
        run = _run(kept, f"experiment={name}", *(f"problem.{each}" for each in changes))
        rows.append([label, true, *_figures(run["upper"]), *_costs(run)])
    return table("ask | true | value | bracket | seconds | GB", rows)


def notes(kept: Kept) -> str:
    def solved(n_trades: int) -> dict:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "notes.yaml").write_text(yaml.dump(worst_of_notes(n_trades)))
            return measure(f"portfolio={path}")

    run = kept("100 notes", partial(solved, 100))
    rows = [
        [name, *_figures(own := run[side]), f"{own['standalone_value']:.6g}"]
        for name, side in (("bid", "lower"), ("ask", "upper"))
    ]
    costs = "The command takes {} s, and {} GB for each side.".format(*_costs(run))
    return f"{table('side | netted | bracket | trade by trade', rows)}\n\n{costs}"


def market_making(kept: Kept) -> str:
    return kept("ten inventories", partial(ten_inventories, Benchmark([0])))


def _run(kept: Kept, *overrides: str) -> dict:
    return kept(" ".join(overrides), partial(measure, *overrides))


def _figures(result: dict) -> tuple[str, str]:
    """The value with the policy value's standard error, and the bracket."""
    digits = max(5, len(f"{abs(result['value']):.0f}"))
    value, low, high = (f"{each:.{digits}g}" for each in (result["value"], *result["bracket"]))
    stderr, warns = float(f"{result['policy_stderr']:.1g}"), ", warns" * bool(result["warnings"])
    return f"{value} ± {stderr:g}", f"{low} to {high}{warns}"


def _costs(run: dict) -> tuple[str, str]:
    return f"{run['cost'].seconds:.0f}", f"{run['cost'].peak_gb:.1f}"


SECTIONS = setting, classics, proving_ground, paper, presets, published, peers, scale, notes
SECTIONS += (market_making,)


def main() -> None:
    if changed := _git("status", "--porcelain"):
        sys.exit(f"commit these first, so that the figures are of one commit:\n{changed}")
    kept = Kept(ROOT / "outputs" / "results" / _git("log", "-1", "--format=%h").strip())
    kept.folder.mkdir(parents=True, exist_ok=True)
    tables = {section.__name__: section(kept) for section in SECTIONS}
    page = ROOT / "docs" / "results.md"
    block = re.compile(r"(<!-- (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
    text = block.sub(lambda m: f"{m[1]}\n{tables[m[2]]}\n\n{m[3]}", page.read_text("utf-8"))
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
