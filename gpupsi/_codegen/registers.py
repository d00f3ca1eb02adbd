"""Code and records for a GPU thread that keeps a small model's box in registers.

Registers have no addresses, so every event's code runs at every step, and the event decides which of it acts.
Events that differ only in their constants share their code. All the moves share theirs too: the queues that
only moves touch lie side by side in a word, and an event's record has the masks that pick two of them out.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpupsi._codegen.moves import Move, moves
from gpupsi._codegen.patterns import envelopes
from gpupsi._codegen.predicates import Operands, predicated
from gpupsi._codegen.program import HIGH, LOW, Program, Step
from gpupsi._codegen.render import block
from gpupsi._codegen.sources import include
from gpupsi._events.system import System
from gpupsi._types import Array

_MOST_EVENTS = 16  # the place of a record must fit a byte
_MOST_COMPONENTS = 16


class Registers(NamedTuple):
    code: str
    records: Array  # [four fields, event, field]
    operations: int


def render_registers(system: System, bits: int) -> Registers | None:
    if system.reactions or len(system.events) > _MOST_EVENTS or len(system.components) > _MOST_COMPONENTS:
        return None
    if not all(program.is_pure for program in envelopes(system).groups):
        return None
    plain = {event: move for event, move in moves(system).items() if move.least == 1}
    return min(
        (_Writer(system, bits, each).render() for each in (plain, {})), key=lambda each: each.operations
    )


class _Writer:
    def __init__(self, system: System, bits: int, masked: dict[int, Move]) -> None:
        self.system, self.bits, self.masked = system, bits, masked
        self.sides = (HIGH,) if system.plain else (LOW, HIGH)
        self.groups: dict[tuple[Program, tuple[int, ...]], dict[int, Step]] = {}
        for event, step in enumerate(envelopes(system).steps):
            if event not in masked and step.program.stores:
                self.groups.setdefault(step[:2], {})[event] = step
        alone = sorted({component for _, components in self.groups for component in components})
        rest, each = [c for c in range(len(system.components)) if c not in alone], 32 // bits
        self.words = [[c] for c in alone] + [rest[at : at + each] for at in range(0, len(rest), each)]
        self.place = {
            c: (word, bits * k) for word, members in enumerate(self.words) for k, c in enumerate(members)
        }
        self.table = Operands(len(system.events))

    def render(self) -> Registers:
        body = list(self.moves()) if self.masked else []
        operations = sum(
            line.count("and_or") + line.count("add_if") + 2 * line.count("xor_and") for line in body
        )
        for (program, components), steps in self.groups.items():
            cells = [self.place[component][0] for component in components]
            body.append(block("", predicated(program, steps, self.table, cells)))
            operations += 1 + sum(name not in ("load", "constant") for name, _ in program.nodes[4:])
        fours, events = -(-len(self.table.fields) // 4), len(self.system.events)
        columns = np.zeros((4 * fours, events), np.uint32)
        columns[: len(self.table.fields)] = np.reshape(list(self.table.fields), (-1, events))
        records = np.append(columns.reshape(fours, 4, events).transpose(0, 2, 1), self.table.constants or [0])
        sizes = [
            f"constexpr int WORDS = {len(self.words)}, FOURS = {fours}, CONSTANTS = "
            f"{len(self.table.constants)};",
            f"constexpr int RECORDS = {len(records)}, COST = {operations};",
            block(
                "template <class Each> INLINE void for_components(Each each)",
                [f"each({c}, {word}, {shift});" for c, (word, shift) in self.place.items()],
            ),
        ]
        head = "template <class Record> INLINE void "
        head += "step(u32 (*words)[WORDS], const Record& record, const u32* k)"
        code = block("namespace envelopes", [*sizes, block(head, body)])
        return Registers(include("cuda/word_ops.h") + code, records.astype(np.uint32), operations + fours)

    def moves(self) -> Iterator[str]:
        """A move tests its source's bits for zero and its target's for the capacity, and then adds to each
        word."""

        def units(end: int) -> list[dict[int, int]]:
            ends = {event: move[end] for event, move in self.masked.items()}
            return [{e: 1 << self.place[c][1] for e, c in ends.items() if c in word} for word in self.words]

        def mask(units: dict[int, int]) -> str:
            return self.table.field({event: unit * (2**self.bits - 1) for event, unit in units.items()})

        arriving = {event: 1 for event, move in self.masked.items() if move.source not in self.place}
        tests, changes = self.table.field(arriving) if arriving else "0", {}
        for word, (out, into) in enumerate(zip(units(0), units(1), strict=True)):
            taken = {event: -unit for event, unit in out.items()}
            if out:
                tests = f"and_or(words[@][{word}], {mask(out)}, {tests})"
                changes[word] = self.table.field(taken)
            if into:
                full = self.table.given(
                    sum(int(self.system.tops[c]) << self.place[c][1] for c in self.words[word])
                )
                both = self.table.field(
                    {event: taken.get(event, 0) + into.get(event, 0) for event in self.masked}
                )
                changes[word] = (
                    f"xor_and(words[@][{word}], {full}, {mask(into)}) ? {both} : {changes.get(word, 0)}"
                )
        for side in map(str, self.sides):
            yield f"const bool moves{side} = {tests};".replace("@", side)
            for word, change in changes.items():
                yield f"words[@][{word}] = add_if(moves{side}, words[@][{word}], {change});".replace(
                    "@", side
                )
