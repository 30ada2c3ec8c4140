"""How a price changed, by cause, and how it would change, by scenario."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nnbsde.amounts import amount, decimals_for
from nnbsde.errors import InputError
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.scenarios import Outcome
from nnbsde.finance.desk.sides import QUOTES
from nnbsde.finance.terms.scenarios import shock_words
from nnbsde.plots.canvas import SIDE_COLOURS, drawing, panels

_RISE, _FALL = "#2e8b57", "#c97b1a"
_MOST_CAUSES = 14  # the smaller ones beyond them share a bar
_LONGEST_LABEL = 40
_INCHES_A_ROW = 0.32


@drawing
def waterfall(*results: Result) -> Figure:
    """From each side's earlier value to its new one, for the results of `reprice`."""
    if not results or not all(getattr(result, "explain", None) for result in results):
        raise InputError("a waterfall needs the result of each solution that reprice gave")
    results = tuple(sorted(results, key=lambda result: result.side))
    figure, (axes,) = panels(1, len(results))
    for axis, result in zip(axes, results, strict=True):
        parts = _largest({cause: part for cause, part in (result.explain or {}).items() if part})
        levels = [*accumulate(parts.values(), initial=result.value - sum(parts.values()))]
        places, rows = decimals_for(max(levels) - min(levels), figures=3), range(len(parts) + 2)
        colours = [_RISE if part > 0 else _FALL for part in parts.values()]
        axis.barh(rows[1:-1], list(parts.values()), left=levels[:-1], height=0.6, color=colours)
        axis.vlines(levels, rows[:-1], rows[1:], color="grey", linewidth=0.7, zorder=0)
        axis.plot([levels[0], levels[-1]], [0, rows[-1]], "o", color=SIDE_COLOURS[result.side])
        labels = [f"{_short(cause)}  {part:+z,.{places}f}" for cause, part in parts.items()]
        first, last = (amount(level, places) for level in (levels[0], levels[-1]))
        axis.set_yticks(rows, [f"before  {first}", *labels, f"now  {last}"])
        axis.use_sticky_edges = False
        axis.set(title=QUOTES[result.side], ylim=(rows[-1] + 0.6, -0.6))
        axis.locator_params(axis="x", nbins=4)
    figure.set_size_inches(5 * len(results), 1 + _INCHES_A_ROW * max(len(rows), 6))
    return figure


def _largest(parts: dict[str, float]) -> dict[str, float]:
    small = sorted(list(parts)[:-1], key=lambda cause: -abs(parts[cause]))[_MOST_CAUSES:]
    if len(small) < 2:
        return parts
    *kept, last = ((cause, part) for cause, part in parts.items() if cause not in small)
    return dict([*kept, (f"{len(small)} smaller causes", sum(map(parts.__getitem__, small))), last])


def _short(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 3] + "..."


@drawing
def scenario_map(outcomes: Mapping[str, Sequence[Outcome]]) -> Figure:
    """The change in price, from what `scenarios` gave for each side, by the side's name.

    Scenarios that combine two lists are drawn as a grid, and the others one below another.
    """
    sides, first = sorted(outcomes), next(iter(outcomes.values()))
    blocks = _blocks(first)
    heights = [len(places) + 2.5 for places, _ in blocks]
    figure, axes = panels(len(blocks), len(sides), height_ratios=heights)
    changes = {side: np.array([each.change for each in outcomes[side]]) for side in sides}
    most = max(float(abs(each).max()) for each in changes.values()) or 1.0
    for row, (places, labels) in zip(axes, blocks, strict=True):
        for axis, side in zip(row, sides, strict=True):
            cells = changes[side][places]
            axis.imshow(cells, cmap="RdBu", vmin=-most, vmax=most, aspect="auto")
            for (i, j), change in np.ndenumerate(cells):
                colour = "white" if abs(change) > 0.6 * most else "black"
                text = f"{change:+z,.{decimals_for(most, figures=3)}f}"
                axis.text(j, i, text, ha="center", va="center", color=colour, size=8)
            axis.set(xticks=range(len(labels["xticklabels"])), yticks=range(len(places)))
            axis.set(**labels | {"title": f"{labels['title']}change in the {QUOTES[side]}"})
    widest = max(places.shape[1] for places, _ in blocks)
    figure.set_size_inches(len(sides) * max(4.6, 1.5 + 0.55 * widest), _INCHES_A_ROW * sum(heights))
    return figure


def _blocks(outcomes: Sequence[Outcome]) -> list[tuple[Any, dict[str, Any]]]:
    """Each panel's scenarios, by their places (rows, columns) in the list, and its labels."""
    blocks, others = [], []
    for family in dict.fromkeys(each.family for each in outcomes):
        places = [i for i, each in enumerate(outcomes) if each.family == family]
        sizes = {
            what: list(dict.fromkeys(outcomes[i].shocks[what] for i in places))
            for what in outcomes[places[0]].shocks
        }
        varied = {k: [shock_words(k, v) for v in each] for k, each in sizes.items() if each[1:]}
        if len(varied) != 2:
            others += places
            continue
        (across, columns), (down, rows) = varied.items()
        labels = {"xlabel": across, "xticklabels": columns, "ylabel": down, "yticklabels": rows}
        grid = np.reshape(places, (len(columns), len(rows))).T
        blocks.append((grid, labels | {"title": f"{_short(family)}: "}))
    names = [_short(outcomes[i].name) for i in others]
    listed = np.reshape(others, (-1, 1)), {"xticklabels": [], "yticklabels": names, "title": ""}
    return blocks + [listed] * bool(others)
