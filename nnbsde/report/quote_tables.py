"""The tables of a quote and a mark: a solved parameter, a change explained, and what may change."""

from collections.abc import Mapping, Sequence
from typing import Any

from nnbsde.amounts import amount, decimals_for, decimals_within
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.scenarios import Outcome
from nnbsde.finance.desk.sensitivities import Sensitivity
from nnbsde.finance.desk.sides import QUOTES, side_label
from nnbsde.finance.terms.contract import Terms
from nnbsde.report.tables import Table, bracket_words, by_side

_UNITS = {"delta": "", "gamma": "", "cash dividends": ", 1% more"}


def solved_words(
    target: Mapping[str, Any], value: float, interval: Sequence[float] | None
) -> tuple[str, str]:
    """A parameter's value and its interval. `target` is result.json's `solve_for`."""
    scale, unit = (100, "%") if target["is_percentage"] else (1, "")
    ends = [scale * end for end in interval or (value, value)]
    places = decimals_within([scale * value], [ends[1] - ends[0]], 4, 5)
    return amount(scale * value, places) + unit, bracket_words(ends, places, unit)


def solved_table(results: Sequence[Result], contents: dict[str, Any]) -> Table | None:
    """`contents` are those of `result.json`."""
    if not (target := contents.get("solve_for")):
        return None
    found = {side_label(r.side, True): (r.solved, r.solved_interval) for r in results}
    found["reference"] = contents["reference_solved"], contents["reference_solved_interval"]
    rows = [
        [label, *solved_words(target, value, interval)]
        for label, (value, interval) in sorted(found.items())
        if value is not None
    ]
    price = f"{target['price']:g}{'%' * bool(contents.get('notional'))}"
    return Table([f"at a price of {price}", target["parameter"], "interval"], rows)


def explain_table(results: Sequence[Result]) -> Table | None:
    """Causes that moved neither side are left out."""
    if results[0].explain is None:
        return None
    places = decimals_within([r.value for r in results], [r.policy_stderr for r in results])
    moved = {cause for r in results for cause, part in (r.explain or {}).items() if part}

    def column(result: Result) -> dict[str, str]:
        parts, errors = result.explain or {}, result.explain_stderr or {}
        cells = {"before": amount(result.value - sum(parts.values()), places)}
        for cause in filter(moved.__contains__, parts):
            error = f" +- {amount(errors[cause], places)}" * bool(errors[cause])
            cells[f"  {cause}"] = f"{parts[cause]:+z,.{places}f}{error}"
        return cells | {"now": amount(result.value, places)}

    return by_side("the change", {result.side: column(result) for result in results})


def sensitivity_table(found: Mapping[str, Sequence[Sensitivity]], terms: Terms) -> Table:
    """Each row has its own number of decimals, since the units differ."""
    plain = {parameter.name for parameter in terms.parameters if not parameter.is_share}
    rows: dict[str, dict[str, Sensitivity]] = {}
    for side, own in found.items():
        for each in own:
            is_plain = each.kind == "parameter" and each.of[0] in plain
            unit = ", up 1" if is_plain else _UNITS.get(each.kind, ", up a point")
            name = f"{each.kind} {(' at ' if each.kind == 'surface' else ' with ').join(each.of)}"
            rows.setdefault(name.strip() + unit, {})[side] = each
    columns: dict[str, dict[str, str]] = {side: {} for side in found}
    for name, row in rows.items():
        sizes, errors = [each.value for each in row.values()], [e.stderr for e in row.values()]
        places = decimals_within(sizes, errors, 2, 4)
        for side, each in row.items():
            columns[side][name] = f"{amount(each.value, places)} +- {amount(each.stderr, places)}"
    return by_side("by simulation", columns)


def scenario_table(outcomes: Mapping[str, Sequence[Outcome]]) -> Table:
    """Each side's change and price in each scenario."""
    sides = sorted(outcomes)
    places = decimals_for(*(each.value for side in sides for each in outcomes[side]), figures=5)

    def cells(each: Outcome) -> list[str]:
        change = f"{each.change:+z,.{places}f} +- {amount(each.stderr, places)}"
        bracket = bracket_words(each.bracket, places) if each.bracket else "none"
        return [change, amount(each.value, places), bracket]

    header = [name for side in sides for name in (f"{QUOTES[side]} changes by", "to", "bracket")]
    rows = [
        [own[0].name, *(cell for each in own for cell in cells(each))]
        for own in zip(*(outcomes[side] for side in sides), strict=True)
    ]
    return Table(["scenario", *header], rows)
