"""Renders the HTML report. Pictures are embedded and there is no script, so it opens anywhere."""

import base64
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from nnbsde import __version__, plots
from nnbsde.evaluation.result import Result
from nnbsde.finance.desk.backtest import backtest
from nnbsde.finance.desk.hedging import contract_of, hedge, stale_by
from nnbsde.finance.desk.reserve import Reserve, reserve
from nnbsde.finance.desk.risk import Risk, risk
from nnbsde.finance.desk.sides import QUOTES, side_label
from nnbsde.finance.model.contract import Contract, payoff_is_function, terms_of
from nnbsde.finance.terms.assets import Asset
from nnbsde.finance.terms.summary import Lines, contract_summary, schedule, short_times
from nnbsde.finance.terms.surface.summary import fit_rows
from nnbsde.plots.canvas import png
from nnbsde.plots.reserve import reserve_map
from nnbsde.plots.surface import surface_fit
from nnbsde.problem.base import ControlProblem
from nnbsde.report.desk_tables import (
    backtest_table,
    band_table,
    ending_table,
    hedge_tables,
    reserve_table,
)
from nnbsde.report.option_tables import exposure_table, holdings_table, narrowing
from nnbsde.report.portfolio_tables import trades_table
from nnbsde.report.quote_tables import explain_table, solved_table
from nnbsde.report.tables import Table, detail_table, headline_table, labelled, leg_prices
from nnbsde.runtime.settings import Settings
from nnbsde.runtime.side_by_side import run_tasks
from nnbsde.solution import Solution, record_of

_FAN_PATHS = 400  # enough to place the middle 90%
_BACKTEST_PATHS = 1024  # enough for a histogram; `nnbsde backtest` takes more
_RISK_PATHS = 2048  # a chance is then good to one point in a hundred
_RESERVE_PATHS = 1024
_MOST_SURFACES = 6  # that are drawn; `nnbsde check` has the errors of all
_LEAST_SCALE = 0.7  # a picture that is shrunk further cannot be read, so it scrolls instead
_ONE_PANEL = 600  # pixels; such a picture is still readable on a phone
_OPTIONAL_PARTS = (
    *("terms", "schedule", "hedges", "bands", "endings", "holdings", "narrowing", "surfaces"),
    "has_quanto",
    *("reserves", "sections", "has_choice", "has_backtest", "pictures"),
)
_Sides = Sequence[tuple[Result, ControlProblem]]


class Report(NamedTuple):
    page: str
    control_surfaces: dict[str, bytes]  # each side's picture, which is also a file of its own
    waterfall: bytes  # likewise; empty unless the run is a new mark


class _HedgeTest(NamedTuple):
    n_rebalances: int
    table: Table
    picture: bytes


class _SideSection(NamedTuple):
    control_surface: bytes
    hedge_test: _HedgeTest | None
    risk: Risk | None
    reserve: Reserve | None
    reserve_map: bytes | None


def render_report(
    contents: dict[str, Any],
    solutions: Sequence[Solution],
    mid: Solution | None,
    *,
    at_once: bool,
) -> Report:
    """`contents` are those of result.json. `mid` is the solution at the centre of all bands;
    without it the page has no backtest.

    With `at_once`, the work is shared with forked processes.
    """
    solutions = sorted(solutions, key=lambda solution: solution.result.side)  # the bid first
    problem, settings = solutions[0].problem, record_of(solutions[0]).settings
    sections, pictures = _sections(solutions, mid, settings.gives_greeks, at_once)
    by_side = {each.result.side: own for each, own in zip(solutions, sections, strict=True)}
    quoted = isinstance(problem, Contract)
    simulated = {
        **_hedge_parts(solutions, [section.risk for section in sections if section.risk]),
        "reserves": _reserves(sections, contents),
        "sections": {side_label(side, quoted): section for side, section in by_side.items()},
        "has_choice": quoted or not problem.controls.low.equal(problem.controls.high),
        "has_backtest": mid is not None,
        "pictures": pictures,
    }
    report = _rendered(contents, [(s.result, s.problem) for s in solutions], settings, simulated)
    surfaces = {side: section.control_surface for side, section in by_side.items()}
    return report._replace(control_surfaces=surfaces)


