"""Typed reading of a model's values. Each value knows its place, so each error can name it."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn, cast

import numpy as np

from gpupsi import _limits
from gpupsi._errors import ModelError, suggestion
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import Code
from gpupsi._expressions.names import tidy
from gpupsi._expressions.parser import parse
from gpupsi._model.network import UNLIMITED
from gpupsi._model.scope import Scope

ROUNDING = 1e-9  # how far a sum of probabilities may miss 1
_INFINITE = ("inf", "infinity", "infinite", "unlimited", "unbounded", "∞")


def _option(text: str) -> str:
    # from_ is how Python code spells the key "from".
    return tidy(text).casefold().replace("-", "_").replace(" ", "_").rstrip("_")


@dataclass(frozen=True)
class Field:
    value: Any
    place: str
    scope: Scope

    def fail(self, problem: str) -> NoReturn:
        raise ModelError(f"{self.place}: {problem}")

    def expected(self, wanted: str) -> NoReturn:
        shown = repr(self.value)
        self.fail(f"expected {wanted}, but found {shown if len(shown) <= 60 else shown[:57] + '...'}.")

    def _child(self, value: Any, step: str) -> "Field":
        return Field(value, self.place + step, self.scope)

    def named(self) -> dict[str, "Field"]:
        """A table whose keys the user chooses."""
        if not isinstance(self.value, Mapping):
            self.expected("a table of names and values")
        fields: dict[str, Field] = {}
        for key, value in self.value.items():
            name = tidy(str(key))
            if not name or not name.isprintable():
                self.fail(f"the name {key!r} is empty or has a control character. Rename it.")
            if name in fields:
                self.fail(f"{name!r} is given twice. Keep one.")
            fields[name] = self._child(value, f".{name}")
        return fields

    def table(self, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, "Field"]:
        """A table with fixed keys, in any letter case."""
        fields: dict[str, Field] = {}
        for name, field in self.named().items():
            key = _option(name)
            if key not in (*required, *optional):
                self.fail(f"unknown key {name!r}. {suggestion(key, (*required, *optional))}")
            if key in fields:
                self.fail(f"{key!r} is given twice. Keep one.")
            if field.value is not None:
                fields[key] = field
        for key in required:
            if key not in fields:
                self.fail(f"the key {key!r} is missing. Add it.")
        return fields

    def items(self, most: int, lone: type | None = None) -> list["Field"]:
        """A list. A single value of the type `lone` counts as a list of one."""
        if lone is not None and isinstance(self.value, lone):
            return [self]
        if not isinstance(self.value, list):
            self.expected("a list")
        if len(self.value) > most:
            self.fail(f"{len(self.value):,} entries are over the limit of {most:,}. Use fewer.")
        return [self._child(value, f" #{number}") for number, value in enumerate(self.value, 1)]

    def code(self) -> Code:
        if not isinstance(self.value, str):
            self.expected("an expression in quotes")
        return parse(self.value, self.scope, self.place)

    def formula(self) -> Code | None:
        """The folded expression, if it depends on the state."""
        code = algebra.folded(self.code()) if isinstance(self.value, str) else ()
        return code if algebra.components_in(code) else None

    def scheduled(self) -> Code | None:
        """The expression, if it depends on schedules and on nothing else that changes."""
        code = self.formula() if self.scope.stretches[1] and not self.is_infinite() else None
        return code if code and algebra.components_in(code) == {self.scope.stretches[0]} else None

    def scheduled_counts(self, code: Code) -> list[int]:
        steps = np.arange(self.scope.stretches[1])[None]
        values = intervals.values(algebra.substituted(code, lambda _: algebra.count(0)), steps).tolist()
        counts = [self._child(value, "").integer(0, _limits.CAPACITY) for value in values]
        if not any(counts):
            self.fail("no server is ever on duty. Raise the schedule's values.")
        return counts

    def number(self) -> float:
        if isinstance(self.value, str):
            if self.formula():
                self.fail("this number cannot depend on a queue. Only 'rate', 'when', 'add' and 'set' can.")
            if math.isnan(value := intervals.constant(algebra.folded(self.code()))):
                self.fail(f"{self.value!r} divides by zero or overflows. Check its parameters.")
            return value
        if isinstance(self.value, bool) or not isinstance(self.value, numbers.Real):
            self.expected("a number")
        if not -_limits.MAGNITUDE < cast(float, self.value) < _limits.MAGNITUDE:
            self.expected(f"a finite number below {_limits.MAGNITUDE:g}")
        return float(self.value)

    def is_infinite(self) -> bool:
        word = str(self.value).strip()
        return word.casefold().lstrip("+") in _INFINITE and self.scope.spelling(word) is None

    def uses_parameters(self) -> bool:
        return isinstance(self.value, str) and any(name in self.value for name in self.scope.parameters)

    def rate(self) -> float:
        if (value := self.number()) < 0:
            self.fail(f"a rate cannot be negative, but this is {value:g}. Use 0 for never.")
        return value

    def positive(self) -> float:
        if (value := self.number()) < 1 / _limits.MAGNITUDE:
            self.fail(f"this must be above zero, but it is {value:g}.")
        return value

    def probability(self) -> float:
        if not -ROUNDING <= (value := self.number()) <= 1 + ROUNDING:
            self.fail(f"a probability lies between 0 and 1, but this is {value:g}.")
        return min(max(value, 0.0), 1.0)

    def integer(self, low: int, high: int) -> int:
        value = self.number()
        if abs(value - round(value)) > ROUNDING or not low <= round(value) <= high:
            self.fail(f"this must be a whole number from {low:,} to {high:,}, but it is {value:.12g}.")
        return round(value)

    def flag(self) -> bool:
        word = str(self.value).strip().lower()
        if word not in ("true", "false", "yes", "no", "1", "0"):
            self.expected("true or false")
        return word in ("true", "yes", "1")

    def choice(self, *options: str) -> str:
        if not isinstance(self.value, str):
            self.expected(f"one of {', '.join(options)}")
        for option in options:
            if _option(option) == _option(self.value):
                return option
        self.fail(f"unknown option {self.value!r}. {suggestion(self.value, options)}")

    def queue(self, name: str | None = None) -> int:
        if name is None and not isinstance(self.value, str):
            self.expected("the name of one queue, in quotes")
        name = tidy(name or self.value)
        index = self.scope.queues.get(self.scope.spelling(name) or "")
        if index is None:
            self.fail(f"no queue is named {name!r}. {suggestion(name, self.scope.queues)}")
        return index

    def kind(self, name: str | None = None) -> int:
        """A class."""
        if name is None and not isinstance(self.value, str):
            self.expected("the name of one class, in quotes")
        if (kind := self.scope.class_number(name := tidy(name or self.value))) is None:
            self.fail(f"no class is named {name!r}. {suggestion(name, self.scope.classes)}")
        return kind

    def limit(self, low: int) -> int:
        """A whole number, or no limit."""
        return UNLIMITED if self.is_infinite() else self.integer(low, _limits.CAPACITY)

    def queues(self, allow_none: bool = False) -> tuple[int, ...]:
        found = tuple(item.queue() for item in self.items(_limits.LIST_LENGTH, lone=str))
        if not found and not allow_none:
            self.fail("the list is empty. Name at least one queue.")
        if len(set(found)) < len(found):
            self.fail("a queue is listed twice. List each once.")
        return found
