"""A few short runs of a backend beside the reference."""

import numpy as np

from gpupsi._backends.base import Backend, Slots, Sums
from gpupsi._backends.reference import Reference
from gpupsi._events.stream import Stream
from gpupsi._model.expression import Instruction, Op
from gpupsi._types import Array

_WIDTH = 300  # several blocks, the last one partial
_THIRD_OF_FIRST_QUEUE = [(Instruction(Op.QUEUE, 0), Instruction(Op.NUMBER, 3), Instruction(Op.DIV))]


def agrees_with_reference(backend: Backend) -> bool:
    (boxes, pending, sums), expected = _runs(backend), _runs(Reference(backend.system, backend.stop))
    return np.array_equal(boxes, expected[0]) and (pending, sums) == expected[1:]


def _runs(backend: Backend) -> tuple[Array, list[int], list[Sums]]:
    stream = Stream(seed=0x9E3779B97F4A7C15, first=2**32 - _WIDTH // 2)
    boxes, values = backend.new_boxes(_WIDTH), backend.empty((2, 1, _WIDTH), np.float64)
    backend.advance(boxes, Slots(_WIDTH), stream, -147, -3, fresh=True)
    backend.advance(boxes, backend.slots_of(np.arange(_WIDTH)[::-3]), stream, -3, 42, fresh=False)
    backend.evaluate(boxes, Slots(_WIDTH), _THIRD_OF_FIRST_QUEUE, values, listing=False)
    pending = sorted(backend.numbers_of(backend.uncoupled(boxes, Slots(_WIDTH))).tolist())
    return backend.download(boxes), pending, backend.total(values, 2)
