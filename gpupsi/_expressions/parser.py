"""The parser of numbers, conditions and measures. Text becomes postfix code and is never executed."""

import re
from collections.abc import Callable, Mapping
from typing import NoReturn

from gpupsi import _limits
from gpupsi._errors import ModelError, suggestion
from gpupsi._expressions.code import COMPARISONS, Code, Instruction, Op, stack_height
from gpupsi._expressions.names import Names, tidy

_SUMS = {"+": Op.ADD, "-": Op.SUB}
_PRODUCTS = {"*": Op.MUL, "/": Op.DIV, "//": Op.FLOORDIV, "%": Op.MOD}
_FUNCTIONS = {"min": Op.MIN, "max": Op.MAX, "abs": Op.ABS, "floor": Op.FLOOR, "ceil": Op.CEIL, "if": Op.IF}
_FUNCTIONS |= {"exp": Op.EXP, "log": Op.LOG, "sqrt": Op.SQRT}
_MEANS = "A measure is a mean already: write the expression alone."
_INSTEAD = {
    "pow": "Write x ** y.",
    "power": "Write x ** y.",
    "ln": "Write log(x), which is the natural one.",
    "log10": "Write log(x) / log(10).",
    "log2": "Write log(x) / log(2).",
    "round": "Write floor(x + 0.5).",
    "int": "Write floor(x).",
    "mod": "Write x % y.",
    "sum": "Write a + b.",
    "median": "Write quantile(x, 0.5).",
    "percentile": "Write quantile(x, 0.95).",
    **dict.fromkeys(("wait", "sojourn", "served", "quantile"), "It works in a measure only."),
    "ifelse": "Write if(condition, then, else).",
    **dict.fromkeys(("mean", "avg", "average", "e", "p", "prob"), _MEANS),
}
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<word>[^\W\d]\w*)
      | (?P<quoted>`[^`]*`|'[^']*'|"[^"]*")
      | (?P<symbol>\*\*|//|[<>=!]=|\S)""",
    re.VERBOSE,
)
_CURES = {
    "=": "Write == to compare.",
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "!": "Write 'not'.",
    ",": "Write decimals with a point, and no separator of thousands.",
    "^": "Write ** for a power.",
}


def parse(text: str, scope: Names, place: str) -> Code:
    return _Parser(tidy(text).replace("−", "-"), scope, place).run()


class _Parser:
    def __init__(self, text: str, scope: Names, place: str) -> None:
        self.text, self.scope, self.place = text, scope, place
        self.code: list[Instruction] = []
        self.kind = self.token = ""
        self.start = self.end = self.depth = 0

    def run(self) -> Code:
        self.check_length(len(self.text))
        self.advance()
        self.disjunction()
        if self.kind != "end":
            self.unexpected("an operator")
        if stack_height(self.code) > _limits.EXPRESSION_STACK:
            self.fail("the expression is nested too deeply. Simplify it.")
        return tuple(self.code)

    def fail(self, problem: str) -> NoReturn:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        raise ModelError(f"{self.place}: in {shown!r}, column {self.start + 1}: {problem}")

    def unexpected(self, wanted: str) -> NoReturn:
        found = "the end" if self.kind == "end" else repr(self.token)
        self.fail(f"expected {wanted} but found {found}. {_CURES.get(self.token, '')}".strip())

    def check_length(self, length: int) -> None:
        if length > _limits.EXPRESSION_LENGTH:
            self.fail(f"the expression is over the limit of {_limits.EXPRESSION_LENGTH:,} terms. Shorten it.")

    def advance(self) -> None:
        match = _TOKEN.search(self.text, self.end)
        if match is None:
            self.kind, self.token, self.start = "end", "", len(self.text)
            return
        self.kind, self.token = match.lastgroup or "", match.group()
        self.start, self.end = match.span()
        if self.kind == "quoted":
            self.kind, self.token = "name", self.token[1:-1].strip()
            return
        for name in self.scope.spaced if self.kind == "word" else ():
            end = self.start + len(name)
            if self.text.startswith(name, self.start) and not re.match(r"\w", self.text[end : end + 1]):
                self.kind, self.token, self.end = "name", name, end
                return

    def take(self, options: Mapping[str, Op]) -> Op | None:
        op = options.get(self.token.lower()) if self.kind in ("word", "symbol") else None
        if op is not None:
            self.advance()
        return op

    def accept(self, symbol: str) -> bool:
        return self.take({symbol: Op.STORE}) is not None

    def emit(self, op: Op) -> None:
        self.code.append(Instruction(op))

    def nested(self, rule: Callable[[], None]) -> None:
        self.depth += 1
        if self.depth > _limits.EXPRESSION_DEPTH:
            self.fail(f"the expression is nested over {_limits.EXPRESSION_DEPTH} deep. Simplify it.")
        rule()
        self.depth -= 1

    def series(self, options: Mapping[str, Op], operand: Callable[[], None]) -> None:
        operand()
        while (op := self.take(options)) is not None:
            operand()
            self.emit(op)

    def disjunction(self) -> None:
        self.series({"or": Op.OR}, lambda: self.series({"and": Op.AND}, self.negation))

    def negation(self) -> None:
        if self.accept("not"):
            self.nested(self.negation)
            self.emit(Op.NOT)
        else:
            self.comparison()

    def comparison(self) -> None:
        self.sum()
        previous: list[Instruction] = []
        while (op := self.take(COMPARISONS)) is not None:
            chained = bool(previous)
            self.code += previous  # a < b < c is a < b and b < c
            self.check_length(len(self.code))
            mark = len(self.code)
            self.sum()
            previous = self.code[mark:]
            self.emit(op)
            if chained:
                self.emit(Op.AND)

    def sum(self) -> None:
        self.series(_SUMS, lambda: self.series(_PRODUCTS, self.signed))

    def signed(self) -> None:
        sign = self.take(_SUMS)
        if sign is None:
            self.atom()
            if self.accept("**"):
                self.nested(self.signed)
                self.emit(Op.POW)
            return
        self.nested(self.signed)
        if sign is Op.SUB:
            self.emit(Op.NEG)

    def atom(self) -> None:
        if self.accept("("):
            self.nested(self.disjunction)
            self.close()
        elif self.kind == "number":
            if not float(self.token) < _limits.MAGNITUDE:
                self.fail(f"the number is too large; the limit is {_limits.MAGNITUDE:g}.")
            self.code.append(Instruction(Op.NUMBER, float(self.token)))
            self.advance()
        elif self.kind == "word" and self.text[self.end :].lstrip().startswith("("):
            self.call()
        elif self.kind in ("word", "name"):
            self.name()
        else:
            self.unexpected("a number or a name")

    def name(self) -> None:
        if self.token in self.scope.formulas:
            self.code += self.scope.formulas[self.token]
            self.check_length(len(self.code))
            self.advance()
            return
        name = self.scope.spelling(self.token)
        if name is None and self.token.lower() in ("inf", "infinity", "nan"):
            self.fail("numbers must be finite. Give a large one instead.")
        if name is None:
            odd = any(not known.replace(" ", "").isidentifier() for known in self.scope.names)
            quoting = " Put a name with punctuation between `backquotes`." if odd else ""
            self.fail(
                f"no {self.scope.noun} is named {self.token!r}. "
                f"{suggestion(self.token, (*self.scope.hints, *self.scope.formulas))}{quoting}"
            )
        instruction = self.scope.names[name]
        while instruction.op is Op.COMPONENT and self.text.startswith(".", self.end):
            instruction = Instruction(Op.COMPONENT, self.member(int(instruction.value)))
        self.code.append(instruction)
        self.advance()

    def member(self, component: int) -> int:
        scope, self.end = self.scope, self.end + 1
        bare = [
            name for name in scope.members if re.match(re.escape(name) + r"(?!\w)", self.text[self.end :])
        ]
        if bare:
            self.token = max(bare, key=len)
            self.end += len(self.token)
        else:
            self.advance()
        if (found := scope.member(component, self.token)) is None:
            self.fail(
                f"no {scope.member_noun} is named {self.token!r}. {suggestion(self.token, scope.members)}"
            )
        return found

    def own_call(self) -> None:
        name, operands, start = self.token.lower(), [], self.start
        self.advance()
        for number in range(self.scope.calls[name]):
            if not self.accept("," if number else "("):
                self.unexpected("','")
            mark = len(self.code)
            self.nested(self.disjunction)
            operands.append(tuple(self.code[mark:]))
            del self.code[mark:]
        self.close()
        if isinstance(found := self.scope.called(name, operands), str):
            self.start = start
            self.fail(found)
        self.code += found

    def call(self) -> None:
        if self.token.lower() in self.scope.calls:
            self.own_call()
            return
        op = self.take(_FUNCTIONS)
        if op is None:
            cure = _INSTEAD.get(self.token.lower()) or suggestion(self.token, _FUNCTIONS)
            self.fail(f"no function is named {self.token!r}. {cure}")
        self.advance()
        self.nested(self.disjunction)
        for _ in range(2 if op is Op.IF else 0):
            if not self.accept(","):
                self.unexpected("',', as in if(condition, then, else),")
            self.nested(self.disjunction)
        if op.operands != 2:
            self.emit(op)
        while op.operands == 2 and self.accept(","):
            self.nested(self.disjunction)
            self.emit(op)
        self.close()

    def close(self) -> None:
        if not self.accept(")"):
            self.unexpected("')'")
