"""Expressions inside programs. Their form is compiled, and their numbers are data.

A node is named "formula MODE FORM". Its operands are: whether to work it out, where its numbers start, the
top of the result, and the lower and upper bound of each count that it names.
"""

import hashlib
from collections.abc import Iterable, Sequence

from gpupsi._expressions.code import Code, Instruction, Op

# Whether a condition may or must hold, the same of a thinning, and the ends of a new count.
MAY, MUST, MAY_THIN, MUST_THIN, LEAST, MOST = "may", "must", "may_thin", "must_thin", "lowest", "highest"


def node_name(mode: str, code: Code, named: Sequence[int]) -> str:
    def word(op: Op, value: float) -> str:
        if op is Op.COMPONENT:
            return f"q{named.index(int(value))}"
        return "n" if op is Op.NUMBER else op.name

    words = (word(op, value) for op, value in code)
    return f"formula {mode} {' '.join(words)}"


def form_of(name: str) -> tuple[str, Code]:
    """The mode, and the code with each number's value replaced by its place."""
    _, mode, *words = name.split()
    code, numbers = [], 0
    for word in words:
        if word == "n":
            code.append(Instruction(Op.NUMBER, numbers))
            numbers += 1
        else:
            code.append(Instruction(Op.COMPONENT, int(word[1:])) if word[0] == "q" else Instruction(Op[word]))
    return mode, tuple(code)


def function_name(name: str) -> str:
    return "Formula_" + hashlib.sha256(name.split(" ", 2)[2].encode()).hexdigest()[:12]


def definitions(names: Iterable[str]) -> str:
    """C++ for each distinct form. Several generated headers may hold the same one."""
    forms = {function_name(name): form_of(name)[1] for name in names if name.startswith("formula")}
    text = ""
    for function, code in forms.items():
        stack, lines = list[str](), []
        for step, (op, value) in enumerate(code):
            parts = [stack.pop() for _ in range(op.operands)][::-1]
            if op is Op.NUMBER:
                found = f"{{numbers[{int(value)}], numbers[{int(value)}]}}"
            elif op is Op.COMPONENT:
                found = f"{{(double)bounds[{2 * int(value)}], (double)bounds[{2 * int(value) + 1}]}}"
            else:
                found = (
                    f"choose({', '.join(parts)})"
                    if op is Op.IF
                    else f"checked<{op.name}>({parts[0]}, {parts[-1]})"
                )
            lines.append(f"        const Range r{step} = {found};\n")
            stack.append(f"r{step}")
        text += (
            f"#ifndef HAS_{function}\n#define HAS_{function}\nstruct {function} {{\n"
            f"    MEMBER static Range of(const double* numbers, const u32* bounds) {{\n{''.join(lines)}"
            f"        return {stack[0]};\n    }}\n}};\n#endif\n"
        )
    return text
