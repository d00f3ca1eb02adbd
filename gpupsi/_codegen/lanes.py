"""Code and constants for the lanes loop, which applies every event under its mask."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpupsi._codegen.program import Step
from gpupsi._codegen.render import block, statements, thresholds_of
from gpupsi._codegen.shapes import Shapes
from gpupsi._types import Array

MOST_EVENTS = 254  # an event's number, or the mark for none, must fit a byte


class Family(NamedTuple):
    """Consecutive events whose constants stay or count up, as a queue's servers do. One mask serves all."""

    first: int
    size: int
    step: Step
    slopes: tuple[int, ...]


class Lanes(NamedTuple):
    code: str
    constants: Array


def families(steps: Sequence[Step]) -> list[Family]:
    found: list[Family] = []
    for event, step in enumerate(steps):
        if found and step[:2] == found[-1].step[:2]:
            first, size, head, slopes = found[-1]
            rises = tuple(new - old for new, old in zip(step.constants, head.constants, strict=True))
            slopes = rises if size == 1 else slopes
            if set(slopes) <= {0, 1} and rises == tuple(size * slope for slope in slopes):
                found[-1] = Family(first, size + 1, head, slopes)
                continue
        found.append(Family(event, 1, step, (0,) * len(step.constants)))
    return found


def render_lanes(shapes: Shapes) -> Lanes:
    constants: list[int] = []
    blocks = [block("", _family(family, constants)) for family in families(shapes.steps)]
    head = "template <class V> INLINE void step_lanes(V event, V (*box)[COMPONENTS], const V* k, const Word* tables)"
    code = f"constexpr int CONSTANTS = {len(constants)};\n" + block(head, blocks)
    return Lanes(code, np.array(constants, np.uint32))


def _family(family: Family, constants: list[int]) -> Iterator[str]:
    def given(value: int) -> str:
        constants.append(value)
        return f"k[{len(constants) - 1}]"

    program, components, values = family.step
    if family.size == 1:
        yield f"const V on = equal(event, {given(family.first)});"
    else:
        yield f"const V rank = sub(event, {given(family.first)});"
        yield f"const V on = and_lt(splat<V>(1), rank, {given(family.size)});"
    limits = thresholds_of(program)
    spelt = [
        f"add({given(value)}, rank)" if slope else "splat<V>(1)" if value == 1 and k in limits else given(value)
        for k, (value, slope) in enumerate(zip(values, family.slopes, strict=True))
    ]
    yield from statements(program, "on", lambda side, c: f"box[{side}][{components[c]}]", spelt, list(map(str, values)))
