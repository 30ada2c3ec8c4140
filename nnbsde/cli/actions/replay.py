"""`nnbsde replay`: a saved run's hedge along a price history."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from nnbsde.cli.price_history import chosen_prices, write_picture
from nnbsde.cli.printing import show
from nnbsde.cli.saved_run import saved_solutions
from nnbsde.finance.desk.replay.run import replays
from nnbsde.finance.desk.replay.trader import Replay, Trader
from nnbsde.finance.terms.times import read_date
from nnbsde.plots import replay_results
from nnbsde.report.history_tables import profit_table, worst_starts_table


def run(options: Namespace) -> None:
    shown, (files, assets) = read_date(options.show, "--show"), chosen_prices(options)
    trading = options.cost, options.rebalance, options.delta_band
    window = options.first, options.last, not options.plain
    found = replays(saved_solutions(options), files, options.every, trading, assets, window)
    found.sort(key=lambda each: each.side)
    figure, starts = replay_results(*found, start=shown), found[0].starts
    title = f"{len(starts)} starts, from {starts[0]} to {starts[-1]}"
    tables = [title if starts[1:] else f"started on {starts[0]}", profit_table(found)]
    tables += map(worst_starts_table, found) if starts[1:] else ()
    text = "\n\n".join([*map(str, tables), "\n".join(found[0].notes)])
    show(options, {each.side: _plain(each) for each in found}, text, found)
    run = Path(options.run)
    write_picture(options, figure, (run.parent if run.is_file() else run) / "replay.png")


def _plain(replay: Replay) -> dict[str, Any]:
    return _of_trader(replay.band) | {
        "starts": list(map(str, replay.starts)),
        "reference": _of_trader(replay.reference),
        "notes": replay.notes,
        "warnings": replay.warnings,
    }


def _of_trader(trader: Trader) -> dict[str, Any]:
    return {
        "premium": trader.premium,
        "pnl": trader.pnl.tolist(),
        "parts": {name: part.tolist() for name, part in trader.parts.items()},
        "ends": list(map(str, trader.ends)),
        "is_extrapolated": trader.is_extrapolated.tolist(),
        "summary": trader.summary(),
    }
