"""Branch-free programs on unsigned words. Truth is 0 or 1.

The operations are those of kernels/common/ops.h:
    and_ge(c, x, k)  c if x >= k, else 0        pick(c, a, b)  a if c, else b
    and_lt(c, x, k)  c if x < k, else 0         lookup(k, x)   entry x of the table that starts at k
    add, sub, least, most, both (bitwise and), either (bitwise or)
    rank(c, k)       where c, the whole part of the coin times k
Two more have no fixed operands. "formula ..." bounds an expression in doubles: see formulas.py.
"edit" gathers the operands of a change to a line, which is stored on the side PUT or TAKE.
A program names components and constants by position only, so events of one pattern share it.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

Node = tuple[str, tuple[int, ...]]

LOW, HIGH, PUT, TAKE = range(4)
# ON is 1 in the lanes that the event happens to. TOP is the largest word.
ZERO, ONE, TOP, ON = range(4)
_FIXED: tuple[Node, ...] = (("zero", ()), ("one", ()), ("top", ()), ("on", ()))
_LEAVES = ("load", "constant")


class Program(NamedTuple):
    """Nodes refer to earlier nodes, but ("load", (side, component)) and ("constant", (position,))."""

    nodes: tuple[Node, ...]
    stores: tuple[tuple[int, int, int], ...]  # side, component, node

    @property
    def cost(self) -> int:
        return len(self.nodes) - len(_FIXED) + len(self.stores)

    @property
    def is_pure(self) -> bool:
        """Whether it needs only its operands: no coin, no table and no line."""
        return not any(
            name in ("lookup", "rank", "edit") or name.startswith("formula") for name, _ in self.nodes
        )

    @property
    def starts(self) -> list[int]:
        """The positions of the constants that say where a table, or a formula's numbers, begin."""
        users = (
            (name, operands)
            for name, operands in self.nodes
            if name == "lookup" or name.startswith("formula")
        )
        return [self.nodes[operands[name != "lookup"]][1][0] for name, operands in users]

    def one_side(self) -> "Program | None":
        """If each side's new bounds come from that side alone, in the same way, the program for one side."""
        if not self.is_pure:
            return None
        if all(side == HIGH for side, _, _ in self.stores) and ("load", LOW) not in [
            (n, *o[:1]) for n, o in self.nodes
        ]:
            return self  # a transition
        builder, same, sides = Builder(), list(range(len(_FIXED))), [set[int]() for _ in _FIXED]
        for name, operands in self.nodes[len(_FIXED) :]:
            if name in _LEAVES:
                same.append(
                    builder.load(HIGH, operands[1]) if name == "load" else builder.op(name, *operands)
                )
                sides.append({operands[0]} if name == "load" else set())
            else:
                same.append(builder.op(name, *(same[operand] for operand in operands)))
                sides.append(set().union(*(sides[operand] for operand in operands)))
        lower, upper = (
            [(HIGH, c, same[node]) for side, c, node in self.stores if side == each] for each in (LOW, HIGH)
        )
        if lower != upper or any(sides[node] - {side} for side, _, node in self.stores):
            return None
        return Program(builder.nodes, tuple(upper))

    def constants_of(self, node: int) -> set[int]:
        """The positions of those that a node depends on."""
        needed, found = {node}, set()
        for number in range(node, -1, -1):
            name, operands = self.nodes[number]
            if number in needed and name == "constant":
                found.add(operands[0])
            elif number in needed and name != "load":
                needed.update(operands)
        return found


class Step(NamedTuple):
    """One event: a program, with the components and constants that it is to use."""

    program: Program
    components: tuple[int, ...]
    constants: tuple[int, ...]

    def upper_only(self) -> "Step":
        """For boxes whose lower bounds are left at zero, where they still are bounds."""
        builder, same = Builder(), list(range(len(_FIXED)))
        for name, operands in self.program.nodes[len(_FIXED) :]:
            if name == "load":
                same.append(builder.load(HIGH, self.components[operands[1]]) if operands[0] == HIGH else ZERO)
            elif name == "constant":
                same.append(builder.constant(operands, self.constants[operands[0]]))
            else:
                same.append(builder.op(name, *(same[operand] for operand in operands)))
        stores = self.program.stores
        return builder.finish(
            [(HIGH, self.components[c], same[node]) for side, c, node in stores if side == HIGH]
        )


class Builder:
    """Builds one program, computing each value once."""

    def __init__(self) -> None:
        self._ids: dict[Node, int] = {node: number for number, node in enumerate(_FIXED)}
        self._constants: dict[tuple[Hashable, int], int] = {}

    @property
    def nodes(self) -> tuple[Node, ...]:
        return tuple(self._ids)

    @property
    def size(self) -> int:
        return len(self._ids)

    def load(self, side: int, component: int) -> int:
        return self.op("load", side, component)

    def constant(self, role: Hashable, value: int) -> int:
        """Equal values in different roles stay apart, lest the pattern depend on a coincidence."""
        return self.op("constant", self._constants.setdefault((role, value), len(self._constants)))

    def op(self, name: str, *operands: int) -> int:
        folded = None if name in _LEAVES else _fold(name, operands)
        return self._ids.setdefault((name, operands), len(self._ids)) if folded is None else folded

    def finish(self, stores: Sequence[tuple[int, int, int]]) -> Step:
        nodes, values = self.nodes, [value for _, value in self._constants]
        live = {node for *_, node in stores}
        for number in reversed(range(len(nodes))):
            if number in live and nodes[number][0] not in _LEAVES:
                live.update(nodes[number][1])
        components = {component: None for _, component, _ in stores}
        components |= {nodes[number][1][1]: None for number in sorted(live) if nodes[number][0] == "load"}
        position = {component: place for place, component in enumerate(components)}
        renamed = {number: number for number in range(len(_FIXED))}
        kept, constants = list(_FIXED), list[int]()
        for number in sorted(live - renamed.keys()):
            name, operands = nodes[number]
            if name == "load":
                operands = (operands[0], position[operands[1]])
            elif name == "constant":
                constants.append(values[operands[0]])
                operands = (len(constants) - 1,)
            else:
                operands = tuple(renamed[operand] for operand in operands)
            renamed[number] = len(kept)
            kept.append((name, operands))
        outputs = tuple((side, position[component], renamed[node]) for side, component, node in stores)
        return Step(Program(tuple(kept), outputs), tuple(components), tuple(constants))


def _fold(name: str, operands: tuple[int, ...]) -> int | None:
    match name, operands:
        case (("and_ge" | "and_lt"), (given, x, k)):
            always = k == ZERO or x == TOP
            if given == ZERO or always:
                return given if name == "and_ge" else ZERO
        case "rank", (given, _) if given == ZERO:
            return ZERO
        case "pick", (test, yes, no) if test in (ZERO, ONE) or yes == no:
            return no if test == ZERO else yes
        case (("add" | "sub"), (a, b)) if b == ZERO:
            return a
        case (("either" | "most" | "least"), (a, b)):
            neutral = TOP if name == "least" else ZERO
            if a in (neutral, b):
                return b
            if b == neutral:
                return a
    return None
