"""How a model's kernel sits on a GPU: its source, its block size and its shared memory."""

from collections.abc import Mapping
from typing import NamedTuple

from gpupsi._codegen.guides import guide_bits
from gpupsi._codegen.patterns import merged_envelopes
from gpupsi._codegen.render import model_sizes
from gpupsi._codegen.sources import assemble, include
from gpupsi._codegen.table import render_table
from gpupsi._events.system import System
from gpupsi._types import Array

_MOST_TABLE_BYTES = 16 * 1024  # larger tables stay in global memory, behind the L1 cache
_RESERVED_BYTES = 1024  # that the driver takes from each block
_MOST_BLOCKS = 16  # on one multiprocessor, on every architecture from Turing on
_FEWEST_THREADS = 64  # on one multiprocessor; with fewer, global memory and more threads should do better


class Layout(NamedTuple):
    source: str
    records: Array
    block: int
    shared_bytes: int
    resident: int  # threads on one multiprocessor
    shared_boxes: bool


def lay_out(system: System, bits: int, attributes: Mapping[str, int], force_global: bool = False) -> Layout:
    code, records = render_table(merged_envelopes(system), "envelopes")
    cells = guide_bits(len(system.events))
    tables = 4 * (2**cells + len(records))
    tables = tables if tables <= _MOST_TABLE_BYTES else 0

    def resident(block: int, each: int) -> int:
        need = tables + block * each
        if need > attributes["MaxSharedMemoryPerBlockOptin"] or block > attributes["MaxThreadsPerBlock"]:
            return 0
        blocks = attributes["MaxSharedMemoryPerMultiprocessor"] // (need + _RESERVED_BYTES)
        return block * min(blocks, attributes["MaxThreadsPerMultiProcessor"] // block, _MOST_BLOCKS)

    # 256 threads can launch whatever the number of registers.
    sizes = (128, 256, 64, 32)
    each = (len(system.components) + 1) * (8 if bits == 32 else 4)
    if force_global or max(resident(size, each) for size in sizes) < _FEWEST_THREADS:
        each = 0
    block = max(sizes, key=lambda size: resident(size, each))
    flags = model_sizes(system, bits, SHARED_TABLES=tables > 0, SHARED_BOXES=each > 0)
    source = assemble(include("cuda/advance.cu"), sizes=flags, table=code)
    return Layout(source, records, block, tables + block * each, resident(block, each), each > 0)
