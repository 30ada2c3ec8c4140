"""A formula's text as tokens, and errors that point at one of them."""

import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from nnbsde.errors import FieldError
from nnbsde.finance.terms.fields import folded
from nnbsde.finance.terms.numbers import CURRENCY_SIGNS, evident_mark, is_number

NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"(?P<number>(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?)|(?P<name>{NAME}|`[^`]+`)"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/(),<>])|(?P<other>\S)"
)
_HINTS = {
    "^": "write powers as **",
    "=": "write equality as ==",
    ";": "separate arguments with commas, and write decimals with a point",
    ",": "write numbers with a decimal point and no thousands separator",
    "`": "close the name with a second backtick",
    "&": "write it as and",
    "|": "write it as or",
    **dict.fromkeys(("if", "?"), "write a choice as if(condition, then, otherwise)"),
    **dict.fromkeys(CURRENCY_SIGNS, "write amounts without a currency sign"),
}


class Token(NamedTuple):
    kind: str
    text: str
    position: int


class Tokens:
    """Those of one `field`, with the `place` that reading has reached."""

    def __init__(self, text: str, field: str) -> None:
        self.text, self.field, self.place = text, field, 0
        self._all = [Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(text)]
        self._all.append(Token("end", "", len(text)))

    @property
    def next(self) -> Token:
        return self._all[self.place]

    def pop(self) -> Token:
        self.place += 1
        return self._all[self.place - 1]

    def take(self, *words: str) -> str | None:
        """The next token, if it is one of these."""
        return folded(self.pop().text) if folded(self.next.text) in words else None

    def rest_of_argument(self) -> str:
        """Takes the text up to the next comma or closing bracket, as it stands."""
        first = self.next.position
        while self.next.kind != "end" and self.next.text not in (",", ")"):
            self.pop()
        return self.text[first : self.next.position]

    def commas_of_call(self) -> list[int]:
        """The places of those that part the arguments which begin here."""
        depth, commas = 0, []
        for place in range(self.place, len(self._all)):
            text = self._all[place].text
            if (depth := depth + (text == "(") - (text == ")")) < 0:
                break
            commas += [place] * (depth == 0 and text == ",")
        return commas

    def refuse_commas_in_numbers(self, commas: Sequence[int]) -> None:
        around = [self._all[place - 1 : place + 2] for place in commas]
        is_spaced = any(right.position > comma.position + 1 for _, comma, right in around)
        for left, _, right in around:
            joined = self.text[left.position : right.position + len(right.text)]
            if left.kind != "number" or right.kind != "number" or " " in joined:
                continue
            # In max(A-90,B-90,0) every comma is tight, and nobody writes ninety as 90,0.
            if (right.text != "0" or is_spaced) and is_number(joined):
                decimal = f"{left.text.replace('.', '')}.{right.text}"
                as_one = decimal if evident_mark(joined) == "," else left.text + right.text
                self.fail(
                    left,
                    f"{joined} is ambiguous; write {as_one} for one number, "
                    f"or '{left.text}, {right.text}' with a space for two arguments",
                )

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        found = "the end" if token.kind == "end" else repr(token.text)
        hint = f"; {_HINTS[token.text]}" if token.text in _HINTS else ""
        self.fail(token, f"expected {wanted} but found {found}{hint}")

    def fail(self, token: Token, message: str) -> NoReturn:
        first = max(0, token.position - 30)
        excerpt, pointer = self.text[first : first + 70], " " * (token.position - first) + "^"
        raise FieldError(
            self.field, f", character {token.position + 1}: {message}\n  {excerpt}\n  {pointer}"
        )
