"""The tables of a hedge with quoted options, from the results alone."""

from collections.abc import Sequence
from typing import Any

from nnbsde.amounts import amount, decimals_for, decimals_within
from nnbsde.evaluation.result import Result
from nnbsde.report.tables import Table, by_side

_MOST_ASSETS = 10  # result.json has the others


def option_name(option: dict[str, Any]) -> str:
    strike = amount(option["strike"], figures=8)
    return f"{option['asset']} {strike} {option['type']}, {option['expiry']}"


def holdings_table(results: Sequence[Result]) -> Table:
    """What each side buys of each option that either of them uses, and what that costs."""
    by_quote = list(zip(*(result.quotes or () for result in results), strict=True))
    used = [sides for sides in by_quote if any(each["quantity"] for each in sides)]
    places = decimals_within([r.value for r in results], [r.policy_stderr for r in results])
    columns: dict[str, dict[str, str]] = {result.side: {} for result in results}
    for sides in used:
        name = option_name(sides[0])
        while name in columns[results[0].side]:  # the same option, quoted twice
            name += ", again"
        for result, option in zip(results, sides, strict=True):
            columns[result.side][name] = _deal(option)
    for result in results:
        assert result.unhedged_value is not None and result.hedge_cost is not None
        gain = (result.unhedged_value - result.value) * (1 if result.side == "upper" else -1)
        figures = {
            "cost of the options": result.hedge_cost,
            "unhedged price": result.unhedged_value,
        }
        figures["narrowed by"] = gain
        columns[result.side] |= {name: amount(value, places) for name, value in figures.items()}
    return by_side("hedge with options", columns)


def _deal(option: dict[str, Any]) -> str:
    if not (quantity := option["quantity"]):
        return ""
    verb, price = ("buy", option["ask"]) if quantity > 0 else ("sell", option["bid"])
    return f"{verb} {amount(abs(quantity))} at {amount(price, figures=5)}"


def exposure_table(results: Sequence[Result]) -> Table:
    """Each asset's risk with the options, and in brackets without them."""

    def column(exposure: dict[str, dict[str, dict[str, float]]]) -> dict[str, str]:
        cells = {}
        for name, left in list(exposure["hedged"].items())[:_MOST_ASSETS]:
            was = exposure["unhedged"][name]
            places = decimals_for(left["wider_band"], was["wider_band"], figures=3)
            cost, error = (amount(left[key], places) for key in ("wider_band", "wider_band_stderr"))
            cells[f"{name}: a band one point wider"] = (
                f"{cost} +- {error} ({amount(was['wider_band'], places)})"
            )
            cells[f"{name}: cash delta"] = (
                f"{amount(left['cash_delta'])} ({amount(was['cash_delta'])})"
            )
        return cells

    return by_side("exposure left (unhedged)", {r.side: column(r.exposure or {}) for r in results})


def narrowing(results: Sequence[Result]) -> str:
    """One sentence on the whole quote, if both sides were solved; else nothing."""
    if len(results) < 2:
        return ""
    bid, ask = sorted(results, key=lambda result: result.side)
    assert ask.unhedged_value is not None and bid.unhedged_value is not None
    if not any(option["quantity"] for result in results for option in result.quotes or ()):
        return "No option was found to be worth its spread, so the prices are unhedged."
    was, now = ask.unhedged_value - bid.unhedged_value, ask.value - bid.value
    share = f", by {1 - now / was:.0%}" if was > 0 else ""
    return f"The options narrow the quote from {amount(was)} to {amount(now)}{share}."
