"""What PRISM's names mean: formulas are expanded, modules renamed, and constants become parameters."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._errors import ModelError, suggestion
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.algebra import apply, chain, count, number
from gpupsi._expressions.code import Code, Instruction, Op
from gpupsi._formats.prism.program import Command, Module, Program, Variable
from gpupsi._formats.prism.syntax import FUNCTIONS, Call, Expression, Name
from gpupsi._model.fields import Field
from gpupsi._model.scope import Scope

_DEPTH = 100  # of formulas or constants that use each other
_MOST_TERMS = 2**22  # in the whole model, once its formulas are expanded
_MOST_TABULATED = 256  # values of a variable under pow or log
_MOST_FACTORS = 8  # of a power that is multiplied out


_OPS = {"min": Op.MIN, "max": Op.MAX, "floor": Op.FLOOR, "ceil": Op.CEIL, "mod": Op.MOD}


class NoValue(ModelError):
    """A constant that was left open is needed."""


class Names:
    """In its code, the variables are the first components, and the constants follow."""

    def __init__(self, program: Program, given: Mapping[str, Any]) -> None:
        self.program, self._left = program, _MOST_TERMS
        self.modules = {name: self._module(name, ()) for name in program.modules}
        self.variables = [
            *program.globals,
            *(v for module in self.modules.values() for v in module.variables),
        ]
        self.index: dict[str, int] = {}
        for name, place in [
            *((v.name, v.place) for v in self.variables),
            *((n, c.place) for n, c in program.constants.items()),
        ]:
            if name in self.index or name in program.formulas:
                raise ModelError(f"{place}: the name {name!r} is declared twice. Rename one.")
            self.index[name] = len(self.index)
        self.given = self._given(given)
        self.values, self.definitions = dict[str, float](), dict[str, Code]()
        self.frozen: set[str] = set()  # constants that went into a number, and so cannot be set again
        self._open: list[str] = []
        self.built_in: dict[str, Callable[[], Code]] = {}  # labels
        for name in program.constants:
            with contextlib.suppress(NoValue):  # which only matters where it is used
                self._constant(name)

    def _given(self, given: Mapping[str, Any]) -> dict[str, float]:
        constants, values = self.program.constants, {}
        for name, field in Field(given, "parameters", Scope({"true": 1, "false": 0})).named().items():
            if name not in constants:
                field.fail(f"the model has no such constant. {suggestion(name, constants)}")
            values[name] = float(field.flag()) if constants[name].type == "bool" else field.number()
        return values

    def _no_value(self, name: str) -> NoValue:
        """Names the others of its file too, so that one more try is enough."""
        constants = self.program.constants
        file = constants[name].place.rpartition("line")[0]
        missing = [
            other
            for other, each in constants.items()
            if each.value is None and other not in self.given and each.place.rpartition("line")[0] == file
        ]
        return NoValue(
            f"no value is given for {', '.join(missing)}. Give each one, as in --set {name}=5 or "
            f"parameters={{{name!r}: 5}}."
        )

    def _constant(self, name: str) -> None:
        kind, terms, place = self.program.constants[name]
        if name in self.values:
            return
        if name in self._open or len(self._open) > _DEPTH:
            raise ModelError(
                f"{place}: the constant {name!r} depends on itself, or on too many others. Give a value."
            )
        if terms is None and name not in self.given:
            raise self._no_value(name)
        self._open.append(name)
        try:
            code = number(self.given[name]) if name in self.given else self.code(terms or [])
        finally:
            self._open.pop()
        self.definitions[name] = code
        self.values[name] = value = self.value(code, place)
        if kind in ("int", "bool") and value != int(value):
            raise ModelError(
                f"{place}: the {kind} {name!r} would be {value:g}. Give a whole number, or make it a double."
            )

    def expanded(self, terms: Expression, within: tuple[str, ...] = ()) -> Expression:
        whole: Expression = []
        for term in terms:
            if isinstance(term, Name) and term.text in self.program.formulas:
                if term.text in within or len(within) > _DEPTH:
                    raise ModelError(
                        f"{term.place}: the formula {term.text} is defined by itself. Break the circle."
                    )
                whole += self.expanded(self.program.formulas[term.text], (*within, term.text))
            else:
                whole.append(term)
        self.spend(len(whole))
        return whole

    def spend(self, terms: int) -> None:
        self._left -= terms
        if self._left < 0 or terms > _limits.EXPRESSION_LENGTH:
            raise ModelError(
                f"written out, the expressions are over the limit of {_MOST_TERMS:,} terms. Simplify them."
            )

    def _module(self, name: str, within: tuple[str, ...]) -> Module:
        module = self.program.modules[name]
        if not module.base:
            return module
        if module.base not in self.program.modules or name in within or len(within) > _DEPTH:
            raise ModelError(
                f"{module.place}: there is no module {module.base!r} to copy. "
                f"{suggestion(module.base, self.program.modules)}"
            )
        base, new = self._module(module.base, (*within, name)), dict(module.renaming)

        def renamed(terms: Expression) -> Expression:
            return [
                t._replace(text=new.get(t.text, t.text)) if isinstance(t, Name | Call) else t
                for t in self.expanded(terms)
            ]

        def command(
            action: str,
            guard: Expression,
            rate: Expression,
            updates: list[tuple[str, Expression]],
            place: str,
        ) -> Command:
            changes = [(new.get(variable, variable), renamed(value)) for variable, value in updates]
            return Command(new.get(action, action), renamed(guard), renamed(rate), changes, place)

        variables = [
            Variable(
                new.get(v.name, v.name), renamed(v.low), renamed(v.high), renamed(v.initial), module.place
            )
            for v in base.variables
        ]
        return Module(variables, [command(*each) for each in base.commands])

    def code(self, terms: Expression) -> Code:
        code: list[Instruction] = []
        for term in self.expanded(terms):
            if isinstance(term, Call):
                self._apply(term, code)
            elif isinstance(term, Name) and term.text in self.built_in:
                code += self.built_in[term.text]()
            elif isinstance(term, Name):
                code += count(self._component(term))
            else:
                code += [Instruction(term)] if isinstance(term, Op) else number(term)
        return tuple(code)

    def _apply(self, call: Call, code: list[Instruction]) -> None:
        if call.text in ("min", "max") and call.operands == 1:
            return
        if call.text != "^" and FUNCTIONS.get(call.text) != call.operands:
            cure = "Check its arguments." if call.text in FUNCTIONS else suggestion(call.text, FUNCTIONS)
            raise ModelError(f"{call.place}: no function {call.text!r} takes {call.operands}. {cure}")
        if call.text in _OPS:
            code.append(Instruction(_OPS[call.text]))
        elif call.text == "round":
            code += [*number(0.5), Instruction(Op.ADD), Instruction(Op.FLOOR)]
        else:
            left, right = algebra.operands((*code, Instruction(Op.ADD)))
            code[-len(left) - len(right) :] = self._called(call, left, right)

    def _component(self, name: Name) -> int:
        if name.text not in self.index:
            known = [*self.index, *self.program.formulas]
            raise ModelError(f"{name.place}: nothing is named {name.text!r}. {suggestion(name.text, known)}")
        if name.text in self.program.constants:
            self._constant(name.text)
        return self.index[name.text]

    def filled(self, code: Code) -> Code:
        """With the constants' values."""
        names, variables = list(self.index), len(self.variables)
        return algebra.folded(
            algebra.substituted(code, lambda c: count(c) if c < variables else number(self.values[names[c]]))
        )

    def value(self, code: Code, place: str) -> float:
        if algebra.components_in(code := self.filled(code)) or math.isnan(value := intervals.constant(code)):
            raise ModelError(
                f"{place}: this must be a constant, but it names a variable or divides by zero. Check it."
            )
        return value

    def freeze(self, code: Code) -> None:
        names = list(self.index)
        for name in {names[c] for c in algebra.components_in(code) if c >= len(self.variables)} - self.frozen:
            self.frozen.add(name)
            self.freeze(self.definitions[name])

    def range_of(self, variable: Variable) -> range:
        if not variable.high:
            return range(_limits.CAPACITY + 1)
        low, high = (self.value(self.code(end), variable.place) for end in (variable.low, variable.high))
        if low != int(low) or high != int(high) or not -_limits.CAPACITY <= low <= high <= _limits.CAPACITY:
            raise ModelError(
                f"{variable.place}: {variable.name!r} has the range {low:g}..{high:g}. Give whole numbers, "
                "in order."
            )
        return range(int(low), int(high) + 1)

    def _called(self, call: Call, left: Code, right: Code) -> Code:
        """A small whole power is multiplied out. A function of one small variable is tabulated, which is
        quicker than working it out."""
        self.freeze(right)
        exponent = self.filled(right)
        if call.text != "log" and any(exponent == number(k) for k in range(_MOST_FACTORS + 1)):
            self.spend(len(left) * _MOST_FACTORS)
            return chain(Op.MUL, [left] * int(exponent[0].value), 1)
        self.freeze(left)
        named = sorted(algebra.components_in(self.filled(apply(Op.ADD, left, right))))
        variable = self.variables[named[0]] if named and not self._open else None
        self._open.append("")  # a range that names its own variable must not recurse
        values = self.range_of(variable) if variable else range(1)
        self._open.pop()
        if len(named) > bool(variable) or len(values) > _MOST_TABULATED:
            if call.text == "log":
                return apply(Op.DIV, apply(Op.LOG, left), apply(Op.LOG, right))
            return apply(Op.POW, left, right)
        self.freeze(self.code([*variable.low, *variable.high]) if variable else ())
        states, table = np.broadcast_to(values, (len(self.variables) + 1, len(values))), []
        for a, b in zip(
            *(intervals.values(self.filled(side), states).tolist() for side in (left, right)), strict=True
        ):
            # Undefined, which is an error only if it is reached.
            table.append(apply(Op.DIV, number(1), number(0)))
            with contextlib.suppress(ArithmeticError, ValueError):
                value = math.pow(a, b) if call.text != "log" else math.log(a) / math.log(b)
                table[-1] = number(value) if abs(value) < _limits.MAGNITUDE else table[-1]
        return _looked_up(count(named[0]), values, table) if named else table[0]


def _looked_up(variable: Code, values: range, table: list[Code]) -> Code:
    if len(values) == 1:
        return table[0]
    half = len(values) // 2
    below, above = (
        _looked_up(variable, values[:half], table[:half]),
        _looked_up(variable, values[half:], table[half:]),
    )
    return apply(Op.IF, apply(Op.LT, variable, number(values[half])), below, above)