def render_brief(contents: dict[str, Any], sides: _Sides, settings: Settings) -> Report:
    """With only what needs no simulation: the prices, their change, and the terms."""
    return _rendered(contents, sorted(sides, key=lambda side: side[0].side), settings, {})


def _rendered(
    contents: dict[str, Any], sides: _Sides, settings: Settings, simulated: dict[str, Any]
) -> Report:
    results, quoted = [result for result, _ in sides], isinstance(sides[0][1], Contract)
    waterfall = png(plots.waterfall(*results)) if results[0].explain else b""
    pages = Environment(
        loader=PackageLoader("nnbsde.report", "."), autoescape=True, undefined=StrictUndefined
    )
    pages.filters |= {"embedded": _embedded, "least_width": _least_width}
    page = pages.get_template("page.html").render(
        dict.fromkeys(_OPTIONAL_PARTS, ()) | _trade_parts(sides) | simulated,
        title=contents["title"],
        version=__version__,
        settings=settings,
        quoted=quoted,
        headline=headline_table(results, contents),
        notional=contents.get("notional"),
        solved=solved_table(results, contents),
        explain=explain_table(results),
        waterfall=waterfall,
        trades=trades_table(results),
        is_stale=any(map(stale_by, results)),
        has_reference=_has_reference(contents),
        detail=detail_table(results, leg_prices(contents), quoted),
        has_bracket=any(result.bracket for result in results),
        book_notes=contents.get("book_notes", []),
        **{
            field: [
                (side and side_label(side, quoted), text) for side, text in labelled(results, field)
            ]
            for field in ("notes", "warnings")
        },
    )
    return Report(page, {}, waterfall)


def _has_reference(contents: dict[str, Any]) -> bool:
    """One for the same terms as the sides', which under solve_for it is not."""
    return contents.get("reference") is not None and "solve_for" not in contents


def _trade_parts(sides: _Sides) -> dict[str, Any]:
    if not isinstance(contract := sides[0][1], Contract):
        return {}
    terms, is_function = terms_of(contract), payoff_is_function(contract)
    parts: dict[str, Any] = {"terms": _of_each_side(sides, is_function)}
    # A book's dates stand beside its positions, and a portfolio's would be too many.
    if terms.event_dates and not (terms.positions or terms.trades):
        runs = schedule(terms, is_function)
        parts["schedule"] = [(short_times(dates, terms), words) for dates, words in runs]
    return parts


def _hedge_parts(solutions: Sequence[Solution], risks: list[Risk]) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    if not isinstance(contract := solutions[0].problem, Contract):
        return parts
    terms = terms_of(contract)
    if record_of(solutions[0]).settings.gives_greeks:
        hedges = {s.result.side: replace(hedge(s), options=[]) for s in solutions}  # shown apart
        parts["hedges"] = hedge_tables(hedges)
        parts["has_quanto"] = any(asset.quanto for asset in terms.assets)
    if terms.quotes:
        results = [solution.result for solution in solutions]
        parts |= {"holdings": holdings_table(results), "exposure": exposure_table(results)}
        parts["narrowing"] = narrowing(results)
    parts["surfaces"] = [
        (asset.name, Table(rows[0], rows[1:]), f"surface {i}")
        for i, asset in _drawn_surfaces(contract)
        for rows in [fit_rows(asset, terms)]
    ]
    if risks:
        parts |= {"bands": band_table(risks, terms), "endings": ending_table(risks, terms)}
    return parts


