"""What the columns of an option chain mean, with one option a row or calls beside puts."""

import re
from collections.abc import Iterator, Mapping, Sequence

from nnbsde.errors import FieldError
from nnbsde.finance.terms.book.columns import IGNORE, Column, by_word, column_named, key_of
from nnbsde.finance.terms.book.position import TYPE_OF
from nnbsde.finance.terms.book.symbols import option_symbol
from nnbsde.finance.terms.fields import is_blank

PRICE_ROLES = ("bid", "ask", "bid_volatility", "ask_volatility")
SIZE_ROLES = ("size", "bid_size", "ask_size")
_OF_A_BOOK = ("asset", "type", "strike", "maturity", "style", "multiplier", "currency")
TYPED_ROLES = (*_OF_A_BOOK, *PRICE_ROLES, *SIZE_ROLES, "adjusted", "exercise_premium")
ROLES = (*TYPED_ROLES, "quote_date")

_VOLATILITY = "(iv|vol|ivol|impvol|impliedvol|impliedvolatility|volatility)"
_SIZE = "(size|sz|qty|quantity|amount)"
_SIDES = {"bid": "bid", "ask": "(ask|offer)"}
_PATTERNS = {
    role: re.compile(f"(best|px)?({pattern})(eod)?")
    for side, word in _SIDES.items()
    for role, pattern in (
        (side, f"{word}(price|px|usd|eur|gbp)?"),
        (f"{side}_volatility", f"({word}{_VOLATILITY}|{_VOLATILITY}{word})(pct)?"),
        (f"{side}_size", f"{word}{_SIZE}|{_SIZE}{word}"),
    )
}
_OTHERS = by_word(
    {
        "size": "size maxsize maxquantity",
        "asset": "contractname",
        "currency": "quotecurrency",
        "adjusted": "adjusted isadjusted nonstandard isnonstandard nonstd",
        "quote_date": "quotedate quotedatetime datadate asof asofdate",
        "exercise_premium": "exercisepremium",
    }
)
# An export's other columns are left out unread. These would make it another option.
_EXOTIC = re.compile("barrier|knock|rebate")
# These may give a term under a name that is not known, unless another column gives it.
_HINTS = {
    "size": re.compile(r"^(?!.*(last|trade|tick|open|min)).*(size|qty|quantity|amount)"),
    "style": re.compile("style|exercise|american|european"),
    "maturity": re.compile("expir|matur|tenor|^dte$"),
    "multiplier": re.compile("multipl|deliver|percontract"),
    "asset": re.compile("symbol|ticker|root"),
    "quote_date": re.compile("^(trade)?date$"),
}
_SAMPLE = 50  # cells, which show what a column holds

Layout = list[tuple[int, Column]]
"""The columns of one option in a row, each with its place."""


def chain_column(name: str, given: Mapping[str, str]) -> Column:
    """`given` holds the roles that the contract file assigns, by `key_of` the name."""
    key = key_of(name)
    own = next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(key)), None)
    if role := given.get(key) or own or _OTHERS.get(key):
        return Column(name, role, "%" if role.endswith("volatility") and "pct" in key else "")
    column = column_named(name, {})
    return column if column.role in _OF_A_BOOK else Column(name, IGNORE)


def is_header(cells: Sequence[str], given: Mapping[str, str]) -> bool:
    roles = {_with_half(cell, given)[0].role for cell in cells}
    has_names = "instrumentname" in map(key_of, cells)  # whose cells show if they are symbols
    return bool((has_names or roles & {"strike", "asset"}) and roles.intersection(PRICE_ROLES))


def layouts(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    given: Mapping[str, str],
    where: str,
    key: str,
) -> dict[str | None, Layout]:
    """One layout under None, or one for "call" and one for "put" if they stand side by side."""
    if exotic := [n for n in header if _EXOTIC.search(key_of(n)) and key_of(n) not in given]:
        raise FieldError(
            where,
            f": the column {exotic[0]!r} suggests options that are not plain; to leave it "
            f"out, write {key}: {{file: ..., columns: {{{exotic[0]!r}: {IGNORE}}}}}",
        )
    named = [_with_half(name, given) for name in header]
    roles = [column.role for column, half in named if half is None]
    if any(roles.count(role) > 1 for role in PRICE_ROLES):
        named = _around_the_strike(named, where)
    found = {}
    for kind in dict.fromkeys(half for c, half in named if c.role in PRICE_ROLES):
        own = [(i, c) for i, (c, half) in enumerate(named) if half in (kind, None)]
        found[kind] = _with_sided_sizes(
            [
                (i, c if key_of(c.name) in given else _by_cells(c, _sample(rows, i), kind))
                for i, c in own
            ]
        )
        _require_prices(found[kind], where, key)
    return found


