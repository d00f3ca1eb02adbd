"""A program as a GPU runs it best on registers: truths are predicates, and what they decide is done in place.

The program runs for other events too. So that it then does nothing, the constants that it tests first come
from the event's record, with values that fail the test.
"""

from collections.abc import Iterator, Sequence
from functools import cache

from gpupsi._codegen.program import ON, ONE, ZERO, Program, Step

_TESTS = {
    "and_ge": (">=", max, -1),
    "and_lt": ("<", min, 0),
}  # and the stricter of two limits, and one that fails
_JOINS = {"both": "& ", "either": "| ", "sub": "& !"}


class Operands:
    """Fields, which have a value for each event, and constants."""

    def __init__(self, events: int) -> None:
        self.events = events
        self.fields: dict[tuple[int, ...], int] = {}
        self.constants: list[int] = []

    def field(self, values: dict[int, int], otherwise: int = 0) -> str:
        column = tuple(values.get(event, otherwise) % 2**32 for event in range(self.events))
        number = self.fields.setdefault(column, len(self.fields))
        return f"record.fields[{number // 4}].of[{number % 4}]"

    def of(self, values: dict[int, int]) -> str:
        """A constant, if the events agree."""
        first, *others = set(values.values())
        if others:
            return self.field(values)
        return "1u" if first == 1 else self.given(first)

    def given(self, value: int) -> str:
        self.constants.append(value)
        return f"k[{len(self.constants) - 1}]"


def predicated(
    program: Program, steps: dict[int, Step], operands: Operands, words: Sequence[int]
) -> Iterator[str]:
    """`words` has the register of each of the program's components."""
    nodes, lines, truths = program.nodes, list[str](), set[int]()

    def column(node: int) -> dict[int, int]:
        """A constant's value for each event; empty for any other node."""
        name, position = nodes[node]
        if name == "constant":
            return {event: step.constants[position[0]] for event, step in steps.items()}
        return dict.fromkeys(steps, 1) if node in (ONE, ON) else {}

    def is_masked(node: int) -> bool:
        """Then its mask is a field, and it is zero for other events."""
        return nodes[node][0] == "both" and bool(column(nodes[node][1][1])) and node not in truths

    for number, (name, inputs) in enumerate(nodes):
        if name in _TESTS or (name in _JOINS and {*inputs} <= truths | {ONE, ON}):
            truths.add(number)

    def truth(node: int) -> str:
        if node == ONE:
            return "true"
        return named(node) if node in truths else f"({value(node)} != 0)"

    @cache
    def value(node: int) -> str:
        if values := column(node):
            return operands.field(values) if node == ON else operands.of(values)
        if fixed := {"zero": "0u", "top": "~0u"}.get(nodes[node][0]):
            return fixed
        return f"(u32){named(node)}" if node in truths else named(node)

    @cache
    def named(node: int) -> str:
        name, inputs = nodes[node]
        text = test(name, *inputs) if name in _TESTS else spelt(node)
        lines.append(f"const {'bool' if node in truths else 'u32'} v{node} = {text};")
        return f"v{node}"

    def test(name: str, given: int, x: int, limit: int) -> str:
        (sign, stricter, never), limits = _TESTS[name], column(limit)
        if (
            limits
            and nodes[given][0] == name
            and nodes[given][1][1] == x
            and (first := column(nodes[given][1][2]))
        ):
            given, limits = (
                nodes[given][1][0],
                {event: stricter(first[event], limits[event]) for event in steps},
            )
            if given != ON:
                return f"{truth(given)} & ({value(x)} {sign} {operands.field(limits)})"
        if given == ON and is_masked(x) and name == "and_ge" and {*limits.values()} == {1}:
            return f"{value(x)} != 0"
        if given == ON and limits:
            return f"{value(x)} {sign} {operands.field(limits, never)}"
        return f"{truth(given)} & ({value(x)} {sign} {value(limit)})"

    def spelt(node: int) -> str:
        match nodes[node]:
            case "load", (side, place):
                return f"words[{side}][{words[place]}]"
            case name, (a, b) if node in truths:
                return f"{truth(a)} {_JOINS[name]}{truth(b)}"
            case "both", (x, mask) if is_masked(node):
                return f"{value(x)} & {operands.field(column(mask))}"
            case (("add" | "sub") as name, (a, b)) if b in truths:
                return f"{name}_if({truth(b)}, {value(a)}, 1)"
            case (("sub" | "either") as name, (a, b)) if nodes[b][0] == "pick" and nodes[b][1][2] == ZERO:
                when, amount, _ = nodes[b][1]
                if when == ON and is_masked(amount):
                    return f"{name}<u32>({value(a)}, {value(amount)})"
                return f"{name}_if({truth(when)}, {value(a)}, {value(amount)})"
            case "pick", (when, yes, no):
                name, inputs = nodes[yes]
                if name in ("add", "sub", "least") and inputs[0] == no:
                    return f"{name}_if({truth(when)}, {value(no)}, {value(inputs[1])})"
                return f"{truth(when)} ? {value(yes)} : {value(no)}"
        name, inputs = nodes[node]
        return f"{name}<u32>({', '.join(map(value, inputs))})"

    stores = [f"words[{side}][{words[place]}] = {value(node)};" for side, place, node in program.stores]
    yield from (*lines, *stores)
