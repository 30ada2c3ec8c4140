"""Suites that hold brackets against true values. Each returns Markdown."""

import logging
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from decimal import Decimal
from typing import Any, NamedTuple

import torch
from common import Benchmark, table
from known_values import AWKWARD, NO_SINGLE_INDEX, OTHERS, PAPER, Known

import nnbsde

STARVED = {"n_steps": 6, "n_paths": 256, "width": 3}


class Case(NamedTuple):
    known: Known
    side: str
    options: dict[str, Any]

    @property
    def true(self) -> float:
        return float(self.known.sides[self.side])

    @property
    def label(self) -> str:
        return f"{self.known.label}, {self.side}"


class Outcome(NamedTuple):
    case: Case
    result: nnbsde.Result | None  # None if the solver refused, or gave no bracket

    @property
    def width(self) -> float:
        low, high = self.result.bracket
        return (high - low) / abs(self.case.true)

    @property
    def misses(self) -> bool:
        if self.result is None:
            return False
        doubt = 2 * 10.0 ** Decimal(self.case.known.sides[self.case.side]).as_tuple().exponent
        return (
            not self.result.bracket[0] - doubt <= self.case.true <= self.result.bracket[1] + doubt
        )


def solved(case: Case) -> Outcome:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    logging.disable()
    try:
        result = nnbsde.solve(case.known.problem(), side=case.side, **case.options).result
    except nnbsde.NumericalError as error:
        print(case.label, case.options, error, flush=True)
        return Outcome(case, None)
    outcome = Outcome(case, result if result.bracket else None)
    figures = case.true, result.value, result.policy_value, result.bracket or result.bracket_note
    print(case.label, case.options, *figures, "MISS" * outcome.misses, flush=True)
    return outcome


def _all_solved(cases: list[Case]) -> list[Outcome]:
    """Two at a time, since nothing here is timed."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(solved, cases))


def _cases(problems: list[Known], **options: Any) -> list[Case]:
    return [Case(known, side, options) for known in problems for side in known.sides]


def _count(bench: Benchmark, name: str, outcomes: list[Outcome]) -> str:
    missed = [outcome.case.label for outcome in outcomes if outcome.misses]
    bench.verdict(name, coverage=not missed)
    count = f"**{len(missed)} of {len(outcomes)}** runs missed the true value"
    count += f" ({'; '.join(missed)})" if missed else ""
    silent = [outcome.case.label for outcome in outcomes if outcome.result is None]
    return count + (
        f". These gave no bracket, and said so: {'; '.join(silent)}." if silent else "."
    )


def _rows(bench: Benchmark, outcomes: list[Outcome], has_targets: bool) -> str:
    """One row for each side of each problem, from its widest run."""
    lines = []
    for label in dict.fromkeys(outcome.case.label for outcome in outcomes):
        runs = [each for each in outcomes if each.case.label == label and each.result]
        if not runs:
            continue
        case, result = widest = max(runs, key=lambda outcome: outcome.width)
        bracket = "[{:.5g}, {:.5g}]".format(*result.bracket)
        line = [label, case.known.sides[case.side], f"{result.value:.5g}", bracket]
        line += [f"{widest.width:.2%}", "yes" if result.warnings else ""]
        if has_targets and (allowed := case.known.widest):
            line += [f"{allowed:.1%}", bench.verdict(label, width=widest.width <= allowed)]
        lines.append(line + [""] * (6 + 2 * has_targets - len(line)))
    header = "problem | true | value | bracket | width | warns" + " | allowed | met" * has_targets
    return table(header, lines)


def brackets(bench: Benchmark) -> str:
    cases = [case for seed in bench.seeds for case in _cases(PAPER, seed=seed)]
    outcomes = _all_solved(cases + _cases(OTHERS) + _cases(AWKWARD))
    return f"{_count(bench, 'brackets', outcomes)}\n\n{_rows(bench, outcomes, True)}"


def starved_brackets(bench: Benchmark) -> str:
    outcomes = _all_solved(_cases([*AWKWARD, *NO_SINGLE_INDEX, *OTHERS, *PAPER], **STARVED))
    widths = sorted(outcome.width for outcome in outcomes if outcome.result)
    count = _count(bench, "starved_brackets", outcomes)
    return f"{count} The median width was {widths[len(widths) // 2]:.0%} of the value."


def q_network_brackets(bench: Benchmark) -> str:
    names = (
        "call_spread",
        "digital",
        "linear_quadratic",
        "american_put.yaml",
        "up_and_out_call.yaml",
    )
    problems = [known for known in PAPER + OTHERS if known.name in names]
    outcomes = _all_solved(_cases(problems + AWKWARD[1:3], solver="q_network"))
    return f"{_count(bench, 'q_network_brackets', outcomes)}\n\n{_rows(bench, outcomes, False)}"


def tolerance(bench: Benchmark) -> str:
    cases = [Case(known, "upper", {"tolerance": 0.001}) for known in PAPER[:2]]
    lines = []
    for outcome in _all_solved(cases):
        (case, result), width = outcome, outcome.width
        met = bench.verdict(case.label, width=not result.warnings, coverage=not outcome.misses)
        bracket = "[{:.4f}, {:.4f}]".format(*result.bracket)
        lines.append([case.label, case.true, bracket, f"{width:.3%}", met])
    return table("problem | true | bracket | width | met", lines)
