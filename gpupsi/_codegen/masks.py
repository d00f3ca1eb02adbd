"""Events that run on whole vectors of samples, each under the mask of the lanes that it happens to."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from gpupsi._codegen.program import Program, Step
from gpupsi._codegen.render import statements, thresholds_of
from gpupsi._types import Array


class VectorCode(NamedTuple):
    code: str
    data: Array
    operations: int  # for each vector of samples, in one step


class Family(NamedTuple):
    """Consecutive events whose constants stay or count up, as a queue's servers do. One mask serves all."""

    first: int
    size: int
    step: Step
    slopes: tuple[int, ...]


def families(steps: dict[int, Step]) -> list[Family]:
    found: list[Family] = []
    for event, step in steps.items():
        if (
            found
            and not step.program.starts  # which are written into the code, and so cannot vary
            and step[:2] == found[-1].step[:2]
            and event == found[-1].first + found[-1].size
        ):
            first, size, head, slopes = found[-1]
            rises = tuple(new - old for new, old in zip(step.constants, head.constants, strict=True))
            slopes = rises if size == 1 else slopes
            if set(slopes) <= {0, 1} and rises == tuple(size * slope for slope in slopes):
                found[-1] = Family(first, size + 1, head, slopes)
                continue
        found.append(Family(event, 1, step, (0,) * len(step.constants)))
    return found


def cost(program: Program, lanes: int, events: int) -> int:
    """Lookups go lane by lane, and so do formulas, but only in the lanes of their event."""
    dearer = {"load": 0, "constant": 0, "lookup": 4 * lanes, "rank": 12, "edit": 60}
    formula = 10 + 30 * lanes // events
    return (
        sum(formula if name.startswith("formula") else dearer.get(name, 1) for name, _ in program.nodes) - 2
    )


class Masked:
    """Writes statements on the vector `event`, and collects their constants. `cell` spells a bound."""

    def __init__(self, cell: Callable[[int, int], str]) -> None:
        self.cell = cell
        self.constants: list[int] = []

    def given(self, value: int) -> str:
        self.constants.append(value)
        return f"k[{len(self.constants) - 1}]"

    def shared(self, value: int, is_threshold: bool) -> str:
        """Where a threshold is 1, cheaper code tests for empty."""
        return "splat<V>(1)" if value == 1 and is_threshold else self.given(value)

    def is_event(self, number: int) -> str:
        return f"equal(event, {self.given(number)})"

    def by_event(self, family: Family) -> Iterator[str]:
        if family.size == 1:
            yield f"const V on = {self.is_event(family.first)};"
        else:
            yield f"const V rank = sub(event, {self.given(family.first)});"
            yield f"const V on = and_lt(splat<V>(1), rank, {self.given(family.size)});"
        yield from self.statements(family.step, "on", family.slopes)

    def statements(self, step: Step, on: str, slopes: Sequence[int] = ()) -> Iterator[str]:
        program, components, values = step
        limits = thresholds_of(program)
        spelt = [
            f"add({self.given(value)}, rank)" if slope else self.shared(value, k in limits)
            for k, (value, slope) in enumerate(itertools.zip_longest(values, slopes))
        ]
        yield from statements(
            program,
            on,
            lambda side, c: self.cell(side, components[c]),
            spelt,
            list(map(str, values)),
            lambda c: f"cells + {components[c]}",
        )
