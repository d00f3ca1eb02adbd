"""What the CUDA kernel's machine code says: registers, occupancy and instructions per event."""

import re
from typing import NamedTuple

import gpupsi
from experiments.nvrtc import ARCHITECTURES, compile_for, disassemble
from experiments.report import Report
from gpupsi._backends.cuda_layout import lay_out
from gpupsi._codegen.patterns import word_bits
from gpupsi._events.lowering import lower

_REGISTERS = 65536
_EVENTS_PER_TURN = 8  # of the kernel's inner loop: one Philox call


class Figures(NamedTuple):
    registers: int
    spilled: int
    block: int
    shared_bytes: int
    occupancy: float
    instructions: float


def figures(model: gpupsi.Model, architecture: int) -> Figures:
    system, limits = lower(model._network), ARCHITECTURES[architecture]
    layout = lay_out(system, word_bits(system), limits)
    cubin, registers, spilled = compile_for(layout.source, architecture)
    by_registers = _REGISTERS // (-(-registers // 8) * 8 * layout.block) * layout.block
    occupancy = min(layout.resident, by_registers) / limits["MaxThreadsPerMultiProcessor"]
    return Figures(
        registers,
        spilled,
        layout.block,
        layout.shared_bytes,
        occupancy,
        instructions_per_event(disassemble(cubin)),
    )


def instructions_per_event(listing: str) -> float:
    """Counts the inner loop, which is the shortest one with eight calls that refine an event.

    Every pattern's code is counted, as a warp runs them all. The few instructions that set up a call are
    left out: a branch skips them unless the top bits straddle a threshold.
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
    calls = [at for at, text in enumerate(code) if "CALL" in text and "refine" in text]
    loops = [
        range(to, at + 1)
        for at, to in jumps.items()
        if sum(to <= call <= at for call in calls) == _EVENTS_PER_TURN
    ]
    loop, skipped = min(loops, key=len), set[int]()
    for call in calls:
        branch = max(at for at in jumps if at < call)
        if jumps[branch] > call:
            skipped.update(range(branch + 1, jumps[branch]))
    return sum(at not in skipped for at in loop) / _EVENTS_PER_TURN


def run(report: Report) -> None:
    rows = []
    for name in report.size(["delta", "batch_tandem", "cox_tandem"], ["delta"]):
        for architecture in report.size(list(ARCHITECTURES), [80]):
            found = figures(gpupsi.load(name), architecture)
            rows.append((name, f"sm_{architecture}", *found[:4], 100 * found.occupancy, found.instructions))
    columns = ["model", "target", "registers", "spilled", "block", "shared bytes", "occupancy, %"]
    report.table("machine_code", [*columns, "instructions an event"], rows)
