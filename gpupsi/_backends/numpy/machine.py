"""Routines in NumPy: the meaning that the compiled ones must match, bit for bit."""

import itertools
import operator
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from gpupsi._backends.machine import Alarmed, Machine
from gpupsi._backends.numpy.backend import HostMemory
from gpupsi._events.stream import Stream, random_words
from gpupsi._expressions import elementary
from gpupsi._routines.routine import DONE, PURPOSE, Routine
from gpupsi._stop import Stop
from gpupsi._types import Array

_ONE_BITS, _ROOT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD


def _in_one_to_two(high: Array, low: Array) -> Array:
    return np.asarray((high << 32 | low) >> 12 | _ONE_BITS).view(float)


def _exponential(words: list[Array]) -> Array:
    """As in kernels/common/routine.h. Its relative error is below 1e-14."""
    shifted = (_in_one_to_two(*words[2:]) - (1 - 2**-53)).view(np.uint64) + (_ONE_BITS - _ROOT_HALF_BITS)
    mantissa = ((shifted & (2**52 - 1)) + _ROOT_HALF_BITS).view(float)
    ratio = (mantissa - 1) / (mantissa + 1)
    x = ratio * ratio
    x2 = x * x
    x4 = x2 * x2
    low = (2 + x * (2 / 3)) + x2 * (2 / 5 + x * (2 / 7))
    high = (2 / 9 + x * (2 / 11)) + x2 * (2 / 13 + x * (2 / 15))
    doublings = (shifted >> 52).astype(float) - 1023
    return np.asarray(-(doublings * 0.6931471805599453 + ratio * (low + x4 * (high + x4 * (2 / 17)))))


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "lt", "le", "eq", "ne", "invert")},
    "divide": operator.truediv,
    "both": operator.and_,
    "either": operator.or_,
    "lesser": lambda a, b: np.where(a < b, a, b),
    "greater": lambda a, b: np.where(a > b, a, b),
    "pick": np.where,
    "keep": lambda where, value: np.where(where, value, 0.0),
    "floor_of": np.floor,
    "place": np.floor,
    "root": np.sqrt,
    "exp_of": elementary.exp,
    "log_of": elementary.log,
    "power_of": elementary.power,
    "undefined": lambda: np.float64("nan"),
    "uniform": lambda words: _in_one_to_two(*words[:2]) - 1,
    "exponential_of": _exponential,
}


def _on_cells(name: str, cells: Array, starts: tuple[int, ...], where: Any, length: Any, *rest: Any) -> Any:
    where, length = np.broadcast_to(where, cells.shape[1]), np.broadcast_to(length, cells.shape[1])
    if name == "put":
        columns = np.flatnonzero(where)
        cells[starts[0] + length[columns].astype(int), columns] = np.broadcast_to(rest[0], len(where))[
            columns
        ]
        return None
    longest = int(length[where].max(initial=0))
    places = np.arange(1, longest + 1)[:, None]
    inside, mine = where & (places <= length), cells[starts[0] :][:longest]
    others = cells[starts[0] + 1 if name == "take" else starts[1] :][:longest]
    if name == "same_cells":
        return where & ~(inside & (mine != others)).any(axis=0)
    mine[:] = np.where(inside & (places >= rest[0]) if name == "take" else inside, others, mine)
    return None


@lru_cache(maxsize=8)
def _jumps(routine: Routine) -> dict[int, int]:
    """Where each operation that may leave its block goes, by position."""
    jumps: dict[int, int] = {}
    opened: list[list[int]] = []
    names = [operation.name for operation in routine.operations.values()]
    for at, name in enumerate(names):
        if name in ("when", "loop"):
            opened.append([at])
        elif name == "until":
            opened[-1].append(at)
        elif name == "end":
            jumps |= dict.fromkeys(own := opened.pop(), at)
            jumps[at] = own[0] if names[own[0]] == "loop" else at
    return jumps


def _step(routine: Routine, held: Array, numbers: Array, is_new: bool, index: Array, seed: int) -> Any:
    values: dict[int, Any] = {}
    listed, jumps, at = list(routine.operations.items()), _jumps(routine), 0
    variables = held[: len(routine.scalars)], held[len(routine.scalars) :]
    while at < len(listed):
        number, (name, operands, detail) = listed[at]
        given = [values[each] for each in operands]
        if name in _FUNCTIONS:
            values[number] = _FUNCTIONS[name](*given)
        elif name == "read":
            values[number] = variables[detail[0].is_cell][detail[0].place].copy()
        elif name == "write":
            variables[detail[0].is_cell][detail[0].place] = given[0]
        elif name == "number":
            values[number] = numbers[detail[0]]
        elif name in ("constant", "truth", "is_new"):
            values[number] = np.array(detail or [is_new])[0]
        elif name == "look_up":
            values[number] = numbers[detail[0] + given[0].astype(int)]
        elif name == "draw":
            values[number] = random_words(PURPOSE, given[0], index, seed)
        elif at not in jumps:
            values[number] = _on_cells(name, variables[1], detail, *given)
        elif name == "end" or (given and not given[0].any()):
            at = jumps[at]
        at += 1
    return values[routine.outcome]


class NumpyMachine(HostMemory, Machine):
    name, granule = "numpy", 1024

    def __init__(self, stop: Stop) -> None:
        self.stop = stop

    def run(
        self,
        routine: Routine,
        items: Array,
        stream: Stream,
        only: int = -1,
        numbered: int = -1,
        **arguments: float,
    ) -> None:
        rows, numbers = (
            np.array([*routine.scalars, *routine.cells])[:, None],
            np.array(routine.filled(arguments)),
        )
        live = np.arange(items.shape[1]) if only < 0 else np.flatnonzero(items[only])
        held = items[rows, live]
        for count in itertools.count():
            if not len(live):
                return
            self.stop.check()
            index = np.uint64(stream.first) + (live if numbered < 0 else items[numbered, live]).astype(
                np.uint64
            )
            with np.errstate(all="ignore"):
                outcome = np.broadcast_to(
                    _step(routine, held, numbers, not count, index, stream.seed), len(live)
                )
            if outcome.max() > DONE:
                raise Alarmed(int(outcome.max()))
            if (is_done := outcome == DONE).any():
                items[rows, live[is_done]] = held[:, is_done]
                live, held = live[~is_done], held[:, ~is_done]
