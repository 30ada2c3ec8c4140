"""What a search for a static hedge changes in the figures of its last solve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nnbsde.diagnostics import Doubt, Note, Obstacle, Standing, with_moved_bracket
from nnbsde.storage.solution_file import SolutionRecord
from nnbsde.wrappers.refinement import relative_width

_UNSETTLED = 0.1  # of the unhedged model risk; a search that may yet gain more warns
_FAR_WIDER = 3  # times the unhedged bracket; the options' kinks alone can double it


def is_far_wider(
    bracket: Sequence[float] | None, unhedged: Sequence[float] | None, model_risk: float
) -> bool:
    """A width that is slight beside the model risk is no harm, whatever the unhedged one."""
    if bracket is None or unhedged is None:
        return unhedged is not None
    allowed = max(_FAR_WIDER * (unhedged[1] - unhedged[0]), _UNSETTLED * model_risk)
    return bracket[1] - bracket[0] > allowed


def with_known_price(
    known: tuple[float, float], unhedged: float, record: SolutionRecord
) -> SolutionRecord:
    """A close hedge is hard to fit, so an exact search's own price stands in if the two differ.

    It must lie in the bracket, and between what the policy earns and the `unhedged` value.
    """
    result, price = record.result, sum(known) / 2
    if known[0] <= result.value <= known[1]:
        return record
    low, high = result.bracket or known
    if known[1] < low or high < known[0]:
        return record.adding(Doubt.GRID_DISAGREES(price=price))
    ends = sorted([result.policy_value, unhedged])
    if not max(low, ends[0]) <= price <= min(high, ends[1]):
        return record
    return record.with_result(value=price).adding(Note.GRID_PRICE(own=result.value))


def with_room_for(
    left: float, model_risk: float, tolerance: float | None, record: SolutionRecord
) -> SolutionRecord:
    """A better hedge could only narrow the quote, so the bracket gives way at that end alone.

    If the gain that is `left` would swamp the bracket, only a warning tells of it.
    """
    result, is_upper = record.result, record.result.side == "upper"
    if is_unsettled := left > _UNSETTLED * model_risk:
        record = record.adding(Doubt.HEDGE_UNSETTLED(gain=left))
    if result.bracket is None or result.bracket_parts is None:
        return record
    (low, high), unhedged = result.bracket, result.unhedged_bracket or result.bracket
    standing = [Standing.BETTER_HEDGE(end="low" if is_upper else "high")]
    if is_unsettled and is_far_wider([low, high + left], unhedged, model_risk):
        left, standing = 0.0, []
    # To hold nothing is a hedge too.
    ends = (
        [low - left, min(high, unhedged[1])] if is_upper else [max(low, unhedged[0]), high + left]
    )
    parts = result.bracket_parts | {"hedge": left}
    scale = (ends[1] - ends[0]) / (sum(parts.values()) or 1)
    found = with_moved_bracket(record.diagnostics, *ends)
    record = replace(record, diagnostics=[Standing.HEDGED(), *found, *standing]).with_result(
        value=float(np.clip(result.value, ends[0], ends[1])),
        bracket=ends,
        bracket_parts={name: part * scale for name, part in parts.items()},
    )
    return record if tolerance is None else _held_to(tolerance, record)


def _held_to(tolerance: float, record: SolutionRecord) -> SolutionRecord:
    """The rounds of `solver.tolerance` saw the bracket without the hedge's part."""
    width = relative_width(record)
    figures = {"tolerance": tolerance, "percent": 100 * width}
    found = [d if d.group else replace(d, figures=d.figures | figures) for d in record.diagnostics]
    if width > tolerance and not any(d.kind is Doubt.TOLERANCE_MISSED for d in found):
        found = [d for d in found if d.group or d.kind is not Note.TOLERANCE_REACHED]
        found.append(Doubt.TOLERANCE_MISSED(obstacle=Obstacle.HEDGE(), changes="", **figures))
    return replace(record, diagnostics=found)
