"""Code and constants for the lanes loop, where each vector lane is a sample.

A pattern is applied in one of two ways, whichever takes fewer operations. By event: each of its events
runs under its own mask. By queue: each lane picks out the components that its event uses, the pattern
runs once, and the results go back under masks.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpupsi._codegen.patterns import envelopes, merged_envelopes
from gpupsi._codegen.program import HIGH, LOW, Program, Step
from gpupsi._codegen.render import block, header, statements, thresholds_of
from gpupsi._codegen.sources import include
from gpupsi._events.system import System
from gpupsi._types import Array

MOST_EVENTS = 254  # an event's number, or the mark for none, must fit a byte
_TABLE = 128  # entries that a byte shuffle can reach


class Family(NamedTuple):
    """Consecutive events whose constants stay or count up, as a queue's servers do. One mask serves all."""

    first: int
    size: int
    step: Step
    slopes: tuple[int, ...]


class Lanes(NamedTuple):
    code: str
    data: Array
    operations: int


def _counts_up(step: Step) -> bool:
    """Where its tables and numbers start is written into the code, so those cannot vary in a family."""
    return not any(name == "lookup" or name.startswith("formula") for name, _ in step.program.nodes)


def _families(steps: dict[int, Step]) -> list[Family]:
    found: list[Family] = []
    for event, step in steps.items():
        if (
            found
            and _counts_up(step)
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


def render_lanes(system: System, lanes: int, blend_cost: int | None) -> Lanes:
    """`blend_cost` is the operations in a masked move; None without byte shuffles to go by queue."""
    writer, merged, plain = _Writer(system), merged_envelopes(system), envelopes(system)
    blocks, operations, count = [], 0, len(system.events)

    def cost(program: Program) -> int:
        """Lookups go lane by lane, and so do formulas, but only in the lanes of their event."""
        dearer = {"load": 0, "constant": 0, "lookup": 4 * lanes, "rank": 12, "edit": 60}
        formula = 10 + 30 * lanes // count
        return (
            sum(formula if name.startswith("formula") else dearer.get(name, 1) for name, _ in program.nodes)
            - 2
        )

    for program, group in merged.groups.items():
        if not (events := [event for event in group if event < count]):
            continue
        families = _families({event: plain.steps[event] for event in events})
        by_event = by_queue = sum(cost(family.step.program) for family in families)
        steps = {event: merged.steps[event] for event in events}
        in_lines = any(
            system.scalars <= c < len(system.components) for step in steps.values() for c in step.components
        )
        if blend_cost and count <= _TABLE and system.scalars < 255 and program.is_pure and not in_lines:
            colours = _colours(steps, writer.outside)
            used, roles = sum(map(len, colours)), len(steps[events[0]].components)
            fields = len(colours) + roles + len(steps[events[0]].constants)
            moves = 2 * len(writer.sides) * blend_cost * (used + roles * len(colours))
            by_queue = moves + used + cost(program) + fields * (3 + count // 10)
        if by_queue < by_event:
            blocks.append(block("", writer.by_queue(program, steps)))
        else:
            blocks += [block("", writer.by_event(family)) for family in families]
        operations += min(by_event, by_queue)
    if system.reactions:
        again = writer.cell(HIGH, system.again)
        reactions = [block("", writer.statements(step, "splat<V>(1)")) for step in plain.steps[count:]]
        blocks.append(
            block("do", [f"{again} = splat<V>(0);", *reactions]) + f"while (UNLIKELY(active({again})));"
        )
        operations += sum(cost(step.program) for step in plain.steps[count:])
    head = "template <class V, class Field, class In> INLINE void step_lanes"
    arguments = "(V event, V (*box)[SCALARS], V* cells, const V* k, const Field* fields, const In& in)"
    sizes = f"constexpr int CONSTANTS = {len(writer.constants)}, FIELDS = {len(writer.fields)};\n"
    data = np.array([*writer.constants, *np.ravel(writer.fields)], np.uint32)
    needs = include("cpu/lane_ops.h") + header(plain.groups)
    return Lanes(needs + sizes + block(head + arguments, blocks), data, operations)


class _Writer:
    def __init__(self, system: System) -> None:
        self.outside, self.scalars = len(system.components), system.scalars
        self.sides = (HIGH,) if system.plain else (LOW, HIGH)
        self.constants: list[int] = []
        self.fields: list[list[int]] = []
        self._choices: dict[tuple[tuple[int, int], ...], str] = {}

    def given(self, value: int) -> str:
        self.constants.append(value)
        return f"k[{len(self.constants) - 1}]"

    def field(self, values: dict[int, int]) -> str:
        """A value for each event; zero for the others."""
        self.fields.append([values.get(event, 0) for event in range(_TABLE)])
        return f"fields[{len(self.fields) - 1}][event]"

    def choice(self, options: dict[int, str]) -> str:
        """An expression for each event's own option. Choices that divide the events alike share a field."""
        leaves = list(dict.fromkeys(options.values()))
        numbers = {event: leaves.index(option) for event, option in options.items()}
        key = tuple(numbers.items())
        if len(leaves) > 1 and key not in self._choices:
            self._choices[key] = self.field(numbers)
        return _tree(self._choices.get(key, ""), leaves)

    def cell(self, side: int, component: int) -> str:
        return f"box[{side}][{component}]" if component < self.scalars else f"cells[{component}]"

    def by_event(self, family: Family) -> Iterator[str]:
        if family.size == 1:
            yield f"const V on = equal(event, {self.given(family.first)});"
        else:
            yield f"const V rank = sub(event, {self.given(family.first)});"
            yield f"const V on = and_lt(splat<V>(1), rank, {self.given(family.size)});"
        yield from self.statements(family.step, "on", family.slopes)

    def statements(self, step: Step, on: str, slopes: Sequence[int] = ()) -> Iterator[str]:
        program, components, values = step
        limits = thresholds_of(program)
        spelt = [
            f"add({self.given(value)}, rank)"
            if slope
            else "splat<V>(1)"
            if value == 1 and k in limits
            else self.given(value)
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

    def by_queue(self, program: Program, steps: dict[int, Step]) -> Iterator[str]:
        """Each lane takes one component of each colour, by its number from 1. Number 0 is the outside."""
        colours = _colours(steps, self.outside)
        colour_of = {component: colour for colour, members in enumerate(colours) for component in members}
        for colour, members in enumerate(colours):
            used = ((event, c) for event, step in steps.items() for c in step.components if c in members)
            yield f"const V which{colour} = {self.field({event: members.index(c) + 1 for event, c in used})};"
            for side in self.sides:
                leaves = ["splat<V>(OUTSIDE_LEVEL)", *(f"box[{side}][{component}]" for component in members)]
                yield f"const V taken{side}_{colour} = {_tree(f'which{colour}', leaves)};"

        def roles(step: Step) -> list[int]:
            """The colour of each of the step's components. The outside takes one that is not in use."""
            spare = set(range(len(colours))) - {colour_of.get(component) for component in step.components}
            return [colour_of.get(component, min(spare, default=0)) for component in step.components]

        cast = {event: roles(step) for event, step in steps.items()}
        first, limits, spelt = next(iter(steps.values())), thresholds_of(program), []
        for role, side in itertools.product(range(len(first.components)), self.sides):
            options = {event: f"taken{side}_{each[role]}" for event, each in cast.items()}
            yield f"V bound{side}_{role} = {self.choice(options)};"
        for k in range(len(first.constants)):
            values = {event: step.constants[k] for event, step in steps.items()}
            spelt.append("splat<V>(1)" if k in limits and set(values.values()) == {1} else f"constant{k}")
            if spelt[-1] == f"constant{k}":
                yield f"const V constant{k} = {self.field(values)};"
        yield from statements(program, "splat<V>(1)", lambda side, role: f"bound{side}_{role}", spelt, ())

        changed = {
            (step.components[role], side) for side, role, _ in program.stores for step in steps.values()
        }
        places = [self.given(place) for place in range(1, max(map(len, colours)) + 1)]
        for colour, members in enumerate(colours):
            for side in sorted({side for component, side in changed if component in members}):
                options = {
                    e: f"bound{side}_{each.index(colour)}" for e, each in cast.items() if colour in each
                }
                yield f"const V put{side}_{colour} = {self.choice(options)};"
            for component, side in sorted(each for each in changed if each[0] in members):
                cell, mask = (
                    f"box[{side}][{component}]",
                    f"is(which{colour}, {places[members.index(component)]})",
                )
                yield f"{cell} = blend({mask}, put{side}_{colour}, {cell});"


def _colours(steps: dict[int, Step], outside: int) -> list[list[int]]:
    """Groups of components of which no event uses two, so that each is picked out and put back only once."""
    together: dict[int, set[int]] = {}
    for step in steps.values():
        for component in set(step.components) - {outside}:
            together.setdefault(component, set()).update(step.components)
    colours: list[list[int]] = [[] for _ in next(iter(steps.values())).components]
    for component in sorted(together):
        if all(together[component].intersection(members) for members in colours):
            colours.append([])
        next(members for members in colours if not together[component].intersection(members)).append(
            component
        )
    return colours


def _tree(which: str, leaves: Sequence[str]) -> str:
    """Picks leaf number `which` by its bits, which needs far fewer masks than comparing would."""
    if len(leaves) == 1:
        return leaves[0]
    bit = (len(leaves) - 1).bit_length() - 1
    upper, lower = _tree(which, leaves[1 << bit :]), _tree(which, leaves[: 1 << bit])
    return f"blend(has_bit<{bit}>({which}), {upper}, {lower})"
