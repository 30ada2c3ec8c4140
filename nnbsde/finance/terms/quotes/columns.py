"""What the columns of an option chain mean, with one option a row or calls beside puts."""

import re
from collections.abc import Mapping, Sequence

from nnbsde.errors import FieldError
from nnbsde.finance.terms.book.columns import IGNORE, Column, by_word, column_named, key_of

PRICE_ROLES = ("bid", "ask", "bid_volatility", "ask_volatility")
_OF_A_BOOK = ("asset", "type", "strike", "maturity", "style")
ROLES = (*_OF_A_BOOK, *PRICE_ROLES, "size", "bid_size", "ask_size", "multiplier")

_VOLATILITY = "(iv|vol|ivol|impvol|impliedvol|impliedvolatility|volatility)"
_SIZE = "(size|sz|qty|quantity)"
_SIDES = {"bid": "bid", "ask": "(ask|offer)"}
_PATTERNS = {
    role: re.compile(pattern)
    for side, word in _SIDES.items()
    for role, pattern in (
        (side, f"(best|px)?{word}(price|px|usd|eur|gbp)?"),
        (f"{side}_volatility", f"({word}{_VOLATILITY}|{_VOLATILITY}{word})(pct)?"),
        (f"{side}_size", f"{word}{_SIZE}|{_SIZE}{word}"),
    )
}
_OTHERS = by_word({"size": "size maxsize maxquantity", "asset": "contractname"})
# As in Call Bid, P_ASK and Bid (Put). Some exports head the column of symbols with the bare word.
_HALF = re.compile(r"(?P<half>call|put|c|p)s?(?P<name>.*)|(?P<rest>.+?)(?P<last>call|put)s?")
# An export's other columns are left out unread. These would make it another option.
_EXOTIC = re.compile("barrier|knock|rebate")

Layout = list[tuple[int, Column]]
"""The columns of one option in a row, each with its place."""


def chain_column(name: str, given: Mapping[str, str]) -> Column:
    """`given` holds the roles that the contract file assigns, by `key_of` the name."""
    key = key_of(name)
    own = next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(key)), None)
    if role := given.get(key) or own or _OTHERS.get(key):
        return Column(name, role, "%" if role.endswith("volatility") and "pct" in key else "")
    column = column_named(name, {})
    return column if column.role in (*_OF_A_BOOK, "multiplier") else Column(name, IGNORE)


def is_header(cells: Sequence[str], given: Mapping[str, str]) -> bool:
    roles = {_with_half(cell, given)[0].role for cell in cells}
    return bool(roles & {"strike", "asset"} and roles.intersection(PRICE_ROLES))


def layouts(
    header: Sequence[str], given: Mapping[str, str], where: str
) -> dict[str | None, Layout]:
    """One layout under None, or one for "call" and one for "put" if they stand side by side."""
    if exotic := [n for n in header if _EXOTIC.search(key_of(n)) and key_of(n) not in given]:
        raise FieldError(
            where,
            f": the column {exotic[0]!r} suggests options that are not plain; to leave it "
            f"out, write quotes: {{file: ..., columns: {{{exotic[0]!r}: {IGNORE}}}}}",
        )
    named = [_with_half(name, given) for name in header]
    roles = [column.role for column, half in named if half is None]
    if any(roles.count(role) > 1 for role in PRICE_ROLES):
        named = _around_the_strike(named, where)
    found = {
        kind: [(i, c) for i, (c, half) in enumerate(named) if half in (kind, None)]
        for kind in dict.fromkeys(half for c, half in named if c.role in PRICE_ROLES)
    }
    for layout in found.values():
        present = [column.role for _, column in layout]
        for side in _SIDES:
            if side not in present and f"{side}_volatility" not in present:
                raise FieldError(
                    where,
                    f": {side} is missing; add it, or name its column with "
                    f"quotes: {{file: ..., columns: {{NAME: {side}}}}}",
                )
        if twice := [role for role in PRICE_ROLES if present.count(role) > 1]:
            raise FieldError(where, f": two columns give the {twice[0]}; keep one")
    return found


def _with_half(name: str, given: Mapping[str, str]) -> tuple[Column, str | None]:
    """The column, and "call" or "put" if its name says that it is for only those."""
    column = chain_column(name, given)
    if column.role == IGNORE and (parts := _HALF.fullmatch(key_of(name))):
        half = "call" if (parts["half"] or parts["last"])[0] == "c" else "put"
        bare = parts["name"] or parts["rest"]
        inner = chain_column(bare, {}) if bare else Column(name, "asset")
        if inner.role != IGNORE and key_of(name) not in given and len(key_of(name)) > 1:
            return inner._replace(name=name), half
    return column, None


def _around_the_strike(
    named: list[tuple[Column, str | None]], where: str
) -> list[tuple[Column, str | None]]:
    """Calls stand left of the strike and puts right of it. A term that is given once is of both."""
    roles = [column.role for column, _ in named]
    places = [i for i, role in enumerate(roles) if role in PRICE_ROLES]
    if roles.count("strike") != 1 or not places[0] < (middle := roles.index("strike")) < places[-1]:
        raise FieldError(
            where,
            ": cannot tell the calls' columns from the puts'; put the strike between them, "
            "or name them as in Call Bid and Put Bid",
        )
    return [
        (column, half or (("call", "put")[i > middle] if roles.count(column.role) > 1 else None))
        for i, (column, half) in enumerate(named)
    ]
