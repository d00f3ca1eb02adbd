"""A routine as C++. kernels/common/routine.h says what each backend must define for it."""

from functools import lru_cache

from gpupsi._codegen.render import sizes
from gpupsi._codegen.sources import assemble, include
from gpupsi._routines.routine import MASKS, Operation, Routine

_BLOCKS = {"when": "if (any({})) {{", "loop": "for (;;) {{", "until": "if (!any({})) break;", "end": "}}"}
_ON_CELLS = ("put", "take", "copy_cells", "same_cells")


def _statement(number: int, operation: Operation) -> str:
    name, operands, detail = operation
    given = [f"v{each}" for each in operands]
    if name in _BLOCKS:
        return _BLOCKS[name].format(*given)
    if name in ("read", "write"):
        variable = f"{'cells' if detail[0].is_cell else 'scalars'}[{detail[0].place}]"
        return f"{variable} = {given[0]};" if given else f"const Real v{number} = {variable};"
    if name in _ON_CELLS:
        given += [f"cells + {place}" for place in detail]
    elif name in ("number", "look_up"):
        given.append(f"numbers + {detail[0]}")
    elif name == "draw":
        given += ["index", "seed"]
    elif detail:
        given.append(str(float(detail[0])))
    value = name if name == "is_new" else f"{name}({', '.join(given)})"
    if name in _ON_CELLS and name not in MASKS:
        return f"{value};"
    return f"const auto v{number} = {value};"


@lru_cache(maxsize=32)
def routine_source(routine: Routine, kernel: str) -> str:
    """`kernel` is the file that runs it."""
    body = "".join(f"    {_statement(*each)}\n" for each in routine.operations.items())
    head = (
        "INLINE Real step(Real* __restrict__ scalars, Real* __restrict__ cells, "
        "const double* __restrict__ numbers, Mask is_new, Whole index, u64 seed)"
    )
    return assemble(
        include(kernel),
        sizes=sizes(8, SCALARS=len(routine.scalars), CELLS=len(routine.cells)),
        routine=f"{head} {{\n{body}    return v{routine.outcome};\n}}\n",
    )
