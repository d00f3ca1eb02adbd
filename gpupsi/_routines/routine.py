"""A routine: one step of a loop, as operations on doubles and masks, for many items in lockstep.

An item is a column of an array [row, item]. The step is repeated on it until its outcome is other than GO_ON.
kernels/common/routine.h and _backends/numpy/machine.py give the operations their meaning.
"""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

GO_ON, DONE, FIRST_ALARM = range(3)
PURPOSE = 6  # of its random numbers, beside those of _events/stream.py
MASKS = frozenset(("truth", "is_new", "lt", "le", "eq", "ne", "both", "either", "invert", "same_cells"))
EFFECTS = frozenset(("write", "when", "loop", "until", "end", "put", "take", "copy_cells"))
_BAKED = (0.0, 1.0, -1.0, 2.0)  # other numbers are data, so that a sweep compiles once


class Operation(NamedTuple):
    name: str
    operands: tuple[int, ...] = ()  # earlier operations
    detail: tuple[Any, ...] = ()


class Variable(NamedTuple):
    """A row, as the step holds it. Only those among the `cells` can be reached by a computed place."""

    place: int
    is_cell: bool


@dataclass(frozen=True, eq=False)
class Routine:
    operations: dict[int, Operation]
    outcome: int
    scalars: tuple[int, ...]  # the row of each variable
    cells: tuple[int, ...]
    numbers: tuple[float | str, ...]  # a name stands for an argument of each run
    tops: dict[int, int]  # of the rows that hold whole numbers from 0 up

    def row(self, variable: Variable) -> int:
        return (self.cells if variable.is_cell else self.scalars)[variable.place]

    def filled(self, arguments: dict[str, float]) -> list[float]:
        return [float(arguments[each]) if isinstance(each, str) else each for each in self.numbers] or [0.0]


class Rows:
    """Shares out the rows of an array, among all the routines that work on it."""

    def __init__(self) -> None:
        self.size = 0
        # The time at which the schedules last began, and the steps in a row that have led nowhere.
        self.draws, self.time, self.offset, self.streak = self.take(4)

    def take(self, count: int) -> range:
        self.size += count
        return range(self.size - count, self.size)


Operand: TypeAlias = "Value | float"


class Value:
    """What an operation gives. A mask counts as 0 or 1, and a number is true unless it is 0."""

    def __init__(self, writer: "Writer", number: int, known: float | None = None) -> None:
        self.writer, self.number, self.known = writer, number, known
        self.is_mask = writer.operations[number].name in MASKS

    def __add__(self, other: Operand) -> "Value":
        return self.writer.arithmetic("add", self, other)

    def __sub__(self, other: Operand) -> "Value":
        return self.writer.arithmetic("sub", self, other)

    def __mul__(self, other: Operand) -> "Value":
        return self.writer.arithmetic("mul", self, other)

    def __truediv__(self, other: Operand) -> "Value":
        return self.writer.arithmetic("divide", self, other)

    def __neg__(self) -> "Value":
        return self.writer.arithmetic("sub", 0, self)

    def __lt__(self, other: Operand) -> "Value":
        return self.writer.arithmetic("lt", self, other)

    def __le__(self, other: Operand) -> "Value":
        return self.writer.arithmetic("le", self, other)

    def __gt__(self, other: Operand) -> "Value":
        return self.writer.arithmetic("lt", other, self)

    def __ge__(self, other: Operand) -> "Value":
        return self.writer.arithmetic("le", other, self)

    def equals(self, other: Operand) -> "Value":
        return self.writer.arithmetic("eq", self, other)

    def __and__(self, other: Operand) -> "Value":
        return self.writer.logic("both", self, other)

    def __or__(self, other: Operand) -> "Value":
        return self.writer.logic("either", self, other)

    def __invert__(self) -> "Value":
        mask = self.writer.mask(self)
        if mask.known is not None:
            return self.writer.truth(not mask.known)
        name, operands, _ = self.writer.operations[mask.number]
        return Value(self.writer, operands[0]) if name == "invert" else self.writer.apply("invert", mask)


_FOLDED: dict[str, Any] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "lesser": min,
    "greater": max,
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "eq": lambda a, b: a == b,
    "ne": lambda a, b: a != b,
}


