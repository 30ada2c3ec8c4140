"""What each column of a book means, from the names that brokers and risk systems give them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

from nnbsde.errors import FieldError
from nnbsde.finance.terms.fields import folded
from nnbsde.spelling import is_misspelling

_Meaning = TypeVar("_Meaning")


def by_word(words: Mapping[_Meaning, str]) -> dict[str, _Meaning]:
    """Each word's meaning, from each meaning's words."""
    return {word: meaning for meaning, listed in words.items() for word in listed.split()}


IGNORE = "ignore"
# Names are compared without their spaces and punctuation, so Put/Call is putcall.
_NAMES = {
    "asset": """asset symbol ticker tickersymbol underlying underlier underlyingsymbol
        underlyingticker underlyingasset und undsymbol root rootsymbol instrument security contract
        financialinstrument optionsymbol contractsymbol localsymbol occ occsymbol osi osisymbol""",
    "type": """type putcall callput putorcall callorput pc cp cpflag putcallflag right optionright
        optiontype opttype contracttype instrumenttype securitytype sectype assettype assetclass
        assetcategory product producttype kind""",
    "strike": "strike strikeprice strikepx exerciseprice strk k",
    "maturity": """maturity maturitydate expiry expirydate expiration expirationdate exp expdate
        expires tenor timetomaturity timetoexpiry lasttradedateorcontractmonth""",
    "quantity": """quantity qty netqty netquantity position pos netposition positionqty
        positionsize size units shares contracts numcontracts numberofcontracts lots""",
    "side": "side buysell buyorsell bs longshort longorshort ls direction action positionside",
    "multiplier": "multiplier mult contractmultiplier contractsize lotsize pointvalue",
    "currency": "currency ccy curr currencyprimary tradecurrency",
    "style": "style exercise exercisestyle exstyle exercisetype optionstyle",
}
ROLES = tuple(_NAMES)
_ROLE_OF = by_word(_NAMES)

# A column is only informative if its whole name is made of these words. So Avg Price is, and
# Barrier Price is not.
_FIGURES = """price px cost basis value val mv premium proceeds bid ask mid mark last close pnl pl
    gain loss profit return change chg commission comm fees fee delta gamma vega theta rho iv
    impliedvol impliedvolatility openinterest chng pv npv mtm netliq ivrank daysopen daysheld
    """.split()  # noqa: SIM905
_QUALIFIERS = """avg average market mkt current net total open closing entry trade purchase
    position unrealized unrealised realized realised daily day today s fifo money per share unit
    underlying und prior prev previous settle settlement dollar percent pct usd eur gbp
    """.split()  # noqa: SIM905
_FIGURE = re.compile("(?:{0})*(?:{1})(?:{0}|{1})*".format(*map("|".join, (_QUALIFIERS, _FIGURES))))
_LABELS = (
    "(client)?(account|acct|portfolio|book|desk|trader|strategy|broker|counterparty|client)"
    "(id|no|number|name|code|alias)?",
    "(trade|position|deal|order|security|instrument|con|leg|row|line|ticket)?"
    "(id|no|number|ref|reference)",
    "(security|instrument|company|symbol)?(description|desc|name)",
    "(trade|report|asof|purchase|entry|open)date",
    "(listing|primary)?exchange",
    "(pct|percent)of(account|acct|portfolio|nav)",
    "notes?|comments?|remarks?|memo|label|tags?|leg|row|line|cusip|isin|sedol|figi|asof|sector",
)
_LABEL = re.compile("|".join(_LABELS))
_LONGEST_NAME = 60  # no known name is longer, and the patterns are slow on long text

# A name can carry the unit of the bare numbers under it, as Strike % and Expiry (days) do.
_UNITS = {
    "strike": {"pct": "%", "percent": "%", "pctofspot": "%", "usd": "", "eur": "", "gbp": ""},
    "maturity": {"days": "d", "weeks": "w", "months": "M", "years": "Y", "yrs": "Y"},
}
_DAYS_LEFT = re.compile(r"dte|days(left|to(expiry|expiration|maturity))")


class Column(NamedTuple):
    name: str  # as the file writes it
    role: str | None  # one of ROLES, or IGNORE; None if it is unknown
    unit: str = ""

    @property
    def is_figure(self) -> bool:
        """Whether it holds prices or the like, which show the file's decimal mark."""
        return self.role == IGNORE and bool(_FIGURE.fullmatch(key_of(self.name)[:_LONGEST_NAME]))


def key_of(name: object) -> str:
    return _key(str(name))


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    text = folded(name).replace("%", "pct")
    return "no" if text == "#" else "".join(filter(str.isalnum, text))


def column_named(name: str, given: Mapping[str, str]) -> Column:
    """`given` holds the roles that the contract file assigns, by `key_of` the name."""
    key = key_of(name)
    role = given.get(key) or _known_role(key)
    if role is None and (parts := re.fullmatch(r"(.+)\((.+)\)", name)):  # as in Qty (Quantity)
        short, spelled_out = (_known_role(key_of(part)) for part in parts.groups())
        role = short if short == spelled_out else None
    if role == "maturity" and _DAYS_LEFT.fullmatch(key):
        return Column(name, role, "d")
    units = _UNITS.get(role or "", {}).items()
    found = [unit for word, unit in units if key.endswith(word) or key.startswith(word)]
    return Column(name, role, found[0] if found else "")


def _known_role(key: str) -> str | None:
    if key in _ROLE_OF or len(key) > _LONGEST_NAME:
        return _ROLE_OF.get(key)
    for role, units in _UNITS.items():
        if any(_ROLE_OF.get(key.removesuffix(word).removesuffix("in")) == role for word in units):
            return role
    is_informative = any(pattern.fullmatch(key) for pattern in (_FIGURE, _LABEL, _DAYS_LEFT))
    return IGNORE if is_informative else None


def is_header(cells: Sequence[str], given: Mapping[str, str]) -> bool:
    """A title may use one or two of the names, as in `Symbol: ACME, Currency: USD`."""
    roles = {column_named(cell, given).role for cell in cells} - {None, IGNORE}
    return len(roles) >= 3 or {"asset", "quantity"} <= roles


def require_understood(columns: Sequence[Column], where: str) -> None:
    named = [column for column in columns if column.name]
    counts = Counter(folded(column.name) for column in named if column.role != IGNORE)
    if twice := [key for key, count in counts.items() if count > 1]:
        raise FieldError(where, f": the column {twice[0]} is given twice; keep one")
    if strange := [column.name for column in named if column.role is None]:
        meant = [role for role in ROLES if is_misspelling(strange[0], role)]
        example = ", ".join(f"{name!r}: {IGNORE}" for name in strange)
        raise FieldError(
            where,
            f": unknown column {', '.join(map(repr, strange))}, which could change the "
            f"price{f'; did you mean {meant[0]!r}?' if meant else '.'} In the contract, write "
            f"book: {{file: ..., columns: {{{example}}}}} to leave it out, or put one of "
            f"{', '.join(ROLES)} in place of {IGNORE}",
        )
    for role in ("asset", "quantity"):
        if role not in (column.role for column in columns):
            raise FieldError(
                where,
                f": {role} is missing; add it, or name its column with "
                f"book: {{file: ..., columns: {{NAME: {role}}}}}",
            )
