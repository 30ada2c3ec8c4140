"""One result from those of a problem's groups."""

import math
from collections.abc import Sequence

from nnbsde.evaluation.remedy import PART_NAMES
from nnbsde.evaluation.result import Result
from nnbsde.problem.plan import Plan
from nnbsde.problem.structure import Split, structure_of

_GROUPS_QUOTED = 3  # a book on fifty names must not bury its price under fifty warnings


def summed_result(plan: Plan, split: Split, results: Sequence[Result]) -> Result:
    """The groups were priced on independent paths, so their variances add."""

    def total(field: str) -> float:
        return math.fsum(getattr(result, field) for result in results)

    control = plan.problem.controls.project(split.idle_control[None].clone())[0]
    for group, result in zip(split.groups, results, strict=True):
        control[group.controls] = control.new_tensor(result.constant_control)
    brackets = [result.bracket for result in results if result.bracket]
    parts = [result.bracket_parts for result in results if result.bracket_parts]
    has_bracket = len(brackets) == len(results)
    weakest = min(results, key=lambda result: (bool(result.bracket), result.policy_is_bound))
    # The widest come first, since they say most about the whole.
    ranked = sorted(zip(split.groups, results, strict=True), key=lambda pair: -_width(pair[1]))
    notes, warnings = (
        _quoted(field, [(group.label, getattr(result, field)) for group, result in ranked])
        for field in ("notes", "warnings")
    )
    how = f"The contract is a sum over {len(results)} groups of assets, and each was solved alone."
    return Result(
        side=plan.side,
        value=total("value"),
        regression_value=total("regression_value"),
        policy_value=total("policy_value"),
        policy_stderr=math.hypot(*(result.policy_stderr for result in results)),
        policy_is_bound=all(result.policy_is_bound for result in results),
        n_eval_paths=min(result.n_eval_paths for result in results),
        constant_control=control.tolist(),
        constant_control_value=total("constant_control_value"),
        constant_control_stderr=math.hypot(*(each.constant_control_stderr for each in results)),
        warnings=[*structure_of(plan.problem).doubts(), *plan.remarks.warnings, *warnings],
        seconds={key: sum(each.seconds[key] for each in results) for key in results[0].seconds},
        notes=[*plan.remarks.notes, how, *notes],
        bracket=[math.fsum(ends) for ends in zip(*brackets, strict=True)] if has_bracket else None,
        bracket_parts={name: sum(each[name] for each in parts) for name in PART_NAMES}
        if has_bracket
        else None,
        bracket_note=weakest.bracket_note,
    )


def _width(result: Result) -> float:
    return result.bracket[1] - result.bracket[0] if result.bracket else math.inf


def _quoted(kind: str, remarks: list[tuple[str, list[str]]]) -> list[str]:
    """The first few groups' remarks under their labels, and the labels of the others."""
    remarks = [(label, texts) for label, texts in remarks if texts]
    lines = [
        f"{label} alone: {text}" for label, texts in remarks[:_GROUPS_QUOTED] for text in texts
    ]
    if others := [label for label, _ in remarks[_GROUPS_QUOTED:]]:
        lines.append(f"Groups with narrower brackets have {kind} too: {'; '.join(others)}.")
    return lines