class Writer:
    """Writes a routine. It does nothing twice, and leaves out what nothing needs."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.operations = rows, list[Operation]()
        self._seen: list[dict[Operation, int]] = [{}]  # in each open block
        self._held: dict[int, Value] = {}  # the value that a row is known to have
        self._variables: dict[int, Variable] = {}
        self._scalars, self._cells, self._numbers = list[int](), list[int](), list[float | str]()
        self._tops: dict[int, int] = {}
        self._where = self.truth(True)
        self.is_new = self.apply("is_new")

    def _emit(self, name: str, *operands: Value, detail: tuple[Any, ...] = ()) -> int:
        self.operations.append(Operation(name, tuple(each.number for each in operands), detail))
        return len(self.operations) - 1

    def apply(
        self, name: str, *operands: Value, detail: tuple[Any, ...] = (), known: float | None = None
    ) -> Value:
        key = Operation(name, tuple(each.number for each in operands), detail)
        number = next((seen[key] for seen in self._seen if key in seen), None)
        if number is None:
            number = self._seen[-1][key] = self._emit(name, *operands, detail=detail)
        return Value(self, number, known)

    def truth(self, holds: bool) -> Value:
        return self.apply("truth", detail=(bool(holds),), known=float(holds))

    def _datum(self, value: float | str, known: float | None) -> Value:
        if value not in self._numbers:
            self._numbers.append(value)
        return self.apply("number", detail=(self._numbers.index(value),), known=known)

    def argument(self, name: str) -> Value:
        return self._datum(name, None)

    def table(self, values: Sequence[float], place: Value) -> Value:
        self._numbers += map(float, values)
        return self.apply("look_up", place, detail=(len(self._numbers) - len(values),))

    def real(self, value: Operand) -> Value:
        if isinstance(value, Value):
            return self.choose(value, 1, 0) if value.is_mask else value
        if (value := value + 0.0) in _BAKED:
            return self.apply("constant", detail=(value,), known=value)
        return self._datum(value, value)

    def mask(self, value: Operand) -> Value:
        return value if isinstance(value, Value) and value.is_mask else self.arithmetic("ne", value, 0)

    def arithmetic(self, name: str, left: Operand, right: Operand) -> Value:
        for mask, other in (left, right), (right, left):
            if name == "mul" and isinstance(mask, Value) and mask.is_mask:
                return self.choose(mask, other, 0)
        a, b = self.real(left), self.real(right)
        if a.known is not None and b.known is not None and name in _FOLDED:
            found = _FOLDED[name](a.known, b.known)
            return self.truth(found) if name in MASKS else self.real(found)
        if (name, b.known) in (("add", 0), ("sub", 0), ("mul", 1), ("divide", 1)):
            return a
        if (name, a.known) in (("add", 0), ("mul", 1)):
            return b
        return self.real(0) if name == "mul" and 0 in (a.known, b.known) else self.apply(name, a, b)

    def logic(self, name: str, left: Operand, right: Operand) -> Value:
        a, b = self.mask(left), self.mask(right)
        for mine, other in (a, b), (b, a):
            if mine.known is not None:
                return other if mine.known == (name == "both") else mine
        return a if a.number == b.number else self.apply(name, a, b)

    def choose(self, test: Operand, yes: Operand, no: Operand) -> Value:
        test, yes, no = self.mask(test), self.real(yes), self.real(no)
        if test.known is not None or yes.number == no.number:
            return yes if test.known else no
        return self.apply("keep", test, yes) if no.known == 0 else self.apply("pick", test, yes, no)

    def least(self, a: Operand, b: Operand) -> Value:
        return self.arithmetic("lesser", a, b)

    def most(self, a: Operand, b: Operand) -> Value:
        return self.arithmetic("greater", a, b)

    def draw(self) -> tuple[Value, Value]:
        """The item's next uniform in [0, 1), and an exponential above 0."""
        both = self.apply("draw", count := self[self.rows.draws])
        self[self.rows.draws] = count + 1
        return self.apply("uniform", both), self.apply("exponential_of", both)

    def as_counts(self, rows: Iterable[int], tops: Iterable[int]) -> None:
        """These rows only ever hold whole numbers, from 0 to their tops."""
        self._tops.update(zip(rows, tops, strict=True))

    def place(self, value: Value, top: Value) -> Value:
        """The floor of a value from 0 to `top`. Of any other value, nothing may be made."""
        return self.apply("place", value, detail=(top.number,))

    def as_cells(self, rows: range) -> None:
        for row in (row for row in rows if row not in self._variables):
            self._variables[row] = Variable(len(self._cells), True)
            self._cells.append(row)

    def _variable(self, row: int) -> Variable:
        if row not in self._variables:
            self._variables[row] = Variable(len(self._scalars), False)
            self._scalars.append(row)
        return self._variables[row]

    def __getitem__(self, row: int) -> Value:
        if row not in self._held:
            self._held[row] = Value(self, self._emit("read", detail=(self._variable(row),)))
        return self._held[row]

    def __setitem__(self, row: int, value: Operand) -> None:
        """Within a block, only for the items that it applies to."""
        if (new := self.choose(self._where, value, self[row])).number != self[row].number:
            self._emit("write", new, detail=(self._variable(row),))
            self._held[row] = new

    def on_cells(self, name: str, where: Operand, starts: Sequence[int], *operands: Operand) -> Value:
        """An operation on whole lines, which begin at these rows."""
        places = tuple(self._variable(row).place for row in starts)
        number = self._emit(name, self._where & where, *map(self.real, operands), detail=places)
        self._held = {row: value for row, value in self._held.items() if not self._variables[row].is_cell}
        return Value(self, number)

    @contextlib.contextmanager
    def _block(self) -> Iterator[None]:
        where, held = self._where, dict(self._held)
        self._seen.append({})
        yield
        self._emit("end")
        self._seen.pop()
        self._where = where
        self._held = {row: value for row, value in held.items() if self._held.get(row) is value}

    @contextlib.contextmanager
    def when(self, test: Operand) -> Iterator[None]:
        """A block that is skipped unless some item needs it. Only rows carry values out of it."""
        self._emit("when", where := self._where & test)
        with self._block():
            self._where = where
            yield

    @contextlib.contextmanager
    def loop(self) -> Iterator[None]:
        """Its block is repeated until `go_on_if` holds for no item."""
        self._emit("loop")
        self._held = {}
        with self._block():
            yield

    def go_on_if(self, test: Operand) -> None:
        self._emit("until", self._where & test)

    def finish(self, outcome: Operand) -> Routine:
        last = self.real(outcome).number
        needed, kept = {last}, {}
        for number, operation in reversed(list(enumerate(self.operations))):
            if number in needed or operation.name in EFFECTS:
                needed.update(operation.operands)
                kept[number] = operation
        parts = tuple(self._scalars), tuple(self._cells), tuple(self._numbers)
        return Routine(dict(reversed(kept.items())), last, *parts, self._tops)
