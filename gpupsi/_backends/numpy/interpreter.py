"""Runs the derived programs with NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpupsi._codegen import formulas
from gpupsi._codegen.patterns import envelopes
from gpupsi._codegen.program import HIGH, LOW, PUT, TAKE
from gpupsi._events.stream import picked
from gpupsi._events.system import System
from gpupsi._events.transition import edit_line
from gpupsi._expressions import intervals
from gpupsi._expressions.code import Instruction, Op
from gpupsi._types import Array

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "and_ge": lambda given, x, limit: given & (x >= limit),
    "and_lt": lambda given, x, limit: given & (x < limit),
    "pick": np.where,
    "add": np.add,
    "sub": np.subtract,
    "least": np.minimum,
    "most": np.maximum,
    "both": np.bitwise_and,
    "either": np.bitwise_or,
}
_FIXED = [np.int64(value) for value in (0, 1, 2**32 - 1, 1)]


class Interpreter:
    def __init__(self, system: System) -> None:
        self._system, self._all = system, (patterns := envelopes(system))
        self._pattern_of, self._place_of = np.zeros((2, len(patterns.steps)), np.int64)
        self._patterns = []
        for number, (program, events) in enumerate(patterns.groups.items()):
            self._pattern_of[events], self._place_of[events] = number, range(len(events))
            steps = [patterns.steps[event] for event in events]
            components = np.array([step.components for step in steps], np.int64).T
            self._patterns.append(
                (program, components, np.array([step.constants for step in steps], np.int64).T)
            )

    def step(self, boxes: Array, events: Array, coins: Array | None = None) -> None:
        """Apply one event to each box, in place; -1 is none."""
        system, coins = self._system, np.zeros(len(events), np.int64) if coins is None else coins
        patterns = np.where(events < 0, -1, self._pattern_of[events])
        for number in np.unique(patterns[patterns >= 0]).tolist():
            (columns,) = (patterns == number).nonzero()
            self._run(number, boxes, columns, self._place_of[events[columns]], coins[columns])
        columns = np.arange(len(events) if system.reactions else 0)
        while len(columns):
            boxes[HIGH, system.again] = 0
            for step in range(len(system.events), len(self._all.steps)):
                self._run(
                    self._pattern_of[step],
                    boxes,
                    columns,
                    np.full(len(columns), self._place_of[step]),
                    coins[columns],
                )
            columns = np.flatnonzero(boxes[HIGH, system.again])
        if system.plain:
            boxes[LOW] = boxes[HIGH]

    def _run(self, pattern: int, boxes: Array, columns: Array, places: Array, coins: Array) -> None:
        program, all_components, all_constants = self._patterns[pattern]
        components, constants = all_components[:, places], all_constants[:, places]
        bounds = boxes[:, components, columns]
        values: list[Any] = list(_FIXED)
        for name, operands in program.nodes[len(_FIXED) :]:
            if name in ("load", "constant"):
                values.append((bounds if name == "load" else constants)[operands])
                continue
            given = [values[operand] for operand in operands]
            if name in _OPERATIONS:
                values.append(_OPERATIONS[name](*given))
            elif name == "lookup":
                values.append(self._all.tables[given[0] + given[1]])
            elif name == "rank":
                values.append(picked(coins, given[1]))
            else:
                given = [np.broadcast_to(each, len(columns)) for each in given]
                values.append(given if name == "edit" else self._formula(name, coins, *given))
        for side, component, node in program.stores:
            if side in (PUT, TAKE):
                on, length, operand = values[node]
                edit_line(
                    boxes[HIGH],
                    columns[on > 0],
                    side == PUT,
                    *(x[on > 0] for x in (components[component], length, operand)),
                )
            else:
                boxes[side, components[component], columns] = values[node]

    def _formula(
        self, name: str, coins: Array, given: Array, start: Array, top: Array, *bounds: Array
    ) -> Array:
        """The numbers differ from column to column, so they are read as further counts."""
        mode, form = formulas.form_of(name)
        named, places = len(bounds) // 2, np.arange(sum(op is Op.NUMBER for op, _ in form))
        code = tuple(
            Instruction(Op.COMPONENT, named + each.value) if each.op is Op.NUMBER else each for each in form
        )
        ends = [
            np.vstack([*bounds[side::2], self._all.numbers[start + places[:, None]]]) for side in (LOW, HIGH)
        ]
        low, high = intervals.bounds(code, *ends)
        is_upper = mode in (formulas.MAY, formulas.MAY_THIN, formulas.MOST)
        if mode in (formulas.MAY, formulas.MUST):
            found = (low != 0) | (high != 0) if is_upper else (low > 0) | (high < 0)
        elif mode in (formulas.MAY_THIN, formulas.MUST_THIN):
            found = coins / 2**48 < (high if is_upper else low)
        else:
            found = np.clip(np.nan_to_num(high if is_upper else low), 0, top)
        undefined = top * (is_upper & (ends[LOW] != ends[HIGH]).any(axis=0))
        return given * np.where(np.isnan(low), undefined, found).astype(np.int64)
