"""Doubts terms that are each sound, but together may not say what was meant."""

from collections.abc import Mapping
from typing import Any

from nnbsde.finance.terms.assets import has_start
from nnbsde.finance.terms.reading import Reading
from nnbsde.finance.terms.script.script import Script


def doubt_missing_starts(assets: Mapping[str, Any], reading: Reading) -> None:
    for index, (name, given) in enumerate(assets.items() if reading.begun else ()):
        if index in reading.uses_of_start and not has_start(given):
            reading.doubt(
                "asset",
                f"assets.{name} has no start, so {reading.uses_of_start[index]} is struck at "
                f"today's spot, but {reading.begun[0]} has past dates. If the trade is under way, "
                "give start beside spot.",
            )


def doubt_unused_history(script: Script, reading: Reading) -> None:
    """For a trade whose market has one."""
    if reading.trade_date is None and reading.begun and script.variables:
        reading.doubt(
            "history",
            f"{reading.begun[0]} has past dates, but the trade has no trade_date. So history is "
            "not used, and the variables are taken as they are stated. To run the past, add one.",
        )


def doubt_cancelled_book(script: Script, reading: Reading) -> None:
    """For a book beside a trade. Alone, a book with a barrier is how barrier options are stated."""
    last = max((e.dates[-1] for e in script.events if e.field == "book"), default=0)
    ending = [event.field for event in script.events if event.ends and event.dates[0] < last]
    if ending := ending + ["knock_out"] * bool(script.knock_outs and last):
        reading.doubt(
            "book",
            f"{ending[0]} ends the contract, and so cancels the book's options too. If they "
            "outlive the trade, as listed ones do, price the book on its own.",
        )
