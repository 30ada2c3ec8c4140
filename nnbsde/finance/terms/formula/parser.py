"""Parses a formula into a flat list of operations. Nothing goes to `eval`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from nnbsde.errors import FieldError
from nnbsde.finance.terms.fields import folded, shown, tidy
from nnbsde.finance.terms.formula.levels import Level, comparisons
from nnbsde.finance.terms.formula.program import Formula, Instruction
from nnbsde.finance.terms.formula.scope import STATISTICS, Scope
from nnbsde.finance.terms.formula.tokens import Token, Tokens
from nnbsde.finance.terms.formula.values import COMPARISONS, UNARY_FUNCTIONS
from nnbsde.finance.terms.limits import require_few_variables
from nnbsde.finance.terms.windows import WINDOW_WORDS, read_window
from nnbsde.spelling import unknown_name

LONGEST_FORMULA = 50_000  # characters
DEEPEST_NESTING = 120
_MOST_OPERATIONS = 100_000  # `each` within `each` multiplies them by the number of assets

EACH = "each"
WORDS = (EACH, "and", "or", "not")
_POOLS = ("max", "min", "sum", "mean", "touched")  # of any number of arguments
_FUNCTIONS = (*_POOLS, "if", "start", *UNARY_FUNCTIONS, *STATISTICS)
_SPELLINGS = {"realized_variance": "realised_variance", "ln": "log"}
# How tightly each operator binds, as in Python.
_NOT, _COMPARISON, _SIGN = 3, 4, 7
_STRENGTHS = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "**": 8}
_STRENGTHS |= dict.fromkeys(COMPARISONS, _COMPARISON)


def parse_formula(text: object, field: str, scope: Scope) -> Formula:
    """Any statistic or touch that the formula uses is added to `scope`."""
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise FieldError(field, f" must be a formula such as max(A - 90, 0), not {shown(text)}")
    if len(str(text)) > LONGEST_FORMULA:
        raise FieldError(field, f" is longer than the limit of {LONGEST_FORMULA} characters")
    parser = _Parser(Tokens(tidy(text), field), scope)
    parser.expression()
    if parser.tokens.next.kind != "end":
        parser.tokens.unexpected("an operator")
    return Formula(tuple(parser.program), field, tidy(text))


@dataclass
class _Round:
    """The asset for which `each` stands in one call."""

    asset: int = 0
    is_used: bool = False


class _Parser:
    """Precedence climbing. Only nesting recurses, so length is no limit."""

    def __init__(self, tokens: Tokens, scope: Scope) -> None:
        self.tokens, self.scope = tokens, scope
        self.program: list[Instruction] = []
        self.rounds: list[_Round] = []
        self.depth = 0

    def expression(self, weakest: int = 1) -> None:
        """Reads on for as long as the operators bind at least that tightly."""
        tokens = self.tokens
        self._operand()
        while (strength := _STRENGTHS.get(folded(tokens.next.text), 0)) >= weakest:
            signs = [folded(tokens.pop().text)]
            with self._nested(signs[0] in ("**", "and", "or")):
                self.expression(_SIGN if signs == ["**"] else strength + 1)
            while strength == _COMPARISON and (sign := tokens.take(*COMPARISONS)):
                signs.append(sign)
                self.expression(strength + 1)
            self._emit(" ".join(signs), len(signs) + 1)

    def _emit(self, operation: str, argument: float) -> None:
        self.program.append(Instruction(operation, argument))

    @contextmanager
    def _nested(self, levels: int = 1) -> Iterator[None]:
        self.depth += levels
        if self.depth > DEEPEST_NESTING:
            self.tokens.fail(self.tokens.next, f"nested deeper than the limit of {DEEPEST_NESTING}")
        yield
        self.depth -= levels

    def _operand(self) -> None:
        tokens = self.tokens
        if sign := tokens.take("+", "-"):
            with self._nested():
                self.expression(_SIGN)
            self.program += [Instruction("negate", 1)] * (sign == "-")
        elif "not" not in self.scope.coordinates and tokens.take("not"):
            with self._nested():
                self.expression(_NOT)
            self._emit("not", 1)
        elif tokens.take("("):
            with self._nested():
                self.expression()
            self._close()
        elif tokens.next.kind == "number":
            self._number(tokens.pop())
        elif tokens.next.kind == "name":
            token = tokens.pop()
            if tokens.take("("):
                with self._nested():
                    self._call(token)
            elif found := self.scope.reading.parameters.get(folded(token.text.strip("`"))):
                self.scope.reading.used_parameters.append(found)
                self._emit("percentage" if found.is_share else "constant", found.value)
            else:
                self._emit("state", self._coordinate(token))
        else:
            tokens.unexpected("a number, a name or '('")

    def _number(self, token: Token) -> None:
        value = float(token.text.rstrip("%")) / (100 if token.text.endswith("%") else 1)
        if not value < 1e38:
            self.tokens.fail(token, f"{token.text} is too large a number")
        self._emit("percentage" if token.text.endswith("%") else "constant", value)

    def _coordinate(self, token: Token) -> int:
        """An asset keeps its name, even if that is a word of the language."""
        if (name := folded(token.text.strip("`"))) in self.scope.coordinates:
            return self.scope.coordinates[name]
        if name != EACH:
            known = [*self.scope.names, *(p.name for p in self.scope.reading.parameters.values())]
            self.tokens.fail(token, unknown_name("name", token.text, known))
        if not self.rounds:
            self.tokens.fail(
                token, f"each needs a call of one argument around it, of {', '.join(_POOLS)}"
            )
        self.rounds[-1].is_used = True
        return self.rounds[-1].asset

    def _call(self, token: Token) -> None:
        tokens, name = self.tokens, _SPELLINGS.get(folded(token.text), folded(token.text))
        if name not in _FUNCTIONS:
            tokens.fail(token, unknown_name("function", token.text, _FUNCTIONS))
        first, commas = len(self.program), tokens.commas_of_call()
        if name == "touched":
            return self._touched(token, commas)
        if name in _POOLS and not commas:
            count = self._for_each_asset(token, name)
            self._close()
        else:
            self.expression()
            while tokens.take(","):
                self.expression()
            self._close()
            count = len(commas) + 1
        if name == "if" and count != 3:
            tokens.fail(token, "if takes three arguments: a condition, then, and otherwise")
        if name not in (*_POOLS, "if") and count > 1:
            tokens.fail(token, f"{name} takes one argument; write decimals with a point")
        # With one comma fewer, such a call would still have two arguments.
        if name in _POOLS and len(commas) > 1:
            tokens.refuse_commas_in_numbers(commas)
        if name in ("start", *STATISTICS):
            self.program[first:] = [self._leaf(token, name, Formula(tuple(self.program[first:])))]
            require_few_variables(self.scope.n_remembered, tokens.field)
        else:
            self._emit(name, count)

    def _touched(self, token: Token, commas: list[int]) -> None:
        """Each argument may end with its own window."""
        tokens, scope, first, levels = self.tokens, self.scope, len(self.program), list[Level]()
        for _ in range(len(commas) + 1):
            if commas:
                self.expression()
            else:
                self.program += [Instruction("or", 2)] * (
                    self._for_each_asset(token, "touched") - 1
                )
            condition, self.program[first:] = Formula(tuple(self.program[first:])), []
            own, is_any_reached = comparisons(condition, len(scope.assets))
            if not is_any_reached or not all(0 < each.level < 1e38 for each in own):
                tokens.fail(
                    token,
                    "touched compares assets with fixed, positive levels, as in touched(A <= 70) "
                    "or touched(each <= 70% * start(each))",
                )
            ends = tokens.rest_of_argument() if folded(tokens.next.text) in WINDOW_WORDS else ""
            window = read_window(ends, tokens.field, scope.tenor, scope.reading)
            levels += [replace(level, window=window) for level in own]
            if tokens.place not in commas:
                break
            tokens.pop()
        self._close()
        if len(commas) > 1:
            tokens.refuse_commas_in_numbers(commas)
        self._emit("state", scope.touch(levels))
        require_few_variables(scope.n_remembered, tokens.field)

    def _for_each_asset(self, token: Token, name: str) -> int:
        """Reads a call's only argument, once for each asset if it has `each`. Returns how often."""
        tokens, place, this = self.tokens, self.tokens.place, _Round()
        self.rounds.append(this)
        while this.asset == 0 or (this.is_used and this.asset < len(self.scope.assets)):
            tokens.place = place
            self.expression()
            this.asset += 1
            if len(self.program) > _MOST_OPERATIONS:
                tokens.fail(token, f"written out, it has over {_MOST_OPERATIONS:,} operations")
        self.rounds.pop()
        if not this.is_used and name != "touched" and tokens.next.text == ")":
            over_time = {"mean": "running_average", "sum": "a variable"}.get(
                name, f"running_{name}"
            )
            tokens.fail(
                token,
                f"{name} takes two or more arguments, or one with each; over time, use {over_time}",
            )
        return this.asset

    def _leaf(self, token: Token, name: str, argument: Formula) -> Instruction:
        """What stands for a call whose argument is not worked out on the spot."""
        scope, n_assets = self.scope, len(self.scope.assets)
        if name == "start":
            if not argument.is_one_of_first(n_assets):
                self.tokens.fail(token, "start takes an asset's name, or each")
            scope.uses_of_start.setdefault(asset := argument.coordinates.pop(), self.tokens.field)
            return Instruction("constant", scope.assets[asset].start)
        if max(argument.coordinates, default=0) >= n_assets:
            self.tokens.fail(
                token,
                f"{name} takes a formula of the assets, with no statistic inside, nor variable",
            )
        return Instruction("state", scope.statistic(name, argument))

    def _close(self) -> None:
        if not self.tokens.take(")"):
            self.tokens.unexpected("')'")
