"""One result from those of a problem's groups."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nnbsde.diagnostics import Diagnostic, Doubt, NoBracket, Note, Standing, among
from nnbsde.evaluation.remedy import PART_NAMES
from nnbsde.evaluation.result import Result, total_seconds
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import Split

_GROUPS_QUOTED = 3  # a book on fifty names must not bury its price under fifty warnings


def scaled_result(result: Result, factor: float) -> Result:
    """Of so many units. It has no text, and keeps its side."""
    signed = ("value", "regression_value", "policy_value", "constant_control_value")
    figures = {name: (own := getattr(result, name)) and factor * own for name in signed}
    parts = result.bracket_parts
    return replace(
        result,
        **figures,
        policy_stderr=abs(factor) * result.policy_stderr,
        constant_control_stderr=abs(factor) * result.constant_control_stderr,
        bracket=result.bracket and sorted(factor * end for end in result.bracket),
        bracket_parts=parts and {name: abs(factor) * part for name, part in parts.items()},
    )


def summed_result(plan: Plan, split: Split, results: Sequence[Result]) -> Result:
    """The groups were priced on independent paths, so their variances add."""

    def total(field: str) -> float:
        return math.fsum(getattr(result, field) for result in results)

    control = plan.problem.controls.project(split.idle_control[None].clone())[0]
    trades = []
    for group, result in zip(split.groups, results, strict=True):
        if group.quantity is None:
            control[group.controls] = control.new_tensor(result.constant_control)
        else:
            shares = {"share": result.value, "share_stderr": result.policy_stderr}
            trades.append({"id": group.label, "quantity": group.quantity, "netted": False} | shares)
    brackets = [result.bracket for result in results if result.bracket]
    parts = [result.bracket_parts for result in results if result.bracket_parts]
    has_bracket = len(brackets) == len(results)
    constants = [each.constant_control_value for each in results]
    return Result(
        side=plan.side,
        value=total("value"),
        regression_value=total("regression_value"),
        policy_value=total("policy_value"),
        policy_stderr=math.hypot(*(result.policy_stderr for result in results)),
        policy_is_bound=all(result.policy_is_bound for result in results),
        n_eval_paths=min(result.n_eval_paths for result in results),
        constant_control=control.tolist(),
        constant_control_value=None if None in constants else total("constant_control_value"),
        constant_control_stderr=math.hypot(*(each.constant_control_stderr for each in results)),
        warnings=[],
        trades=trades or None,
        seconds=total_seconds(results),
        bracket=[math.fsum(ends) for ends in zip(*brackets, strict=True)] if has_bracket else None,
        bracket_parts={name: sum(each[name] for each in parts) for name in PART_NAMES}
        if has_bracket
        else None,
    )


def _width(result: Result) -> float:
    return result.bracket[1] - result.bracket[0] if result.bracket else math.inf


def grouped_diagnostics(
    split: Split, results: Sequence[Result], found: Sequence[Sequence[Diagnostic]]
) -> list[Diagnostic]:
    """The weakest group's bracket speaks for the whole, and the widest few groups are quoted."""
    numbers = sorted(range(len(results)), key=lambda i: -_width(results[i]))
    number = min(numbers, key=lambda i: (bool(results[i].bracket), results[i].policy_is_bound))
    weakest = found[number]
    whole = [*among(weakest, Standing), *among(weakest, NoBracket), Note.GROUPS(count=len(results))]
    for family in (Doubt, Note):
        remarks = [
            (split.groups[i].label, own) for i in numbers if (own := among(found[i], family))
        ]
        whole += [replace(d, group=label) for label, own in remarks[:_GROUPS_QUOTED] for d in own]
        if others := [label for label, _ in remarks[_GROUPS_QUOTED:]]:
            whole.append(family.OTHER_GROUPS(labels="; ".join(others)))
    return whole
