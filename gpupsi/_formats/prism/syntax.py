"""PRISM's tokens and expressions. An expression becomes postfix terms, in which names are still names."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn, TypeAlias

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._expressions.code import Op

_TOKEN = re.compile(
    r"""(?P<skip>\s+|//[^\n]*|/\*.*?\*/)
      | (?P<number>(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<word>[^\W\d]\w*)
      | (?P<text>"[^"\n]*")
      | (?P<symbol><=>|=>|->|\.\.|[<>!]=|\S)""",
    re.VERBOSE | re.DOTALL,
)
_DEPTH = 40  # of brackets; each is a dozen calls deep in Python
FUNCTIONS = {"floor": 1, "ceil": 1, "round": 1, "min": 2, "max": 2, "mod": 2, "pow": 2, "log": 2}  # operands


class Token(NamedTuple):
    kind: str
    text: str
    line: int


class Name(NamedTuple):
    text: str  # a label keeps its quotes
    place: str


class Call(NamedTuple):
    """Of a function on the last values. It stays a name for now, as a module's copy may rename it."""

    text: str
    operands: int
    place: str


Term: TypeAlias = Op | float | Name | Call
Expression: TypeAlias = list[Term]


class Reader:
    def __init__(self, text: str, file: str = "") -> None:
        self.file, self.tokens, line = file, list[Token](), 1
        for match in _TOKEN.finditer(text):
            if match.lastgroup != "skip":
                self.tokens.append(Token(match.lastgroup or "", match.group(), line))
            line += match.group().count("\n")
        self.tokens += [Token("end", "", line)] * 4
        self.at = self.depth = 0

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[self.at + ahead]

    @property
    def place(self) -> str:
        return f"{self.file}line {self.peek().line}"

    def fail(self, wanted: str) -> NoReturn:
        found = repr(self.peek().text[:40]) if self.peek().text else "the end of the file"
        raise ModelError(
            f"{self.place}: expected {wanted} but found {found}. Check it against PRISM's syntax."
        )

    def accept(self, *texts: str) -> str:
        text = self.peek().text if self.peek().text in texts else ""
        self.at += bool(text)
        return text

    def expect(self, *texts: str) -> None:
        for text in texts:
            if not self.accept(text):
                self.fail(repr(text))

    def take(self, kind: str = "word") -> str:
        if self.peek().kind != kind:
            self.fail("a name in quotes" if kind == "text" else "a name")
        self.at += 1
        return self.peek(-1).text

    def expression(self) -> Expression:
        return self._nested(self._conditional)

    def bound(self) -> Expression:
        """On a time. What follows it begins another expression."""
        return self._nested(self._sum)

    def _nested(self, rule: Callable[[], Expression]) -> Expression:
        self.depth += 1
        if self.depth > _DEPTH:
            raise ModelError(f"{self.place}: the expression is nested over {_DEPTH} deep. Simplify it.")
        terms = rule()
        self.depth -= 1
        return terms

    def _conditional(self) -> Expression:
        terms, branches = self._implication(), 0
        while self.accept("?"):
            terms += self.expression()
            self.expect(":")
            terms, branches = terms + self._implication(), branches + 1
        return terms + [Op.IF] * branches

    def _implication(self) -> Expression:
        def disjunction() -> Expression:
            return self._series({"|": Op.OR}, lambda: self._series({"&": Op.AND}, self._negation))

        terms = self._series({"<=>": Op.EQ}, disjunction)
        return [*terms, Op.NOT, *self._nested(self._implication), Op.OR] if self.accept("=>") else terms

    def _series(self, operators: Mapping[str, Op], operand: Callable[[], Expression]) -> Expression:
        terms = operand()
        while symbol := self.accept(*operators):
            terms += [*operand(), operators[symbol]]
        return terms

    def _negation(self) -> Expression:
        if self.accept("!"):
            return [*self._nested(self._negation), Op.NOT]
        orders = {"<": Op.LT, "<=": Op.LE, ">": Op.GT, ">=": Op.GE}
        return self._series({"=": Op.EQ, "!=": Op.NE}, lambda: self._series(orders, self._sum))

    def _sum(self) -> Expression:
        return self._series(
            {"+": Op.ADD, "-": Op.SUB}, lambda: self._series({"*": Op.MUL, "/": Op.DIV}, self._power)
        )

    def _power(self) -> Expression:
        terms = self._signed()
        while self.accept("^"):
            terms += [*self._signed(), Call("^", 2, self.place)]
        return terms

    def _signed(self) -> Expression:
        return [*self._nested(self._signed), Op.NEG] if self.accept("-") else self._atom()

    def _atom(self) -> Expression:
        kind, text, _ = self.peek()
        if self.accept("("):
            terms = self.expression()
            self.expect(")")
            return terms
        if kind not in ("number", "word", "text") or (
            kind == "number" and not float(text) < _limits.MAGNITUDE
        ):
            self.fail("a name, or a number of ordinary size")
        if text in (*FUNCTIONS, "func") and self.peek(1).text == "(":
            return self._call()
        place = self.place
        self.at += 1
        if kind == "number" or text in ("true", "false"):
            return [float(text) if kind == "number" else float(text == "true")]
        return [Name(text, place)]

    def _call(self) -> Expression:
        function, place = self.take(), self.place
        self.expect("(")
        if function == "func":
            function = self.take()
            self.expect(",")
        terms = self.expression()
        if self.peek().text != ",":
            terms.append(Call(function, 1, place))
        calls = 0
        while (not calls or function in ("min", "max")) and self.accept(","):
            terms += [*self.expression(), Call(function, 2, place)]
            calls += 1
        self.expect(")")
        return terms
