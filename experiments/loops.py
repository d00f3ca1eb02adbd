"""Nanoseconds for each event in the CPU's loops, both envelopes and the stream included."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import gpupsi
from experiments.models import LARGE, WIDE, lowered
from experiments.report import Report
from experiments.timing import best_times
from gpupsi._backends.base import Slots, Tuning
from gpupsi._backends.cpu.backend import Cpu
from gpupsi._backends.cpu.compiler import ADVICE, find_compiler
from gpupsi._backends.cpu.library import Library
from gpupsi._codegen.mixed import render_mixed
from gpupsi._codegen.patterns import word_bits
from gpupsi._codegen.sources import assemble
from gpupsi._events.stream import Stream
from gpupsi._stop import Stop

_EXAMPLES = "batch_tandem critical_line delta two_queues cox_tandem phase_network shortest_queue call_centre"
_SAMPLES, _STEPS = 64, 2**14
_LOOPS = {"lanes": "lanes", "mixed": "vector table", "scalar": "scalar table"}
_FLOOR = "Philox alone", "lanes"


def run(report: Report) -> None:
    if not (compiler := find_compiler()):
        raise gpupsi.BackendError(ADVICE)
    source = Path(__file__).with_name("floor.cpp").read_text()
    floor = Library(compiler, assemble(source))
    blocks = _SAMPLES * _STEPS // 8 // compiler.vector_bytes
    works: dict[tuple[str, str], Callable[[], Any]] = {}
    works[_FLOOR] = partial(floor.call, "floor_of_the_stream", sink=np.zeros(1, np.uint32), blocks=blocks)
    models = {name: gpupsi.load(name) for name in _EXAMPLES.split()} | WIDE | LARGE
    systems = {name: lowered(models[name]._network) for name in report.size(list(models), ["delta"])}
    for name, system in systems.items():
        bits = word_bits(system)
        has = {"lanes": name not in LARGE, "mixed": render_mixed(system, compiler.vector_bytes, bits)}
        for loop in (loop for loop in _LOOPS if has.get(loop, True)):
            cpu = Cpu(system, Stop(), Tuning(loop), compiler)
            boxes = cpu.new_boxes(_SAMPLES)
            works[name, loop] = partial(cpu.advance, boxes, Slots(_SAMPLES), Stream(1, 0), -_STEPS, 0, True)
    times = {
        key: 1e9 * best / _SAMPLES / _STEPS for key, best in best_times(works, report.size(60, 3)).items()
    }
    rows: list[tuple[Any, ...]] = [(_FLOOR[0], "", times[_FLOOR], "", "", "", 1.0)]
    for name, system in systems.items():
        chosen = Cpu(system, Stop(), Tuning(), compiler).loop
        each = (times.get((name, loop), "") for loop in _LOOPS)
        rows.append((name, len(system.events), *each, _LOOPS[chosen], times[name, chosen] / times[_FLOOR]))
    report.table(
        "loops", ["model", "events", *(f"{loop}, ns" for loop in _LOOPS.values()), "chosen", "× floor"], rows
    )
