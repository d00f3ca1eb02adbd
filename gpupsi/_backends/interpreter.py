"""Runs the derived programs with NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpupsi._codegen.patterns import envelopes
from gpupsi._events.system import System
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
        patterns = envelopes(system)
        self._operations = _OPERATIONS | {"lookup": lambda start, x: patterns.tables[start + x]}
        self._pattern_of, self._place_of = np.zeros((2, len(system.events)), np.int64)
        self._patterns = []
        for number, (program, events) in enumerate(patterns.groups.items()):
            self._pattern_of[events], self._place_of[events] = number, range(len(events))
            steps = [patterns.steps[event] for event in events]
            components = np.array([step.components for step in steps], np.int64).T
            self._patterns.append(
                (program, components, np.array([step.constants for step in steps], np.int64).T)
            )

    def step(self, boxes: Array, events: Array) -> None:
        """Apply one event to each box, in place; -1 is none."""
        patterns = np.where(events < 0, -1, self._pattern_of[events])
        for number, (program, all_components, all_constants) in enumerate(self._patterns):
            (columns,) = (patterns == number).nonzero()
            if not len(columns):
                continue
            places = self._place_of[events[columns]]
            components, constants = all_components[:, places], all_constants[:, places]
            bounds = boxes[:, components, columns]
            values: list[Any] = list(_FIXED)
            for name, operands in program.nodes[len(_FIXED) :]:
                if name == "load":
                    values.append(bounds[operands])
                elif name == "constant":
                    values.append(constants[operands])
                else:
                    values.append(self._operations[name](*[values[operand] for operand in operands]))
            for side, component, node in program.stores:
                boxes[side, components[component], columns] = values[node]
