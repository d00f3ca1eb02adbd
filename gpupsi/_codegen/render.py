"""C++ text for programs. Only names made here and whole numbers reach it, never a user's text."""

from collections.abc import Callable, Iterable, Sequence

from gpupsi._codegen import formulas
from gpupsi._codegen.guides import byte_guide_bits, guide_bits
from gpupsi._codegen.program import ONE, PUT, TAKE, Program
from gpupsi._codegen.sources import include
from gpupsi._events.system import System


def sizes(bits: int, **constants: int) -> str:
    """The text of generated/sizes.h."""
    lines = [f"constexpr int {name} = {int(value)};" for name, value in constants.items()]
    return "\n".join(['#include "common/portable.h"', f"typedef u{bits} Word;", *lines, ""])


def model_sizes(system: System, bits: int, **constants: int) -> str:
    events = len(system.events)
    own = {"COMPONENTS": len(system.components), "INTERVALS": system.intervals, "EVENTS": events}
    guides = {"GUIDE_BITS": guide_bits(events), "BYTE_GUIDE_BITS": byte_guide_bits(events)}
    own |= {"SCALARS": system.scalars, "REACTIONS": len(system.reactions), "AGAIN": system.again}
    own |= {"PLAIN": system.plain, "COINS": system.has_coins, "WATCHED": bool(system.laws or system.alarms)}
    ends = ", ".join(str(end) for end in (system.scalars, *(line.stop for line in system.lines)))
    return sizes(bits, **own, **guides, **constants, LINES=len(system.lines)) + f"#define LINE_ENDS {ends}\n"


def thresholds_of(program: Program) -> set[int]:
    """The constants that a count is tested to reach. Where one is 1, cheaper code tests for empty."""
    limits = [program.nodes[operands[2]] for name, operands in program.nodes if name == "and_ge"]
    return {operands[0] for name, operands in limits if name == "constant"}


def header(programs: Iterable[Program]) -> str:
    """What the text of these programs needs before it."""
    text = formulas.definitions(name for program in programs for name, _ in program.nodes)
    return include("common/formulas.h" if text else "common/ops.h") + text


def statements(
    program: Program,
    on: str,
    cell: Callable[[int, int], str],
    constants: Sequence[str],
    starts: Sequence[str],
    line: Callable[[int], str] = str,
) -> Iterable[str]:
    """The program as statements on a type V. `cell` names a component's lower or upper bound, and
    `constants` and `starts` spell each constant as a V and as the start of a table. `line` names the
    line that begins at a component."""
    names = ["splat<V>(0)", "splat<V>(1)", "splat<V>(~0u)", on]
    for name, operands in program.nodes[len(names) :]:
        if name == "constant":
            names.append(constants[operands[0]])
            continue
        if name == "edit":
            names.append(", ".join(names[operand] for operand in operands))
            continue
        if name == "load":
            value = cell(*operands)
        elif name == "lookup":
            value = f"lookup(in.tables + {starts[program.nodes[operands[0]][1][0]]}, {names[operands[1]]})"
        elif name == "rank":
            value = f"rank_of(in.coin, {names[operands[0]]}, {names[operands[1]]})"
        elif name.startswith("formula"):
            given, start, *rest = operands
            form = f"{formulas.form_of(name)[0].upper()}, {formulas.function_name(name)}"
            numbers = f"in.numbers + {starts[program.nodes[start][1][0]]}"
            value = (
                f"formula<{form}>({numbers}, in.coin, {', '.join(names[each] for each in (given, *rest))})"
            )
        elif name == "and_ge" and names[operands[2]] == names[ONE]:
            value = f"and_nonzero({names[operands[0]]}, {names[operands[1]]})"
        else:
            value = f"{name}({', '.join(names[operand] for operand in operands)})"
        names.append(f"v{len(names)}")
        yield f"const V {names[-1]} = {value};"
    for side, component, node in program.stores:
        if side in (PUT, TAKE):
            yield f"{'put' if side == PUT else 'take'}({line(component)}, {names[node]});"
        else:
            yield f"{cell(side, component)} = {names[node]};"


def block(head: str, lines: Iterable[str]) -> str:
    body = "".join(f"    {line}\n" for text in lines for line in text.splitlines())
    return f"{head} {{\n{body}}}\n".lstrip()