def doubtful_columns(
    layout: Layout, rows: Sequence[Sequence[str]], given: Mapping[str, str]
) -> Iterator[tuple[str, str]]:
    """Each ignored column whose name suggests a term that no other gives, and that term."""
    roles = {"size" if c.role in SIZE_ROLES else c.role for _, c in layout}
    symbols = (cell for i, c in layout if c.role == "asset" for cell in _sample(rows, i))
    roles |= {"maturity"} if any(map(option_symbol, symbols)) else set()
    for i, (name, role, _) in layout:
        hints = [r for r, hint in _HINTS.items() if r not in roles and hint.search(key_of(name))]
        if role == IGNORE and key_of(name) not in given and hints and _sample(rows, i):
            yield name, hints[0]


def _sample(rows: Sequence[Sequence[str]], place: int) -> list[str]:
    spread = rows[:: max(len(rows) // _SAMPLE, 1)]
    return [row[place] for row in spread if place < len(row) and not is_blank(row[place])]


def _by_cells(column: Column, cells: list[str], kind: str | None) -> Column:
    """Symbols and styles are plain to see, whatever their column is called."""
    if column.role != IGNORE or not cells:
        return column
    if all(key_of(cell) in ("american", "european") for cell in cells):
        return column._replace(role="style")
    symbols = map(option_symbol, cells)
    if all(each and kind in (None, TYPE_OF[key_of(each.type)]) for each in symbols):
        return column._replace(role="asset")
    return column


def _with_sided_sizes(layout: Layout) -> Layout:
    """Of two columns that are both called Size, the one on the bid's side is the bid's."""
    places = {role: [i for i, c in layout if c.role == role] for role in ("size", *_SIDES)}
    if [len(each) for each in places.values()] != [2, 1, 1]:
        return layout
    sides = sorted(_SIDES, key=places.__getitem__)
    roles = {i: f"{side}_size" for i, side in zip(places["size"], sides, strict=True)}
    return [(i, c._replace(role=roles.get(i, c.role))) for i, c in layout]


def _require_prices(layout: Layout, where: str, key: str) -> None:
    present = [column.role for _, column in layout]
    for side in _SIDES:
        if side not in present and f"{side}_volatility" not in present:
            raise FieldError(
                where,
                f": {side} is missing; add it, or name its column with "
                f"{key}: {{file: ..., columns: {{NAME: {side}}}}}",
            )
    if twice := [role for role in PRICE_ROLES if present.count(role) > 1]:
        raise FieldError(where, f": two columns give the {twice[0]}; keep one")


def _with_half(name: str, given: Mapping[str, str]) -> tuple[Column, str | None]:
    """The column, and "call" or "put" if its name says that it is for only those.

    That is as in Call Bid, P_ASK and Bid (Put). Some exports head the symbols with the bare word.
    """
    column, key = chain_column(name, given), key_of(name)
    is_known = column.role != IGNORE and key not in given
    for half in ("call", "put") * (not is_known):
        rests = [key.removeprefix(word) for word in (f"{half}s", half, half[0])]
        rests += [key.removesuffix(word) for word in (f"{half}s", half)]
        for rest in (rest for rest in rests if rest != key and len(key) > 1):
            inner = chain_column(rest, {}) if rest else Column(name, "asset")
            if inner.role != IGNORE and key not in given:
                return inner._replace(name=name), half
        if half in re.findall("[a-z]+", re.sub("s\\b", "", name.casefold())):
            return column, half
    return column, None


def _around_the_strike(
    named: list[tuple[Column, str | None]], where: str
) -> list[tuple[Column, str | None]]:
    """Calls stand left of the strike unless a name says not. A term given once is of both."""
    roles = [column.role for column, _ in named]
    places = [i for i, role in enumerate(roles) if role in PRICE_ROLES]
    if roles.count("strike") != 1 or not places[0] < (middle := roles.index("strike")) < places[-1]:
        raise FieldError(
            where,
            ": cannot tell the calls' columns from the puts'; put the strike between them, "
            "or name them as in Call Bid and Put Bid",
        )

    is_mirrored = any(half == ("put", "call")[i > middle] for i, (_, half) in enumerate(named))

    def half_at(i: int) -> str | None:
        before, after = roles[:middle], roles[middle:]
        is_on_both_sides = roles[i] in before and roles[i] in after
        return ("call", "put")[(i > middle) != is_mirrored] if is_on_both_sides else None

    return [(column, half or half_at(i)) for i, (column, half) in enumerate(named)]
