"""Code and constants for the lanes loop, where each vector lane is a sample.

A pattern is applied in one of two ways, whichever takes fewer operations. By event: each of its events
runs under its own mask. By queue: each lane picks out the components that its event uses, the pattern
runs once, and the results go back under masks.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpupsi._codegen import masks
from gpupsi._codegen.masks import Masked, VectorCode
from gpupsi._codegen.patterns import envelopes, merged_envelopes
from gpupsi._codegen.program import HIGH, LOW, Program, Step
from gpupsi._codegen.render import block, header, statements, thresholds_of
from gpupsi._codegen.sources import include
from gpupsi._events.system import System

MOST_EVENTS = 254  # an event's number, or the mark for none, must fit a byte
_TABLE = 128  # entries that a byte shuffle can reach
_ONE_SHUFFLE = 16


def render_lanes(system: System, lanes: int, blend_cost: int | None, upper_only: bool = False) -> VectorCode:
    """`blend_cost` is the operations in a masked move; None without byte shuffles to go by queue."""
    merged, plain, count = merged_envelopes(system), envelopes(system), len(system.events)
    if upper_only:
        merged, plain = merged.upper_only(), plain.upper_only()
    writer = _Writer(system, (HIGH,) if system.plain or upper_only else (LOW, HIGH), blend_cost == 1)
    blocks, operations = [], 0
    for program, group in merged.groups.items():
        if not (events := [event for event in group if event < count]):
            continue
        families = masks.families({event: plain.steps[event] for event in events})
        by_event = by_queue = sum(masks.cost(family.step.program, lanes, count) for family in families)
        steps = {event: merged.steps[event] for event in events}
        in_lines = any(
            system.scalars <= c < len(system.components) for step in steps.values() for c in step.components
        )
        is_simple = program.is_pure and program.stores and not in_lines
        if blend_cost and count <= _TABLE and system.scalars < 255 and is_simple:
            colours = _colours(steps, writer.outside)
            used, roles = sum(map(len, colours)), len(steps[events[0]].components)
            fields = len(colours) + len(steps[events[0]].constants)
            moves = 2 * len(writer.sides) * blend_cost * (used + roles * (len(colours) - 1))
            by_queue = moves + 3 * used // 2 + masks.cost(program, lanes, count) + fields * (1 + count // 10)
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
        operations += sum(masks.cost(step.program, lanes, count) for step in plain.steps[count:])
    head = "template <class V, class Field, class In> INLINE void step_lanes"
    arguments = "(V event, V (*box)[SCALARS], V* cells, const V* k, const Field* fields, const In& in)"
    sizes = f"constexpr int CONSTANTS = {len(writer.constants)}, FIELDS = {len(writer.fields)};\n"
    data = np.array([*writer.constants, *np.ravel(writer.fields)], np.uint32)
    needs = include("cpu/lane_ops.h") + header(plain.groups)
    return VectorCode(needs + sizes + block(head + arguments, blocks), data, operations)


class _Bits(NamedTuple):
    """Part of a field."""

    field: str
    first: int
    size: int


class _Writer(Masked):
    """A field is a byte for each event, which all lanes look up at once."""

    def __init__(self, system: System, sides: tuple[int, ...], has_masks: bool) -> None:
        super().__init__(lambda side, c: f"box[{side}][{c}]" if c < system.scalars else f"cells[{c}]")
        self.outside, self.sides = len(system.components), sides
        self.fields: list[list[int]] = []
        # There a comparison gives a mask, and it takes a second operation to make a vector of that.
        self._shuffles_truths = has_masks and len(system.events) <= _ONE_SHUFFLE
        self._used: dict[int, int] = {}  # bits of each field that holds small numbers
        self._choices: dict[tuple[tuple[int, int], ...], _Bits] = {}

    def is_event(self, number: int) -> str:
        return self.field({number: 1}) if self._shuffles_truths else super().is_event(number)

    def field(self, values: dict[int, int]) -> str:
        """A value for each event; zero for the others."""
        self.fields.append([values.get(event, 0) for event in range(_TABLE)])
        return f"fields[{len(self.fields) - 1}][event]"

    def bits(self, values: dict[int, int]) -> _Bits:
        """The same for small numbers, which share a field."""
        if (key := tuple(values.items())) not in self._choices:
            size = max(values.values()).bit_length()
            number = next((k for k, used in self._used.items() if used + size <= 8), len(self.fields))
            if number == len(self.fields):
                self.field({})
            first = self._used.get(number, 0)
            for event, value in values.items():
                self.fields[number][event] |= value << first
            self._used[number], self._choices[key] = (
                first + size,
                _Bits(f"fields[{number}][event]", first, size),
            )
        return self._choices[key]

    def choice(self, options: dict[int, str]) -> str:
        """An expression for each event's own option."""
        leaves = list(dict.fromkeys(options.values()))
        if len(leaves) == 1:
            return leaves[0]
        return _tree(self.bits({event: leaves.index(option) for event, option in options.items()}), leaves)

    def _constants(self, program: Program, steps: dict[int, Step]) -> Iterator[str]:
        """One that is the same wherever it matters needs no field. What goes outside does not matter."""
        limits, reach = (
            thresholds_of(program),
            [(c, program.constants_of(node)) for _, c, node in program.stores],
        )
        for k in range(len(next(iter(steps.values())).constants)):
            values = {
                event: step.constants[k]
                for event, step in steps.items()
                if any(k in used and step.components[c] != self.outside for c, used in reach)
            }
            first, *others = set(values.values()) or {1}
            yield self.field(values) if others else self.shared(first, k in limits)

    def by_queue(self, program: Program, steps: dict[int, Step]) -> Iterator[str]:
        """Each lane takes one component of each colour, by its number from 1. Number 0 is the outside."""
        colours, which = _colours(steps, self.outside), []
        colour_of = {component: colour for colour, members in enumerate(colours) for component in members}
        for colour, members in enumerate(colours):
            used = ((event, c) for event, step in steps.items() for c in step.components if c in members)
            which.append(self.bits({event: members.index(c) + 1 for event, c in used} or {0: 0}))
            for side in self.sides:
                leaves = ["splat<V>(OUTSIDE_LEVEL)", *(f"box[{side}][{component}]" for component in members)]
                yield f"const V taken{side}_{colour} = {_tree(which[colour], leaves)};"

        def roles(step: Step) -> list[int]:
            """The colour of each of the step's components. The outside takes one that is not in use."""
            spare = set(range(len(colours))) - {colour_of.get(component) for component in step.components}
            return [colour_of.get(component, min(spare, default=0)) for component in step.components]

        cast = {event: roles(step) for event, step in steps.items()}
        for role, side in itertools.product(range(len(next(iter(cast.values())))), self.sides):
            options = {event: f"taken{side}_{each[role]}" for event, each in cast.items()}
            yield f"V bound{side}_{role} = {self.choice(options)};"
        spelt = list(self._constants(program, steps))
        yield from statements(program, "splat<V>(1)", lambda side, role: f"bound{side}_{role}", spelt, ())

        changed = {
            (step.components[role], side) for side, role, _ in program.stores for step in steps.values()
        }
        for colour, (members, (field, first, size)) in enumerate(zip(colours, which, strict=True)):
            yield f"const V which{colour} = both({field}, {self.given(2**size - 1 << first)});"
            for side in sorted({side for component, side in changed if component in members}):
                options = {
                    e: f"bound{side}_{each.index(colour)}" for e, each in cast.items() if colour in each
                }
                yield f"const V put{side}_{colour} = {self.choice(options)};"
            for place, component in enumerate(members, 1):
                mask = f"is(which{colour}, {self.given(place << first)})"
                for side in (side for side in self.sides if (component, side) in changed):
                    cell = f"box[{side}][{component}]"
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


def _tree(which: _Bits, leaves: Sequence[str]) -> str:
    """Picks leaf number `which` by its bits, which needs far fewer masks than comparing would."""
    if len(leaves) == 1:
        return leaves[0]
    bit = (len(leaves) - 1).bit_length() - 1
    upper, lower = _tree(which, leaves[1 << bit :]), _tree(which, leaves[: 1 << bit])
    return f"blend(has_bit<{which.first + bit}>({which.field}), {upper}, {lower})"
