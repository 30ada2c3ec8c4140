"""Tables of outcomes, and files that run a failure again."""

import math
import pprint
import shlex
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean, median, stdev

import yaml
from common import table

from proving_ground.case import Case
from proving_ground.trial import Outcome

# Smaller errors and widths are all as good as each other, and larger ones as bad.
_LEAST, _MOST = 1e-4, 1.0


def summary(outcomes: Sequence[Outcome]) -> str:
    header = "family | problems | median error | worst error | silent misses | warned misses"
    header += " | refusals | no bracket | warn | median width | CPU seconds"
    rows = []
    for family, some in by_family(outcomes):
        solved = [each for each in some if not each.refusal]
        errors = [each.error for each in solved] or [math.nan]
        widths = [each.width for each in solved if each.width is not None]
        misses = [sum(e.misses and e.warns == warns for e in solved) for warns in (False, True)]
        row = [family, len(some), f"{median(errors):.2%}", f"{max(errors):,.1%}", *misses]
        row += [len(some) - len(solved), len(solved) - len(widths), sum(e.warns for e in solved)]
        row += [f"{median(widths or [math.nan]):.2%}", f"{sum(e.seconds for e in some):.0f}"]
        rows.append(row)
    return table(header, rows)


def comparison(outcomes: Sequence[Outcome], earlier: Sequence[Outcome]) -> str:
    """Geometric means of the ratios on the same problems, each with its standard error."""
    before = {each[:2]: each for each in earlier}
    rows = []
    for family, some in by_family([each for each in outcomes if each[:2] in before]):
        pairs = [(each, before[each[:2]]) for each in some]
        ratios = [
            _mean_ratio(
                [_bounded(getattr(new, key)) / _bounded(getattr(old, key)) for new, old in pairs]
            )
            for key in ("error", "width")
        ]
        ratios.append(_mean_ratio([new.seconds / old.seconds for new, old in pairs]))
        counts = (
            "{1} to {0}".format(
                *(sum(bool(getattr(e, key)) for e in run) for run in zip(*pairs, strict=True))
            )
            for key in ("misses", "refusal")
        )
        rows.append([family, len(pairs), *ratios, *counts])
    return table("family | problems | error | width | time | misses | refusals", rows)


def failure_file(outcome: Outcome, case: Case, solver: str, seed: int, folder: Path) -> Path:
    """A contract file, or else a Python script. Its first lines say how to run it."""
    key = {"nnbsde.Contract": "contract", "nnbsde.Portfolio": "portfolio"}.get(case.maker)
    path = folder / f"{outcome.family}_{outcome.number}.{'yaml' if key else 'py'}"
    if key:
        command = f"nnbsde {shlex.quote(f'{key}={path}')} side={case.side} solver={solver}"
        command += f" seed={seed} threads=1"
        body = yaml.safe_dump(case.arguments, sort_keys=False, default_flow_style=None)
    else:
        module, name = case.maker.rsplit(".", 1)
        command = f"OMP_NUM_THREADS=1 PYTHONPATH=benchmarks python {shlex.quote(str(path))}"
        arguments = pprint.pformat(case.arguments, compact=True, sort_dicts=False)
        body = (
            f"import nnbsde\nfrom {module} import {name}\n\nTRUE = {case.truth.value}\n"
            f"problem = {name}(**{arguments})\n\nif __name__ == '__main__':\n"
            f"    print(nnbsde.solve(problem, solver={solver!r}, seed={seed}), 'against', TRUE)\n"
        )
    about = textwrap.wrap(f"The true value is {case.truth.value:.7g}; {outcome.failure}", 96)
    path.write_text("".join(f"# {line}\n" for line in [*about, command]) + body, encoding="utf-8")
    return path


def by_family(outcomes: Sequence[Outcome]) -> Iterator[tuple[str, Sequence[Outcome]]]:
    for family in dict.fromkeys(each.family for each in outcomes):
        yield family, [each for each in outcomes if each.family == family]
    yield "all", outcomes


def _bounded(share: float | None) -> float:
    """A refusal, or a missing bracket, counts as the worst."""
    return _MOST if share is None else min(max(share, _LEAST), _MOST)


def _mean_ratio(ratios: Sequence[float]) -> str:
    logs = [math.log(ratio) for ratio in ratios]
    mean, spread = math.exp(fmean(logs)), stdev(logs) if len(logs) > 1 else math.nan
    return f"{mean:.2f} ± {mean * spread / len(logs) ** 0.5:.2f}"
