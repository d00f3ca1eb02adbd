"""Which of the CPU's loops a model runs on, and its generated headers."""

import statistics
from functools import lru_cache

import numpy as np

from gpupsi._backends.cpu.compiler import Compiler
from gpupsi._codegen import lanes
from gpupsi._codegen.masks import VectorCode
from gpupsi._codegen.mixed import render_mixed
from gpupsi._codegen.patterns import merged_envelopes, word_bits
from gpupsi._codegen.render import model_sizes
from gpupsi._codegen.sources import include
from gpupsi._codegen.table import gate, render_table
from gpupsi._events.system import System
from gpupsi._types import Array

UPPER = "upper"  # the lanes loop, on the upper bounds alone
_QUICK = 4.0
_MOST_LANE_OPERATIONS = 5000  # compile time grows faster than the code
_MOST_LANE_COMPONENTS = 2500  # the lanes loop keeps 640 bytes for each on the stack


@lru_cache(maxsize=8)
def _lanes(system: System, compiler: Compiler, bits: int, upper_only: bool = False) -> VectorCode:
    blend_cost = None
    if bits == 8 and "__SSSE3__" in compiler.macros:
        blend_cost = 1 if compiler.vector_bytes == 64 else 2
    return lanes.render_lanes(system, 8 * compiler.vector_bytes // bits, blend_cost, upper_only)


@lru_cache(maxsize=8)
def _mixed(system: System, compiler: Compiler, bits: int) -> VectorCode | None:
    return render_mixed(system, compiler.vector_bytes, bits)


def expected_steps(system: System, compiler: Compiler, bits: int, with_lanes: bool) -> dict[str, float]:
    """About the nanoseconds for an event on each loop, fitted to the experiments' times. Rates play no
    part, so a sweep compiles once."""
    patterns, each = merged_envelopes(system), 0.55 * bits / 8 / compiler.vector_bytes
    costs = {program: (program.one_side() or program).cost for program in patterns.groups}
    typical = (
        statistics.mean(costs[step.program] for step in patterns.steps) + statistics.mean(costs.values())
    ) / 2
    is_small = bits == 8 and len(system.events) <= 128  # so kernels/cpu/table_by_fours.h may apply
    found = {"scalar": 0.8 * typical + 4 if len(costs) > 1 else (0.3 if is_small else 0.4) * typical}
    if system.plain and system.reactions:  # events whose gates are on one component mostly exclude each other
        gates = {gate(event)[0] for event in system.events}
        found["scalar"] = 3 + found["scalar"] * min(2 * len(gates) / len(system.events), 1)
    fits = len(system.events) <= lanes.MOST_EVENTS and len(system.components) <= _MOST_LANE_COMPONENTS
    if (
        with_lanes
        and fits
        and (operations := _lanes(system, compiler, bits).operations) <= _MOST_LANE_OPERATIONS
    ):
        found["lanes"] = each * operations
    # Where the lanes loop is quick, the other vector loop cannot beat it and is not worth generating.
    if found.get("lanes", _QUICK) >= _QUICK and (mixed := _mixed(system, compiler, bits)):
        found["mixed"] = 1.15 * each * mixed.operations
    return found


def nominal_step(system: System) -> float:
    """The same for the best loop on a machine with AVX2, whatever this one has."""
    return min(expected_steps(system, Compiler((), "__AVX2__ __SSSE3__"), word_bits(system), True).values())


def choose_loop(system: System, compiler: Compiler, bits: int, wanted: str | None) -> tuple[str, float]:
    """The one with the shortest expected step, and that. "table" asks for either table loop: "scalar" or
    "mixed"."""
    if wanted not in (None, "table"):
        return str(wanted), 1.0
    return min(expected_steps(system, compiler, bits, wanted is None).items(), key=lambda each: each[1])


def generated(system: System, compiler: Compiler, bits: int, loop: str) -> tuple[dict[str, str], Array]:
    """The generated headers of kernels/cpu/advance.cpp, and the data that they read."""
    if loop in ("lanes", UPPER):
        name, (code, data, _) = "lanes", _lanes(system, compiler, bits, loop == UPPER)
    elif loop == "mixed" and (mixed := _mixed(system, compiler, bits)):
        name, (code, data, _) = "mixed", mixed
    else:
        name, (code, data) = "table", render_table(merged_envelopes(system), "envelopes", max(bits, 16))
        data = np.concatenate([data, np.array([gate(event) for event in system.events], np.uint32).ravel()])
    return {"sizes": model_sizes(system, bits), "loop": include(f"cpu/{name}.h"), name: code}, data