def _of_each_side(sides: _Sides, is_function: bool) -> Lines:
    """The terms. One that the sides do not share, as under solve_for, is given for each."""
    summaries = {
        QUOTES[result.side]: contract_summary(terms_of(contract), is_function)
        for result, contract in sides
        if isinstance(contract, Contract)
    }
    lines = Lines()
    for row in zip(*summaries.values(), strict=False):
        own = [(f"{name}, {side}", text) for side, (name, text) in zip(summaries, row, strict=True)]
        lines += own if len(set(row)) > 1 else row[:1]
    return lines


def _drawn_surfaces(contract: Contract) -> list[tuple[int, Asset]]:
    return [(i, asset) for i, asset in enumerate(contract.assets) if asset.surface][:_MOST_SURFACES]


def _reserves(sections: Sequence[_SideSection], contents: dict[str, Any]) -> Table | None:
    found = [section.reserve for section in sections if section.reserve]
    if not found or not _has_reference(contents):
        return None
    return reserve_table(found, {each.side: contents[each.side]["reserve"] for each in found})


def _sections(
    solutions: Sequence[Solution], mid: Solution | None, with_curves: bool, at_once: bool
) -> tuple[list[_SideSection], dict[str, bytes]]:
    """Each side's, and the pictures that they share."""
    pictures = partial(_shared_pictures, solutions, with_curves)
    if len(solutions) > 1:
        tasks = [partial(_side_section, solution, mid) for solution in solutions]
        return run_tasks(tasks, pictures, at_once=at_once)
    # A lone side's backtest takes about as long as all the rest.
    (hedge_test,), (section, drawn) = run_tasks(
        [partial(_hedge_test, solutions[0], mid)],
        lambda: (_side_section(solutions[0], None), pictures()),
        at_once=at_once,
    )
    return [section._replace(hedge_test=hedge_test)], drawn


def _side_section(solution: Solution, mid: Solution | None) -> _SideSection:
    surface, record = png(plots.control_surface(solution)), record_of(solution)
    has_risk = record.can_simulate and record.settings.gives_greeks
    has_risk &= isinstance(solution.problem, Contract)
    found = risk(solution, n_paths=_RISK_PATHS) if has_risk else None
    has_band = len(solution.problem.controls.free) > 0
    parts = reserve(solution, _RESERVE_PATHS) if has_risk and has_band else None
    picture = png(reserve_map(contract_of(solution), parts)) if parts else None
    return _SideSection(surface, _hedge_test(solution, mid), found, parts, picture)


def _hedge_test(solution: Solution, mid: Solution | None) -> _HedgeTest | None:
    if mid is None:
        return None
    test = backtest(solution, n_paths=_BACKTEST_PATHS, mid=mid)
    return _HedgeTest(test.n_rebalances, backtest_table(test), png(plots.hedge_pnl(test)))


def _shared_pictures(solutions: Sequence[Solution], with_curves: bool) -> dict[str, bytes]:
    drawn = {"losses": plots.training_losses}
    if with_curves:
        drawn |= {"price_curve": plots.price_curve, "delta_curve": plots.delta_curve}
    if solutions[0].result.quotes:
        drawn["options"] = plots.option_hedge
    pictures = {name: png(draw(*solutions)) for name, draw in drawn.items()}
    if isinstance(contract := solutions[0].problem, Contract):
        for i, _ in _drawn_surfaces(contract):
            pictures[f"surface {i}"] = png(surface_fit(contract, i))
    for solution in solutions:  # a contract's paths are those of a hostile market, and say little
        if record_of(solution).can_simulate and not isinstance(solution.problem, Contract):
            pictures[f"paths {solution.result.side}"] = png(
                plots.policy_paths(solution, _FAN_PATHS)
            )
    return pictures


def _embedded(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()


def _least_width(picture: bytes) -> int:
    """In pixels. A PNG file states its width in these four bytes."""
    width = int.from_bytes(picture[16:20])
    return round(_LEAST_SCALE * width) if width > _ONE_PANEL else 0
