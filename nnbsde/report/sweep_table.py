"""A sweep's jobs, one to a row."""

from collections.abc import Sequence
from typing import Any

from nnbsde.amounts import amount, decimals_within
from nnbsde.finance.desk.sides import side_label
from nnbsde.report.quote_tables import solved_words
from nnbsde.report.tables import Table, bracket_words

_SIDES = "lower", "upper"


def sweep_table(jobs: Sequence[dict[str, Any]]) -> Table:
    """`jobs` are those of sweep.json. Only the overrides that vary have a column."""
    keys = dict.fromkeys(key for job in jobs for key in job["overrides"])
    varied = [key for key in keys if len({job["overrides"].get(key) for job in jobs}) > 1]
    sides = [job[side] for job in jobs for side in _SIDES if side in job]
    values, errors = ([own[key] for own in sides] or [0] for key in ("value", "policy_stderr"))
    figures = [_figures(job, decimals_within(values, errors)) for job in jobs]
    columns = list(
        dict.fromkeys(name for cells in sorted(figures, key=len)[::-1] for name in cells)
    )
    rows = [
        [str(job["job"]), *(job["overrides"].get(key, "").strip("'") for key in varied)]
        + [cells.get(name, "") for name in columns]
        for job, cells in zip(jobs, figures, strict=True)
    ]
    return Table(["job", *varied, *(name for _, name in columns)], rows)


def _figures(job: dict[str, Any], places: int) -> dict[tuple[str, str], str]:
    """The cells by side and heading."""
    if job["error"]:
        return {("", "remarks"): "failed"}
    cells, target = {}, job.get("solve_for")
    for side in (_SIDES[0], "reference", _SIDES[1]):
        if (own := job.get(side)) is None:
            continue
        if side == "reference":
            solved = target and solved_words(target, job["reference_solved"], None)[0]
            error = amount(job["reference_stderr"], places)
            cells[side, side] = solved or f"{amount(own, places)} +- {error}"
        elif target:
            words = solved_words(target, own["solved"], own["solved_interval"])
            cells[side, f"{target['parameter']}, {side}"], cells[side, "interval"] = words
        else:
            cells[side, side_label(side, job["is_contract"])] = amount(own["value"], places)
            cells[side, "bracket"] = bracket_words(own["bracket"], places) if own["bracket"] else ""
    has_warnings = any(job[side]["warnings"] for side in _SIDES if side in job)
    return cells | ({("", "remarks"): "has warnings"} if has_warnings else {})
