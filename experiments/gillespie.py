"""A textbook Gillespie loop in scalar C, written out for one model of events: every rate, then one draw."""

import ctypes
import subprocess
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import gpupsi
from gpupsi._expressions import algebra
from gpupsi._expressions.code import Code, Op
from gpupsi._model.measures import one_measure

_FORMS = {Op.NEG: "(-{})", Op.NOT: "(!{})", Op.IF: "({} ? {} : {})", Op.DIV: "((double){} / {})"}
_FORMS |= {Op.MIN: "MIN({}, {})", Op.MAX: "MAX({}, {})", Op.FLOOR: "floor({})", Op.CEIL: "ceil({})"}
_FORMS |= {Op.MOD: "fmod({}, {})", Op.POW: "pow({}, {})"}
_INFIX = {Op.ADD: "+", Op.SUB: "-", Op.MUL: "*", Op.AND: "&&", Op.OR: "||", Op.EQ: "==", Op.NE: "!="}
_INFIX |= {Op.LT: "<", Op.LE: "<=", Op.GT: ">", Op.GE: ">="}
_HEAD = """#include <math.h>
#include <stdint.h>
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
static uint64_t s0 = 0x9E3779B97F4A7C15, s1 = 0xD1B54A32D192ED03;
static inline double uniform(void) {  /* xorshift128+ */
    uint64_t a = s0, b = s1;
    s0 = b, a ^= a << 23, s1 = a ^ b ^ (a >> 17) ^ (b >> 26);
    return (((s1 + b) >> 12) + 0.5) * 0x1p-52;
}
"""


def _in_c(code: Code | float) -> str:
    stack: list[str] = []
    for op, value in algebra.folded(code) if isinstance(code, tuple) else algebra.number(code):
        parts = [stack.pop() for _ in range(op.operands)][::-1]
        if op is Op.COMPONENT:
            stack.append(f"x{int(value)}")
        elif op is Op.NUMBER:
            stack.append(f"({value!r})".replace(".0)", ")"))
        else:
            stack.append(_FORMS[op].format(*parts) if op in _FORMS else f"({f' {_INFIX[op]} '.join(parts)})")
    return stack[0]


@cache
def _built(model: gpupsi.Model, measure: str) -> Any:
    events, starts = model._network.events, model._network.starts
    rates = "".join(
        f"c[{k}] = total += {_in_c(e.when)} ? {_in_c(e.rate)} : 0;\n" for k, e in enumerate(events)
    )
    cases = ""
    for k, event in enumerate(events):
        news = {q: f"x{q} + {_in_c(step)}" for q, step in event.add} | {q: _in_c(new) for q, new in event.set}
        cases += f"case {k}: {{ int {', '.join(f'n{q} = {new}' for q, new in news.items())}; "
        cases += "".join(f"x{q} = n{q}; " for q in news) + "break; }\n"
    source = f"""{_HEAD}
double run(double until, long runs, double* count) {{
    double sum = 0, c[{len(events)}];
    long events = 0;
    for (long r = 0; r < runs; ++r) {{
        int {", ".join(f"x{q} = {start}" for q, start in enumerate(starts))};
        for (double t = 0;; ++events) {{
            double total = 0;
            {rates}
            double dt = MIN(until - t, 1e300), hold = -log(uniform()) / total, u = uniform() * total;
            sum += MIN(dt, hold) * {_in_c(one_measure(model, measure))};
            if (hold >= dt) break;
            int e = 0;
            while (c[e] <= u) ++e;
            t += hold;
            switch (e) {{ {cases} }}
        }}
    }}
    *count = events;
    return sum / until / runs;
}}"""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.c").write_text(source)
        flags = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run(["cc", *flags, "run.c", "-o", "run.so", "-lm"], cwd=folder, check=True)
        function = ctypes.CDLL(str(Path(folder, "run.so"))).run
    function.restype = ctypes.c_double
    return function


def timed(model: gpupsi.Model, measure: str, until: float, runs: int = 1) -> tuple[float, float, float]:
    """The seconds and the events of so many runs, and the measure's average over them."""
    function, events = _built(model, measure), ctypes.c_double()
    began = time.perf_counter()
    mean = function(ctypes.c_double(until), ctypes.c_long(runs), ctypes.byref(events))
    return time.perf_counter() - began, events.value, mean
