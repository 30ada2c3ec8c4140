"""Payoff formulas, parsed into a flat list of operations. Nothing goes to `eval`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from nnbsde.errors import InputError
from nnbsde.finance.terms.fields import folded, shown, tidy
from nnbsde.finance.terms.numbers import CURRENCY_SIGNS, evident_mark, is_number
from nnbsde.spelling import unknown_name

LONGEST_FORMULA = 50_000  # characters
DEEPEST_NESTING = 120

STATISTICS = ("running_average", "running_max", "running_min", "realised_variance")
_SPELLINGS = {"realized_variance": "realised_variance", "ln": "log"}
UNARY_FUNCTIONS = ("abs", "exp", "log", "sqrt")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_TOKEN = re.compile(
    r"(?P<number>(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?)|(?P<name>[^\W\d][\w.]*|`[^`]+`)"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/(),<>])|(?P<other>\S)"
)
_HINTS = {
    "^": "write powers as **",
    "=": "write equality as ==",
    ";": "separate arguments with commas, and write decimals with a point",
    ",": "write numbers with a decimal point and no thousands separator",
    "`": "close the name with a second backtick",
    **dict.fromkeys(CURRENCY_SIGNS, "write amounts without a currency sign"),
}


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class Instruction(NamedTuple):
    operation: str
    argument: float  # a constant, an index, or how many operands to take


@dataclass(frozen=True)
class Formula:
    """A formula in postfix order. `statistics` lists (function, formula of the spots)."""

    program: tuple[Instruction, ...]
    statistics: tuple[tuple[str, Formula], ...] = field(default=())

    @classmethod
    def parse(cls, text: object, asset_names: Sequence[str]) -> Formula:
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            raise InputError(f"payoff must be a formula such as max(A - 90, 0), not {shown(text)}")
        if len(str(text)) > LONGEST_FORMULA:
            raise InputError(f"payoff is longer than the limit of {LONGEST_FORMULA} characters")
        return _Parser(tidy(text), asset_names).parse()

    @property
    def is_asset(self) -> bool:
        return [step.operation for step in self.program] == ["asset"]


class _Parser:
    """Recursive descent with Python's precedence. Only nesting recurses, so length is no limit."""

    def __init__(self, text: str, asset_names: Sequence[str]) -> None:
        self.text, self.names = text, list(asset_names)
        self.assets = {folded(name): index for index, name in enumerate(asset_names)}
        tokens = [_Token(m.lastgroup or "", m[0], m.start()) for m in _TOKEN.finditer(text)]
        self.tokens = [_Token("end", "", len(text)), *reversed(tokens)]
        self.numbers_by_end = {t.position + len(t.text): t for t in tokens if t.kind == "number"}
        self.program: list[Instruction] = []
        self.statistics: list[tuple[str, Formula]] = []
        self.depth = 0

    def parse(self) -> Formula:
        self._comparison()
        if self.tokens[-1].kind != "end":
            self._unexpected("an operator")
        return Formula(tuple(self.program), tuple(self.statistics))

    def _take(self, *symbols: str) -> str | None:
        return self.tokens.pop().text if self.tokens[-1].text in symbols else None

    def _emit(self, operation: str, argument: float) -> None:
        self.program.append(Instruction(operation, argument))

    def _comparison(self) -> None:
        self._sum()
        chain = []
        while sign := self._take(*_COMPARISONS):
            chain.append(sign)
            self._sum()
        if chain:
            self._emit(" ".join(chain), len(chain) + 1)

    def _sum(self) -> None:
        self._product()
        while sign := self._take("+", "-"):
            self._product()
            self._emit(sign, 2)

    def _product(self) -> None:
        self._factor()
        while sign := self._take("*", "/"):
            self._factor()
            self._emit(sign, 2)

    def _factor(self) -> None:
        self.depth += 1
        if self.depth > DEEPEST_NESTING + 1:
            self._fail(self.tokens[-1], f"nested deeper than the limit of {DEEPEST_NESTING}")
        if sign := self._take("+", "-"):
            self._factor()
            if sign == "-":
                self._emit("negate", 1)
        else:
            self._atom()
            if self._take("**"):
                self._factor()
                self._emit("**", 2)
        self.depth -= 1

    def _atom(self) -> None:
        if self._take("("):
            self._comparison()
            self._close()
            return
        if self.tokens[-1].kind not in ("number", "name"):
            self._unexpected("a number, a name or '('")
        token = self.tokens.pop()
        if token.kind == "number":
            value = float(token.text.rstrip("%")) / (100 if token.text.endswith("%") else 1)
            if not value < 1e38:
                self._fail(token, f"{token.text} is too large a number")
            self._emit("percentage" if token.text.endswith("%") else "constant", value)
        elif self._take("("):
            self._call(token)
        elif (name := folded(token.text.strip("`"))) in self.assets:
            self._emit("asset", self.assets[name])
        else:
            self._fail(token, unknown_name("name", token.text, self.names))

    def _call(self, token: _Token) -> None:
        name = _SPELLINGS.get(folded(token.text), folded(token.text))
        functions = ["max", "min", *UNARY_FUNCTIONS, *STATISTICS]
        if name not in functions:
            self._fail(token, unknown_name("function", token.text, functions))
        first, after_commas = len(self.program), []
        self._comparison()
        while (comma := self.tokens[-1]).text == ",":
            self.tokens.pop()
            after_commas.append((comma, self.tokens[-1]))
            self._comparison()
        self._close()
        count = len(after_commas) + 1
        if name in ("max", "min") and count < 2:
            self._fail(token, f"{name} takes two or more arguments; over time, use running_{name}")
        if name not in ("max", "min") and count > 1:
            self._fail(token, f"{name} takes one argument; write decimals with a point")
        if count > 2:  # with one comma fewer, the call would still have its two arguments
            self._refuse_commas_in_numbers(after_commas)
        if name not in STATISTICS:
            self._emit(name, count)
            return
        statistic = name, Formula(tuple(self.program[first:]))
        if any(step.operation == "statistic" for step in self.program[first:]):
            self._fail(token, f"{name} takes a formula of the assets, with no statistic inside")
        if statistic not in self.statistics:
            self.statistics.append(statistic)
        self.program[first:] = [Instruction("statistic", self.statistics.index(statistic))]

    def _refuse_commas_in_numbers(self, after_commas: list[tuple[_Token, _Token]]) -> None:
        """Each of one call's commas comes with the token that follows it."""
        is_spaced = any(right.position > comma.position + 1 for comma, right in after_commas)
        for comma, right in after_commas:
            left = self.numbers_by_end.get(comma.position)
            if left is None or right.kind != "number" or right.position > comma.position + 1:
                continue
            # In max(A-90,B-90,0) every comma is tight, and nobody writes ninety as 90,0.
            if right.text == "0" and not is_spaced:
                continue
            if is_number(joined := f"{left.text},{right.text}"):
                decimal = f"{left.text.replace('.', '')}.{right.text}"
                as_one = decimal if evident_mark(joined) == "," else left.text + right.text
                self._fail(
                    left,
                    f"{joined} is ambiguous; write {as_one} for one number, "
                    f"or '{left.text}, {right.text}' with a space for two arguments",
                )

    def _close(self) -> None:
        if not self._take(")"):
            self._unexpected("')'")

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[-1]
        found = "the end" if token.kind == "end" else repr(token.text)
        hint = f"; {_HINTS[token.text]}" if token.text in _HINTS else ""
        self._fail(token, f"expected {wanted} but found {found}{hint}")

    def _fail(self, token: _Token, message: str) -> NoReturn:
        first = max(0, token.position - 30)
        excerpt, pointer = self.text[first : first + 70], " " * (token.position - first) + "^"
        raise InputError(
            f"payoff, character {token.position + 1}: {message}\n  {excerpt}\n  {pointer}"
        )
