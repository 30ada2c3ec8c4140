"""A solved job as tensors and plain values, for whoever has its problem."""

from dataclasses import asdict
from typing import Any

from nnbsde.diagnostics import Diagnostic, Kind
from nnbsde.evaluation.remedy import Remedy
from nnbsde.evaluation.result import Result
from nnbsde.problem.base import ControlProblem
from nnbsde.runtime.settings import Settings
from nnbsde.storage.policy_record import record_policy, restore_policy
from nnbsde.storage.solution_file import SolutionRecord

_AS_THEY_ARE = ("low", "high", "bulk", "n_noises", "samples", "fingerprint", "limits")


def stored_job(record: SolutionRecord) -> dict[str, Any]:
    return {name: getattr(record, name) for name in _AS_THEY_ARE} | {
        "policy": record_policy(record.policy, *record.samples),
        "settings": asdict(record.settings),
        "result": asdict(record.result),
        "diagnostics": list(map(_stored_diagnostic, record.diagnostics)),
    }


def restored_job(stored: dict[str, Any], problem: ControlProblem) -> SolutionRecord:
    settings, result = Settings(**stored["settings"]), Result(**stored["result"])
    policy = restore_policy(stored["policy"], problem, result.side, settings)
    policy.limits = stored["limits"]
    return SolutionRecord(
        policy=policy,
        settings=settings,
        result=result,
        diagnostics=[_restored_diagnostic(*each) for each in stored["diagnostics"]],
        **{name: stored[name] for name in _AS_THEY_ARE},
    )


def _stored_diagnostic(each: Diagnostic) -> tuple[Any, ...]:
    figures = {name: _stored_figure(figure) for name, figure in each.figures.items()}
    return type(each.kind).__name__, each.kind.name, figures, each.group


def _stored_figure(figure: Any) -> Any:
    """Any other than a number or a remedy is only ever written out."""
    if isinstance(figure, Remedy):
        return {"parts": figure.parts, "changes": figure.changes}
    return figure if isinstance(figure, int | float) else str(figure)


def _restored_diagnostic(family: str, name: str, figures: dict[str, Any], group: Any) -> Diagnostic:
    kinds = next(each for each in Kind.__subclasses__() if each.__name__ == family)
    figures = {key: Remedy(**v) if isinstance(v, dict) else v for key, v in figures.items()}
    return Diagnostic(kinds[name], figures, group)
