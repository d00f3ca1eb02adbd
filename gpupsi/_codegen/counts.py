"""Which values of a routine are small whole numbers, by interval arithmetic.

Such values are the same as integers and as doubles. A vector holds four times as many of them in 16 bits, and
a card works on them far faster. A value or a mask that is held so is *narrow*; the others are *wide*.
"""

from typing import NamedTuple, TypeAlias

from gpupsi._routines.routine import Operation, Routine, Variable

Span: TypeAlias = tuple[int, int]
LITERALS = ("constant", "number", "truth")  # these can be had in either form
_COMPARISONS, _LOGIC = ("lt", "le", "eq", "ne"), ("both", "either", "invert")


class Counter(NamedTuple):
    """A machine's integers. A row whose top is above the `room` is watched, lest it pass that."""

    largest: int
    room: int


class Narrowing:
    def __init__(self, routine: Routine, counter: Counter | None) -> None:
        """With no counter, everything is wide."""
        self.routine, self.counter = routine, counter
        self.spans: dict[int, Span] = {}
        self.narrow: set[int] = set()
        self.has_narrow_cells = all(row in routine.tops for row in routine.cells) and counter is not None
        for number, operation in routine.operations.items() if counter else ():
            span = self._span(operation)
            if span and counter and -counter.largest <= span[0] and span[1] <= counter.largest:
                self.spans[number] = span
            if self._is_narrow(number, operation):
                self.narrow.add(number)

    def holds_count(self, variable: Variable) -> bool:
        if variable.is_cell:
            return self.has_narrow_cells
        return self.counter is not None and self.routine.row(variable) in self.routine.tops

    def is_watched(self, variable: Variable) -> bool:
        return bool(self.counter and self.holds_count(variable) and self._top(variable) > self.counter.room)

    def _top(self, variable: Variable) -> int:
        return self.routine.tops[self.routine.row(variable)]

    def _span(self, operation: Operation) -> Span | None:
        name, operands, detail = operation
        if name in ("constant", "number"):
            value = detail[0] if name == "constant" else self.routine.numbers[detail[0]]
            return None if isinstance(value, str) or value % 1 else (int(value), int(value))
        if name == "read":
            is_count = self.counter and self.holds_count(detail[0])
            return (0, min(self._top(detail[0]), self.counter.room)) if self.counter and is_count else None
        if name == "place":
            return (0, self.spans[detail[0]][1] + 1) if detail[0] in self.spans else None
        values = operands[name in ("pick", "keep") :]
        if not values or any(each not in self.spans for each in values):
            return None
        (a, b), (c, d) = self.spans[values[0]], (0, 0) if name == "keep" else self.spans[values[-1]]
        hull = min(a, c), max(b, d)
        return {
            "add": (a + c, b + d),
            "sub": (a - d, b - c),
            "mul": (min(a * c, a * d, b * c, b * d), max(a * c, a * d, b * c, b * d)),
            "lesser": (min(a, c), min(b, d)),
            "greater": (max(a, c), max(b, d)),
            "pick": hull,
            "keep": hull,
        }.get(name)

    def _is_narrow(self, number: int, operation: Operation) -> bool:
        """An operation is narrow if it can be, and some operand is so already."""
        name, operands, detail = operation
        if name in ("read", "write"):
            return self.holds_count(detail[0])
        if name in ("put", "take", "copy_cells", "same_cells"):
            return self.has_narrow_cells
        if name in _COMPARISONS:
            can_be = all(each in self.spans for each in operands)
        else:
            can_be = name in (*_LOGIC, "when", "until") or (number in self.spans and name != "place")
        return name == "is_new" or (can_be and any(each in self.narrow for each in operands))
