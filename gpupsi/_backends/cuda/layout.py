"""How a model's kernel sits on a GPU: where a thread keeps its box, the block's size and its shared
memory."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpupsi._codegen.guides import guide_bits
from gpupsi._codegen.moves import move_program
from gpupsi._codegen.patterns import Patterns, merged_envelopes
from gpupsi._codegen.registers import render_registers
from gpupsi._codegen.render import model_sizes
from gpupsi._codegen.sources import assemble, include
from gpupsi._codegen.table import render_table
from gpupsi._events.system import System
from gpupsi._types import Array

STORAGES = ("registers", "shared", "global")
_MOST_TABLE_BYTES = 16 * 1024  # larger tables stay in global memory, behind the L1 cache
_FINE_GUIDE_BYTES = 2**14
_RESERVED_BYTES = 1024  # that the driver takes from each block
_MOST_BLOCKS = 16  # on one multiprocessor, on every architecture from Turing on
_FEWEST_THREADS = 64  # on one multiprocessor; with fewer, global memory and more threads should do better
_SMALL_STEP = 160  # operations; a step up to this needs no more than 64 registers
_PACKED_MOVE = 15  # instructions


class Layout(NamedTuple):
    storage: str
    headers: dict[str, str]
    records: Array
    block: int
    shared_bytes: int
    resident: int  # threads on one multiprocessor
    cost: int  # about the instructions for an event

    def source(self, kernel: str = "advance", stack: int = 0) -> str:
        """`stack` is the height that the kernel's measures need."""
        sizes = self.headers["sizes"] + f"constexpr int STACK = {stack};\n"
        return assemble(include(f"cuda/{kernel}.cu"), **self.headers | {"sizes": sizes})


def _bound_bits(system: System, bits: int) -> tuple[int, bool]:
    """The width of a bound in shared memory, and whether moves take both bounds at once."""
    if not system.plain and bits < 32 and move_program(plain=False) in merged_envelopes(system).groups:
        for width in (8, 16):
            if width >= bits and system.tops.max() < 2 ** (width - 1):
                return width, True
    return bits, False


def _never_filling(patterns: Patterns, outside: int) -> Patterns:
    """A packed move has no room for the outside to grow, so it is given a capacity of 0."""
    steps = (
        step._replace(constants=(step.constants[0], 0))
        if step.program == move_program(plain=False) and step.components[1] == outside
        else step
        for step in patterns.steps
    )
    return replace(patterns, steps=tuple(steps))


def lay_out(system: System, bits: int, attributes: Mapping[str, int], wanted: str | None = None) -> Layout:
    """In the `wanted` storage if that is one, and the model fits it."""
    patterns, (bound_bits, packs) = merged_envelopes(system), _bound_bits(system, bits)
    cost = sum(
        _PACKED_MOVE if packs and p == move_program(plain=False) else p.cost + 4 for p in patterns.groups
    )
    in_registers = None if wanted in STORAGES[1:] else render_registers(system, bits)
    if in_registers and (wanted == "registers" or in_registers.operations < min(cost, _SMALL_STEP)):
        code, records, cost = in_registers
        storage, each = "registers", 0
    else:
        storage, each = "global" if wanted == "global" else "shared", (2 - system.plain) * bound_bits // 8
        packs &= storage == "shared"
        table = _never_filling(patterns, len(system.components)) if packs else patterns
        code, records = render_table(table, "envelopes", bound_bits if packs else 0, packs)
    records = np.pad(records, (0, -len(records) % 4))
    tables = 4 * (2 ** guide_bits(len(system.events)) + len(records))
    if storage == "registers":
        tables += _FINE_GUIDE_BYTES
    elif tables > _MOST_TABLE_BYTES:
        tables = 0

    def shared_bytes(block: int) -> int:
        if storage != "shared":
            return tables
        return tables + (len(system.components) + 1) * max(block * each, 128)

    def resident(block: int) -> int:
        if (need := shared_bytes(block)) > attributes["MaxSharedMemoryPerBlockOptin"]:
            return 0
        blocks = attributes["MaxSharedMemoryPerMultiprocessor"] // (need + _RESERVED_BYTES)
        return block * min(blocks, attributes["MaxThreadsPerMultiProcessor"] // block, _MOST_BLOCKS)

    block = max((128, 256, 64, 32), key=resident)  # 256 threads can launch whatever the number of registers
    if storage == "shared" and resident(block) < _FEWEST_THREADS:
        return lay_out(system, bits, attributes, "global")
    is_small = cost <= _SMALL_STEP and not system.has_coins and all(p.is_pure for p in patterns.groups)
    flags = {
        "SHARED_TABLES": tables > 0,
        "SHARED_BOXES": storage == "shared",
        "BOUND_BITS": bound_bits,
        "BLOCK": block,
    }
    threads = min(resident(block), attributes["MaxThreadsPerMultiProcessor"] // 2)
    flags["RESIDENT_BLOCKS"] = max(threads // block, 1) if is_small else 1
    headers = {
        "sizes": f"#define IN_REGISTERS {int(storage == 'registers')}\n" + model_sizes(system, bits, **flags),
        "steps": code if storage == "registers" else include("common/step.h"),
        "table": code,
    }
    return Layout(storage, headers, records, block, shared_bytes(block), resident(block), cost + 12)
