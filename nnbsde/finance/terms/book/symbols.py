"""Option symbols, which hold an option's terms in one word."""

import re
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


class OptionSymbol(NamedTuple):
    """The terms, each as a column of its own would write it."""

    root: str
    type: str
    strike: str | float
    maturity: str


def option_symbol(text: object) -> OptionSymbol | None:
    if found := _OCC.fullmatch(tidy(text)):
        strike = (
            int(found["thousandths"]) / 1000 if found["thousandths"] else float(found["strike"])
        )
        return OptionSymbol(found["root"], found["type"], strike, "20" + found["day"])
    if found := _SPELLED.fullmatch(tidy(text)):
        return OptionSymbol(found["root"], found["type"], found["strike"], found["day"])
    return None
