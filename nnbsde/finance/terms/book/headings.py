"""Rows that hold only an expiry, and head the options below them."""

import re
from collections.abc import Sequence

from nnbsde.finance.terms.dates import is_date

# As in Expiry: 17 DEC 27 (347 days).
_HEADING = re.compile(
    r"(?:exp[a-z]*(?: date| on)?:?[ ,])?(?P<day>[^(]+?)(?: ?\(.*)?", re.IGNORECASE
)
_FILLERS = ("", "true", "false")  # a table's flags are filled in even in such a row


def heading_date(cells: Sequence[str]) -> str | None:
    """A comma after its label, or before its year, may have split it into several cells."""
    filled = [cell for cell in cells if cell.casefold() not in _FILLERS]
    if not filled or len(filled) > 3 or not (found := _HEADING.fullmatch(",".join(filled))):
        return None
    # Other cells that spell a date are a row's own, as with the ticker NOV in NOV,10,25.
    day = re.sub(r"( \d\d?),(\d{4})$", r"\1, \2", found["day"])
    return day if not re.search(r",\S", day) and is_date(day) else None
