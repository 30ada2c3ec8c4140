"""The stretch of time in which a term acts at any moment, as in "continuous from 3M to 9M"."""

import math
import re
from typing import Any, NamedTuple

from nnbsde.errors import FieldError
from nnbsde.finance.terms.fields import folded, shown
from nnbsde.finance.terms.reading import Reading

WINDOW_WORDS = "from", "to", "until"
_ENDS = re.compile(r"(?:from (?P<first>.+?))?(?:(?:^| )(?:to|until) (?P<last>.+))?")


class Window(NamedTuple):
    """Both ends belong to it. One that is infinite is the trade's own."""

    start: float = -math.inf
    end: float = math.inf

    @property
    def dates(self) -> list[float]:
        return [t for t in self if math.isfinite(t)]

    def holds(self, t: float) -> bool:
        return self.start <= t <= self.end

    def is_open_after(self, t: float) -> bool:
        """Whether it holds a step that starts at `t`. No step crosses one of its ends."""
        return self.start <= t < self.end

    def within(self, other: "Window") -> "Window":
        return Window(max(self.start, other.start), min(self.end, other.end))


ALWAYS = Window()


def window_after(
    word: str, stated: Any, field: str, tenor: float, reading: Reading
) -> Window | None:
    """None unless `stated` starts with that `word`."""
    first, _, ends = folded(stated).partition(" ") if isinstance(stated, str) else ("", "", "")
    return read_window(ends, field, tenor, reading) if first == word else None


def read_window(text: str, field: str, tenor: float, reading: Reading) -> Window:
    """In times from today. `tenor`, and any span in the `text`, count from the trade date."""
    if not (ends := _ENDS.fullmatch(folded(text))):
        raise FieldError(
            field, f": cannot read {shown(text)}; write from DATE, to DATE, or both, as in from 6M"
        )
    then = reading.on_trade_date()
    first, last = (
        then.same_date(then.signed_time(end, field)) if end else default
        for end, default in zip(ends.groups(), (-math.inf, tenor), strict=True)
    )
    if (late := max(first, last)) > tenor:
        raise FieldError(
            field, f": {then.moment(late)} is after the maturity, {then.moment(tenor)}; move it"
        )
    if (opens := first if ends["first"] or last < 0 else 0.0) >= last:
        raise FieldError(
            field,
            f": the window from {then.moment(opens)} to {then.moment(last)} is empty; "
            "it must open before it closes",
        )
    if -math.inf < first < 0 or last < 0:
        reading.begun.append(field)
    if last <= 0:
        reading.doubt("schedule", f"{field}: its window is past, so it does nothing.")
    return from_today(Window(first or -math.inf, last if last < tenor else math.inf), reading)


def from_today(window: Window, reading: Reading) -> Window:
    """One whose times count from the trade date."""
    return Window(*(reading.from_today(t) if math.isfinite(t) else t for t in window))
