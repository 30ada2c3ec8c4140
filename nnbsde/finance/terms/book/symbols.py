"""Option symbols, which hold an option's terms in one word."""

import re
from functools import lru_cache
from typing import NamedTuple

from nnbsde.finance.terms.fields import tidy

# ACME 270618C00090000 is the OCC's form: root, YYMMDD, C or P, and the strike in thousandths.
# Some brokers put a sign or O: before it, and write the strike as it is: .ACME270618C90.
_OCC = re.compile(
    r"(?:O:|[-+.])?(?P<root>\w[\w./ ]{0,7}?) ?(?P<day>\d{6})(?P<type>[CP])"
    r"(?:(?P<thousandths>\d{8})|(?P<strike>[1-9]\d{0,4}(?:\.\d+)?|0?\.\d+))",
    re.IGNORECASE,
)
# ACME 18JUN27 90 C, and ACME 06/18/2027 90.00 Call.
_SPELLED = re.compile(
    r"(?P<root>.{1,20}?) (?P<day>\d[\w/-]{5,10}) (?P<strike>\d[\d.,]*) (?P<type>C|P|Call|Put)",
    re.IGNORECASE,
)
# Exchanges of coins write BTC-17DEC27-54000-C, XRP_USDC-17DEC27-0d625-C or BTC-USD-271217-54000-C.
_OF_A_COIN = re.compile(
    r"(?P<root>[A-Z]{2,8})(?:[-_]USD[CT]?)?-(?P<day>\d\d?[A-Z]{3}\d\d|\d{6})"
    r"-(?P<strike>\d+(?:[.d]\d+)?)-(?P<type>[CP])(?:-USD[CT])?",
    re.IGNORECASE,
)
# Weekly and afternoon series have roots of their own. No rule finds them, as GOOGL is not GOOG.
_UNDERLYINGS = {
    **dict.fromkeys(("SPXW", "SPXPM", "SPXQ"), "SPX"),
    **dict.fromkeys(("RUTW", "RUTQ"), "RUT"),
    **{"NDXP": "NDX", "VIXW": "VIX", "DJXW": "DJX", "XEO": "OEX"},
}
# Indices whose options are European. OEX is not among them.
_INDICES = """SPX XSP NANOS SPESG SPEQX XEO NDX XND NQX RUT MRUT RUI DJX VIX MXEA MXEF MXACW MXWLD
    MXUSA SOX XAU OSX HGX BKX UTY CBTX MBTX SX5E ESTX50 OESX DAX ODAX OSMI UKX NKY N225
    HSI XJO NIFTY BANKNIFTY""".split()  # noqa: SIM905


class OptionSymbol(NamedTuple):
    """The terms, each as a column of its own would write it."""

    root: str
    type: str
    strike: str | float
    maturity: str
    is_on_a_coin: bool = False

    @property
    def multiplier(self) -> float:
        """The units in a standard contract."""
        return 1.0 if self.is_on_a_coin else 100.0

    @property
    def is_american(self) -> bool:
        """As options on single shares and funds usually are."""
        root = self.root.upper().strip("^$. ")
        return not (self.is_on_a_coin or root in _INDICES or underlying(root) in _INDICES)


def underlying(root: str) -> str:
    return _UNDERLYINGS.get(root.upper(), root)


def option_symbol(text: object) -> OptionSymbol | None:
    return _symbol(tidy(text))


@lru_cache(maxsize=2**16)  # each pass over a chain asks for its symbols again
def _symbol(text: str) -> OptionSymbol | None:
    if found := _OCC.fullmatch(text):
        strike = (
            int(found["thousandths"]) / 1000 if found["thousandths"] else float(found["strike"])
        )
        return OptionSymbol(found["root"], found["type"], strike, "20" + found["day"])
    if found := _SPELLED.fullmatch(text):
        return OptionSymbol(found["root"], found["type"], found["strike"], found["day"])
    if found := _OF_A_COIN.fullmatch(text):
        strike, day = float(found["strike"].lower().replace("d", ".")), found["day"]
        return OptionSymbol(found["root"], found["type"], strike, "20" * day.isdigit() + day, True)
    return None
