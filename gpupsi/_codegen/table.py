"""Code and records for the table loops, which look up each event's record and run its pattern."""

import itertools
from typing import NamedTuple

import numpy as np

from gpupsi._codegen.moves import move_program
from gpupsi._codegen.patterns import Patterns
from gpupsi._codegen.program import Program, Step
from gpupsi._codegen.render import block, header, statements, thresholds_of
from gpupsi._events.system import Event
from gpupsi._expressions.conditions import AtLeast, conjuncts, reads_coin
from gpupsi._types import Array

_LONGEST_INLINE = 8  # longer records are kept after the table, so one wide event does not stretch them all


class Table(NamedTuple):
    code: str
    records: Array


def render_table(
    patterns: Patterns, namespace: str, paired_bits: int = 0, packs_moves: bool = False
) -> Table:
    """A record is the pattern's number, then its components and constants, or where to find those.

    With `paired_bits`, the width of a cell, patterns that treat both bounds alike run once on the pair.
    With `packs_moves` only moves do, and the box has its own code for them.
    """
    steps, groups = patterns.steps, patterns.groups
    ones = {
        program: {
            k for k in thresholds_of(program) if all(steps[event].constants[k] == 1 for event in events)
        }
        for program, events in groups.items()
    }
    packed = {move_program(plain=False)} if packs_moves else set()
    paired = {p: p.one_side() if paired_bits and (p in packed or not packs_moves) else None for p in groups}
    fields = []
    for program, components, constants in steps:
        twice = 1 + 2**paired_bits if paired[program] and paired_bits <= 16 else 1
        fields.append(
            [*components, *(value * twice for k, value in enumerate(constants) if k not in ones[program])]
        )
    longest = max(2, *(1 + len(row) for row in fields if len(row) < _LONGEST_INLINE), 0)
    stride = 1 << (longest - 1).bit_length()
    records = np.zeros((len(steps), stride), np.uint32)
    overflow: list[int] = []
    functions, cases = [], []
    for number, (program, events) in enumerate(groups.items()):
        inline = len(fields[events[0]]) < stride
        for event in events:
            row = [number, *fields[event]] if inline else [number, records.size + len(overflow)]
            records[event, : len(row)] = row
            overflow += [] if inline else fields[event]
        functions.append(
            _function(number, steps[events[0]], ones[program], paired[program], program in packed)
        )
        cases.append(f"if constexpr (PATTERN == {number}) pattern{number}(box, {_fields(inline)}, in);")
    follows = records.size + len(overflow)  # for each event, where its reactions are listed, up to a 0
    lists = [[len(patterns.followers) + each for each in own] + [0] for own in patterns.followers]
    overflow += [*itertools.accumulate(map(len, lists), initial=follows + len(lists))][: len(lists)]
    overflow += itertools.chain(*lists)
    sizes = (
        f"constexpr int FOLLOWS = {follows};\n"
        f"constexpr int PATTERNS = {len(groups)}, STRIDE = {stride};\n"
        f"constexpr int RECORDS = {records.size + len(overflow)};\n"
        f"constexpr int COST = {sum(program.cost for program in groups)};\n"
        f"constexpr int FIELDS = {len(fields[0])};  // of pattern 0\n"
        f"constexpr bool PAIRED = {str(all(paired.values())).lower()};\n"
    )
    arguments = "(Box box, const u32* record, const u32* records, const In& in)"
    apply = block(f"template <int PATTERN, class Box, class In> INLINE void apply{arguments}", cases)
    switch = [f"case {number}: return each(Constant<{number}>());" for number in range(1, len(groups))]
    dispatch = block(
        "template <class Each> INLINE void dispatch(u32 pattern, Each each)",
        [block("switch (pattern)", [*switch, "default: return each(Constant<0>());"])],
    )
    code = block(f"namespace {namespace}", [sizes, *functions, apply, dispatch])
    return Table(header(groups) + code, np.concatenate([records.ravel(), np.array(overflow, np.uint32)]))


def gate(event: Event) -> tuple[int, int, int]:
    """A component, its least value, and how far above that it may be, if the event is to do anything.
    It is the component that the guard confines most."""
    ranges = {0: (0, 2**32 - 1)}
    for test in conjuncts(event.guard()):
        if isinstance(test, AtLeast) and not reads_coin(test):
            low, high = ranges.get(test.component, (0, 2**32 - 1))
            bound = max(test.threshold, 0)
            ranges[test.component] = (max(low, bound), high) if test.holds else (low, min(high, bound - 1))
    component, (low, high) = min(ranges.items(), key=lambda each: (not each[1][0], each[1][1], -each[1][0]))
    return component, low, max(high - low, 0)


def _fields(inline: bool) -> str:
    return "record + 1" if inline else "records + record[1]"


def _function(number: int, step: Step, ones: set[int], paired: Program | None, is_packed: bool) -> str:
    constants = range(len(step.constants))
    names = [f"c{k}" for k in range(len(step.components))] + [f"k{k}" for k in constants if k not in ones]
    spread = "Box::Both::constant" if paired else "splat<V>"
    body = statements(
        paired or step.program,
        on="splat<V>(1)",
        cell=lambda side, component: f"box.both(c{component})" if paired else f"box.at({side}, c{component})",
        constants=["splat<V>(1)" if k in ones else f"{spread}(k{k})" for k in constants],
        starts=[f"k{k}" for k in constants],
        line=lambda component: f"box, c{component}",
    )
    value = f"typedef typename Box::{'Both::' if paired else ''}Value V;"
    head = f"template <class Box, class Fields, class In> INLINE void pattern{number}"
    named = [f"const auto {name} = fields[{k}];" for k, name in enumerate(names)]
    if is_packed:
        value, body = "", [f"box.move(c0, c1, {'Box::ONES' if 0 in ones else 'k0'}, k1);"]
    return block(head + "(Box box, Fields fields, const In& in)", [value, *named, *body])
