"""A solved job as tensors and plain values, for whoever has its problem."""

from dataclasses import asdict
from typing import Any

from nnbsde.diagnostics import Diagnostic, Kind
from nnbsde.evaluation.result import Result
from nnbsde.problem.base import ControlProblem
from nnbsde.runtime.settings import Settings
from nnbsde.storage.policy_record import record_policy, restore_policy
from nnbsde.storage.solution_file import SolutionRecord

_AS_THEY_ARE = ("low", "high", "n_noises", "samples", "fingerprint", "limits")


def stored_job(record: SolutionRecord) -> dict[str, Any]:
    return {name: getattr(record, name) for name in _AS_THEY_ARE} | {
        "policy": record_policy(record.policy, *record.samples),
        "settings": asdict(record.settings),
        "result": asdict(record.result),
        "diagnostics": list(map(_stored_diagnostic, record.diagnostics)),
    }


def restored_job(stored: dict[str, Any], problem: ControlProblem) -> SolutionRecord:
    settings, result = Settings(**stored["settings"]), Result(**stored["result"])
    families = {family.__name__: family for family in Kind.__subclasses__()}
    policy = restore_policy(stored["policy"], problem, result.side, settings)
    policy.limits = stored["limits"]
    return SolutionRecord(
        policy=policy,
        settings=settings,
        result=result,
        diagnostics=[
            Diagnostic(families[family][name], figures, group)
            for family, name, figures, group in stored["diagnostics"]
        ],
        **{name: stored[name] for name in _AS_THEY_ARE},
    )


def _stored_diagnostic(each: Diagnostic) -> tuple[Any, ...]:
    """A figure that is no number is only ever written out."""
    figures = {k: v if isinstance(v, int | float) else str(v) for k, v in each.figures.items()}
    return type(each.kind).__name__, each.kind.name, figures, each.group
