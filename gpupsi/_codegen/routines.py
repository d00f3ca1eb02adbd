"""A routine as C++. kernels/common/routine.h says what each backend must define for it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpupsi._codegen.counts import LITERALS, Counter, Narrowing
from gpupsi._codegen.render import sizes
from gpupsi._codegen.sources import assemble, include
from gpupsi._routines.routine import MASKS, Operation, Routine, Variable
from gpupsi._routines.segments import ROOM
from gpupsi._types import Array

_BLOCKS = {"when": "if (any({})) {{", "loop": "for (;;) {{", "until": "if (!any({})) break;", "end": "}}"}
_ON_CELLS = ("put", "take", "copy_cells", "same_cells")
_HEAD = (
    "INLINE Count step(Real* __restrict__ reals, Count* __restrict__ counts, Cell* __restrict__ cells, "
    "const double* __restrict__ numbers, Narrow is_new, const Whole* index, u64 seed)"
)
_SHORT, _INT = Counter(2**15 - 1, ROOM), Counter(2**31 - 1, 2**30)
_PARTS = 4  # vectors of doubles, for one of 16 bits
_BLOCK = 400  # statements
_MOST_STATEMENTS = 9000  # that the parts may make; more take too long to compile


class Kernel(NamedTuple):
    source: str
    rows: Array  # of its reals, its counts and its cells
    parts: int
    statements: int
    counter: Counter | None

    def numbers(self, routine: Routine, arguments: dict[str, float]) -> Array:
        """As doubles, and then each as integers that fill a double's bytes."""
        values = np.array(routine.filled(arguments))
        kind = np.dtype(np.int16 if self.counter == _SHORT else np.int32)
        whole = np.where(np.abs(values) < 2 ** (8 * kind.itemsize - 1), values, 0).astype(kind)
        return np.concatenate([values, np.repeat(whole, 8 // kind.itemsize).view(float)])


class _Text:
    """A wide operation is written out for each of the `parts` vectors that hold its lanes."""

    def __init__(self, routine: Routine, counter: Counter | None, parts: int) -> None:
        self.routine, self.types, self.parts = routine, Narrowing(routine, counter), parts
        self.lines = ["Narrow is_over = {};"]
        self._converted: list[set[int]] = [set()]  # in each open block
        self.written = {each.detail[0] for each in routine.operations.values() if each.name == "write"}
        scalars = [Variable(place, False) for place in range(len(routine.scalars))]
        scalars.sort(key=lambda each: each not in self.written)
        self.counts = {each: k for k, each in enumerate(filter(self.types.holds_count, scalars))}
        self.reals = {each: k for k, each in enumerate(v for v in scalars if v not in self.counts)}
        for number, operation in routine.operations.items():
            self._write(number, operation)
        outcome = self._operand(routine.outcome, True, 0)
        is_watched = any(map(self.types.is_watched, self.counts))
        self.lines.append(
            f"return {f'pick(is_over, count_of(OUTGROWN), {outcome})' if is_watched else outcome};"
        )

    def _operand(self, number: int, is_narrow: bool, part: int) -> str:
        name, _, detail = self.routine.operations[number]
        is_narrow &= self.types.counter is not None
        if name == "number":
            return (
                f"count_at(numbers + NUMBERS + {detail[0]})"
                if is_narrow
                else f"number(numbers + {detail[0]})"
            )
        if name in LITERALS:
            form = {"constant": "count_of", "truth": "narrow_truth"}[name] if is_narrow else name
            return f"{form}({float(detail[0])})"
        if is_narrow != (number in self.types.narrow) and not any(number in own for own in self._converted):
            self._converted[-1].add(number)
            form, parts = "mask" if name in MASKS else "value", range(self.parts)
            if is_narrow:
                wide = ", ".join(f"v{number}_{k}" for k in parts)
                self.lines.append(f"const auto n{number} = narrow_{form}({wide});")
            else:
                self.lines += [f"const auto v{number}_{k} = wide_{form}<{k}>(n{number});" for k in parts]
        return f"n{number}" if is_narrow else f"v{number}_{part}"

    def _write(self, number: int, operation: Operation) -> None:
        name, operands, _ = operation
        is_narrow = number in self.types.narrow
        parts = range(1 if is_narrow else self.parts)
        given = [[self._operand(each, is_narrow, part) for each in operands] for part in parts]
        if name in _BLOCKS:
            self.lines.append(_BLOCKS[name].format(" | ".join(each for own in given for each in own)))
            if name == "end":
                self._converted.pop()
            elif name != "until":
                self._converted.append(set())
        elif name == "draw":
            counts = ", ".join(own[0] for own in given)
            self.lines.append(f"const Drawn v{number} = draw({{{{{counts}}}}}, index, seed);")
        elif name not in LITERALS:
            for part in parts:
                own = f"n{number}" if is_narrow else f"v{number}_{part}"
                self.lines.append(self._statement(own, operation, given[part], part))

    def _cell(self, place: int, part: int) -> int:
        """Wide cells come part by part, so that each part's lines are whole."""
        return part * len(self.routine.cells) + place

    def _statement(self, own: str, operation: Operation, given: list[str], part: int) -> str:
        name, operands, detail = operation
        if name in ("read", "write"):
            if (variable := detail[0]).is_cell:
                held = f"cells[{self._cell(variable.place, part)}]"
            elif variable in self.counts:
                held = f"counts[{self.counts[variable]}]"
            else:
                held = f"reals[{self.reals[variable] * self.parts + part}]"
            if name == "read":
                return f"const auto {own} = {held};"
            if not self.types.is_watched(variable):
                return f"{held} = {given[0]};"
            # A wide value is tested as it is, since it may not fit.
            if operands[0] in self.types.spans:
                return f"{held} = {given[0]}; is_over = either(is_over, lt(count_of(ROOM), {held}));"
            tests = ", ".join(f"lt(constant(ROOM), v{operands[0]}_{k})" for k in range(self.parts))
            return f"{held} = {given[0]}; is_over = either(is_over, narrow_mask({tests}));"
        if name in ("uniform", "exponential_of"):
            return f"const Real {own} = v{operands[0]}.{name.removesuffix('_of')}.of[{part}];"
        if name in _ON_CELLS:
            given += [f"cells + {self._cell(place, part)}" for place in detail]
        elif name == "look_up":
            given.append(f"numbers + {detail[0]}")
        value = name if name == "is_new" else f"{'floor_of' if name == 'place' else name}({', '.join(given)})"
        return f"{value};" if name in _ON_CELLS and name not in MASKS else f"const auto {own} = {value};"


def _kernel(routine: Routine, file: str, counter: Counter | None, parts: int) -> Kernel:
    text = _Text(routine, counter, parts)
    body = "".join(
        f"    {line}\n" + "    END_BLOCK;\n" * (not number % _BLOCK)
        for number, line in enumerate(text.lines, 1)
    )
    constants = {"REALS": len(text.reals), "COUNTS": len(text.counts), "CELLS": len(routine.cells)}
    constants |= {"NUMBERS": max(len(routine.numbers), 1), "ROOM": counter.room if counter else 0}
    constants["WRITTEN_REALS"] = len(text.written.intersection(text.reals))
    constants["WRITTEN_COUNTS"] = len(text.written.intersection(text.counts))
    cell = "Count" if text.types.has_narrow_cells else "Real"
    source = assemble(
        include(file),
        sizes=sizes(8, **constants) + f"#define WIDE_PARTS {parts}\n",
        routine=f"typedef {cell} Cell;\n{_HEAD} {{\n{body}}}\n",
    )
    rows = np.array([*map(routine.row, [*text.reals, *text.counts]), *routine.cells])
    return Kernel(source, rows, parts, len(text.lines), counter)


@lru_cache(maxsize=32)
def cuda_kernel(routine: Routine) -> Kernel:
    return _kernel(routine, "cuda/routine.cu", _INT, 1)


@lru_cache(maxsize=32)
def cpu_kernel(routine: Routine, may_narrow: bool = True) -> Kernel:
    """In lanes of 16 bits, unless that would take long to compile."""
    if may_narrow:
        narrow = _kernel(routine, "cpu/routine.cpp", _SHORT, _PARTS)
        if narrow.statements < _MOST_STATEMENTS + len(routine.operations):
            return narrow
    return _kernel(routine, "cpu/routine.cpp", None, 1)
