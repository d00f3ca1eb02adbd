"""What the CUDA kernel's machine code says: registers, occupancy and instructions per event."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import gpupsi
from experiments.models import lowered
from experiments.nvrtc import ARCHITECTURES, compile_for, disassemble
from experiments.report import Report
from gpupsi._analysis.facts import facts_of
from gpupsi._backends.cuda.layout import lay_out
from gpupsi._codegen.patterns import word_bits
from gpupsi._codegen.routines import cuda_kernel
from gpupsi._events.system import System
from gpupsi._methods.jumps.running import jump_spec, paths_of
from gpupsi._methods.pairs.pilot import pairs_spec

MODELS = ("delta", "batch_tandem", "cox_tandem")
_REGISTERS = 65536
_EVENTS_PER_TURN = 8  # of the kernel's inner loop: one Philox call


class Figures(NamedTuple):
    storage: str
    registers: int
    spilled: int
    occupancy: float
    instructions: float


def figures(system: System, architecture: int) -> Figures:
    limits = ARCHITECTURES[architecture]
    layout = lay_out(system, word_bits(system), limits)
    cubin, registers, spilled = compile_for(layout.source(), architecture)
    by_registers = _REGISTERS // (-(-registers // 8) * 8 * layout.block) * layout.block
    occupancy = min(layout.resident, by_registers) / limits["MaxThreadsPerMultiProcessor"]
    instructions = len(inner_loop(disassemble(cubin))) / _EVENTS_PER_TURN
    return Figures(layout.storage, registers, spilled, occupancy, instructions)


def inner_loop(listing: str) -> list[str]:
    """The loop over blocks of events. Every pattern's code is in it, as a warp runs them all.

    It is the one around the loop over doubtful events, which alone looks for a leading bit. That rare path
    is left out: a branch skips it unless some event's top bits lie at a threshold.
    """
    code, labels = list[str](), {}
    for line in listing.splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(code)
        elif instruction := re.match(r"\s*/\*[0-9a-f]+\*/\s*(.*);", line):
            code.append(instruction[1])
    jumps = {
        at: labels[target[1]]
        for at, text in enumerate(code)
        if (target := re.search(r"`\((\.L_\w+)\)", text)) and "BSSY" not in text
    }
    bits = [at for at, text in enumerate(code) if re.search(r"\bFLO\b", text)]
    loops = (range(to, at + 1) for at, to in jumps.items() if to < bits[0] and bits[-1] < at)
    loop = min((each for each in loops if any("LDS" in text for text in code[each.start : bits[0]])), key=len)
    branch = min(at for at in jumps if loop.start <= at < bits[0] and bits[-1] < jumps[at] < loop.stop)
    return [code[at] for at in loop if not branch < at < jumps[branch]]


def systems(names: list[str]) -> Iterator[tuple[str, str, System]]:
    for name in names:
        network = gpupsi.load(name)._network
        yield name, "samples", lowered(network)
        yield name, "pairs", pairs_spec(facts_of(network)).system


def jump_figures(name: str, architecture: int) -> tuple[int, int, int, int]:
    """Of one trajectory's kernel: the model's events, registers, spills and all its instructions."""
    system = jump_spec(facts_of(gpupsi.load(name)._network)).system
    source = cuda_kernel(paths_of(system).single).source
    cubin, registers, spilled = compile_for(source, architecture)
    return len(system.events), registers, spilled, len(re.findall(r"/\*[0-9a-f]{4,}\*/", disassemble(cubin)))


def run(report: Report) -> None:
    names = report.size(["machine_repair", "kanban_line", "two_machines"], ["machine_repair"])
    columns = ["model", "events", "registers", "spilled", "instructions"]
    report.table("jump_code", columns, [(name, *jump_figures(name, 80)) for name in names])
    rows, targets = [], report.size(list(ARCHITECTURES), [80])
    for name, method, system in systems(report.size(list(MODELS), ["delta"])):
        found = [figures(system, architecture) for architecture in targets]
        storages, registers, spilled, occupancy, instructions = zip(*found, strict=True)
        rows.append(
            (name, method, storages[0], max(registers), max(spilled), 100 * min(occupancy), *instructions)
        )
    columns = ["model", "method", "boxes in", "registers", "spilled", "occupancy, %"]
    report.table("machine_code", [*columns, *(f"sm_{each}" for each in targets)], rows)
