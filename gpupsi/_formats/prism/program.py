"""The declarations of a PRISM model and of its properties."""

from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from gpupsi._errors import ModelError
from gpupsi._expressions.code import Op
from gpupsi._formats.prism.syntax import Expression, Reader
from gpupsi._formats.refusals import Refusals

Item = TypeVar("Item")
_TYPES = (
    "ctmc",
    "stochastic",
    "dtmc",
    "probabilistic",
    "mdp",
    "nondeterministic",
    "pta",
    "pomdp",
    "popta",
    "smg",
    "ma",
)


class Constant(NamedTuple):
    type: str
    value: Expression | None
    place: str


class Variable(NamedTuple):
    name: str
    low: Expression
    high: Expression  # empty for an int with no range
    initial: Expression
    place: str


class Command(NamedTuple):
    """With one of its alternatives."""

    action: str
    guard: Expression
    rate: Expression
    updates: list[tuple[str, Expression]]
    place: str


class Module(NamedTuple):
    variables: list[Variable]
    commands: list[Command]
    base: str = ""  # the module that this one renames
    renaming: tuple[tuple[str, str], ...] = ()
    place: str = ""


class Reward(NamedTuple):
    action: str | None  # None for a state's reward
    guard: Expression
    value: Expression


class Path(NamedTuple):
    """`hold U[after, time] goal` for a probability. For rewards, their value at the time or their total up
    to it or to the goal. What is empty does not bind."""

    goal: Expression
    hold: Expression
    after: Expression
    time: Expression
    is_total: bool = False
    is_negated: bool = False


class Property(NamedTuple):
    asked: Expression | str | int  # a condition, or a reward structure's name or number
    place: str
    path: Path | None = None  # None for the steady state


@dataclass
class Program:
    refusals: Refusals = field(default_factory=Refusals)
    constants: dict[str, Constant] = field(default_factory=dict)
    formulas: dict[str, Expression] = field(default_factory=dict)  # labels too, with their quotes
    globals: list[Variable] = field(default_factory=list)
    modules: dict[str, Module] = field(default_factory=dict)
    rewards: dict[str, list[Reward]] = field(default_factory=dict)
    properties: dict[str, Property] = field(default_factory=dict)
    initial: Expression | None = None
    left_out: dict[str, str] = field(default_factory=dict)  # what cannot be answered, and why


def read_program(text: str) -> Program:
    reader, program, kind = Reader(text), Program(), ""
    structures: list[tuple[str | None, list[Reward]]] = []
    while reader.peek().kind != "end":
        place = reader.place
        if found := reader.accept(*_TYPES):
            kind = found
        elif reader.accept("global"):
            program.globals.append(_variable(reader, program))
        elif reader.accept("module"):
            name = _fresh(reader.take(), program.modules, place)
            program.modules[name] = _module(reader, program)
        elif reader.accept("rewards"):
            is_named = reader.peek().kind == "text" and reader.peek(1).text != ":"
            title = (
                _fresh(reader.take("text")[1:-1], [name for name, _ in structures], place)
                if is_named
                else None
            )
            structures.append((title, _rewards(reader)))
        elif reader.accept("init"):
            program.initial = reader.expression()
            reader.expect("endinit")
        elif block := reader.accept("system", "observables", "player"):
            words = _skipped(reader, f"end{block}")
            if (
                block != "system"
                or sorted(set(words) - {"|", "(", ")"}) != sorted(program.modules)
                or "|||" in "".join(words)
            ):
                program.refusals.add(place, f"this '{block}' block")
        elif not _declared(reader, program):
            reader.fail("a module, a constant, a formula, a label or rewards")
    if kind not in _TYPES[:2]:
        program.refusals.add("model type", f"{kind or 'none is given'}. Only a ctmc has rates")
    program.rewards = _all_named(structures, "reward")
    return program


def _fresh(name: str, taken: Container[str | None], place: str) -> str:
    if name in taken or not name.strip('" '):
        raise ModelError(f"{place}: the name {name!r} is empty or is declared twice. Rename it.")
    return name


def _all_named(items: list[tuple[str | None, Item]], stem: str) -> dict[str, Item]:
    """One without a name is named by its number, and gives way to any name that the file chose."""
    chosen, named = {name for name, _ in items}, {}
    for number, (name, item) in enumerate(items, 1):
        if name is None:
            name = f"{stem}{number}"
            while name in chosen:
                name += "_"
        named[name] = item
    return named


def _skipped(reader: Reader, end: str) -> list[str]:
    words = []
    while not reader.accept(end):
        words.append(reader.peek().text or reader.fail(repr(end)))
        reader.at += 1
    return words


def _declared(reader: Reader, program: Program) -> bool:
    """A constant, a formula or a label, which either file may hold."""
    place = reader.place
    if not (word := reader.accept("const", "rate", "prob", "formula", "label")):
        return False
    kind = reader.accept("int", "double", "bool", "rate", "prob") or "int" if word == "const" else "double"
    name = _fresh(reader.take("text" if word == "label" else "word"), program.constants, place)
    _fresh(name, program.formulas, place)
    if word in ("formula", "label"):
        reader.expect("=")
        program.formulas[name] = reader.expression()
    else:
        program.constants[name] = Constant(kind, reader.expression() if reader.accept("=") else None, place)
    reader.expect(";")
    return True


def _variable(reader: Reader, program: Program) -> Variable:
    place, name = reader.place, reader.take()
    reader.expect(":")
    low: Expression = [0.0]
    high: Expression = [1.0]
    if reader.accept("int"):
        high = []
    elif kind := reader.accept("clock", "double"):
        program.refusals.add(place, f"the variable {name!r}, of type {kind}")
    elif not reader.accept("bool"):
        reader.expect("[")
        low = reader.expression()
        reader.expect("..")
        high = reader.expression()
        reader.expect("]")
    initial = reader.expression() if reader.accept("init") else low
    reader.expect(";")
    return Variable(name, low, high, initial, place)


def _module(reader: Reader, program: Program) -> Module:
    module = Module([], [], place=reader.place)
    if reader.accept("="):
        base, pairs = reader.take(), list[tuple[str, str]]()
        while reader.accept("," if pairs else "["):
            old = reader.take()
            reader.expect("=")
            pairs.append((old, reader.take()))
        reader.expect("]", "endmodule")
        return module._replace(base=base, renaming=tuple(pairs))
    while not reader.accept("endmodule"):
        if reader.accept("invariant"):
            program.refusals.add(reader.place, "an invariant")
            _skipped(reader, "endinvariant")
        elif reader.peek().text == "[":
            module.commands.extend(_commands(reader))
        else:
            module.variables.append(_variable(reader, program))
    return module


def _action(reader: Reader) -> str:
    reader.expect("[")
    action = "" if reader.peek().text == "]" else reader.take()
    reader.expect("]")
    return action


def _commands(reader: Reader) -> list[Command]:
    place, action, guard, commands = reader.place, _action(reader), reader.expression(), list[Command]()
    reader.expect("->")
    while not commands or reader.accept("+"):
        rate: Expression = [1.0]
        if reader.peek(2).text != "'" and (reader.peek().text, reader.peek(1).text) not in (
            ("true", ";"),
            ("true", "+"),
        ):
            rate = reader.expression()
            reader.expect(":")
        commands.append(
            Command(action, guard, rate, [] if reader.accept("true") else _updates(reader), place)
        )
    reader.expect(";")
    return commands


def _updates(reader: Reader) -> list[tuple[str, Expression]]:
    updates = list[tuple[str, Expression]]()
    while not updates or reader.accept("&"):
        reader.expect("(")
        name = reader.take()
        reader.expect("'", "=")
        updates.append((name, reader.expression()))
        reader.expect(")")
    return updates


def _rewards(reader: Reader) -> list[Reward]:
    rewards = []
    while not reader.accept("endrewards"):
        action, guard = _action(reader) if reader.peek().text == "[" else None, reader.expression()
        reader.expect(":")
        rewards.append(Reward(action, guard, reader.expression()))
        reader.expect(";")
    return rewards


def read_properties(text: str, file: str, program: Program) -> None:
    reader = Reader(text, f"{file}, ")
    found: list[tuple[str | None, Property | str]] = []  # the text of one that is not read
    while reader.peek().kind != "end":
        if reader.accept(";") or _declared(reader, program):
            continue
        place, title = reader.place, None
        if reader.peek().kind == "text" and reader.peek(1).text == ":":
            title = _fresh(reader.take("text")[1:-1], [name for name, _ in found], place)
            reader.expect(":")
        begin, end = reader.at, _end_of_property(reader)
        try:
            asked = _property(reader, place)
        except ModelError:
            asked = None
        if asked is None or reader.at != end:
            found.append((title, "".join(token.text for token in reader.tokens[begin:end])[:60]))
        else:
            found.append((title, asked))
        reader.at, reader.depth = end, 0
    for name, each in _all_named(found, "property").items():
        if isinstance(each, Property):
            program.properties[name] = each
        else:
            program.left_out[f"The property {name!r}"] = (
                f"{each} is no single query such as S=? [...], P=? [... U ...] or R=? [...]."
            )


def _end_of_property(reader: Reader) -> int:
    """A semicolon, or the end of a line on which every bracket is closed."""
    depth = 0
    for at in range(reader.at, len(reader.tokens)):
        token, following = reader.tokens[at : at + 2]
        if token.text in (";", ""):
            return at
        depth += (token.text in "([{") - (token.text in ")]}")
        if depth <= 0 and following.line > token.line and following.text not in ("[", "+", "-", "*", "/"):
            return at + 1
    return len(reader.tokens)


def _property(reader: Reader, place: str) -> Property | None:
    asked: Expression | str | int = 1
    if not (operator := reader.accept("S", "LRA", "P", "R", "T")):
        return None
    if operator == "R" and reader.accept("{"):
        asked = (
            reader.take("text")[1:-1]
            if reader.peek().kind == "text"
            else int(min(float(reader.take("number")), 1e9))
        )
        reader.expect("}")
    reader.expect("=", "?", "[")
    path = None
    if operator == "P":
        asked, path = [], _until(reader)
    elif operator in ("S", "LRA"):
        asked = reader.expression()
    elif reader.accept("F"):
        asked, path = [1.0] if operator == "T" else asked, Path(reader.expression(), [], [], [], True)
    elif word := reader.accept("I", "C"):
        reader.expect("=" if word == "I" else "<=")
        path = Path([], [], [], reader.expression(), word == "C")
    elif not reader.accept("S", "LRA"):
        return None
    reader.expect("]")
    return Property(asked, place, path)


def _until(reader: Reader) -> Path:
    word = reader.accept("F", "G")
    hold = [] if word else reader.expression()
    if not word:
        reader.expect("U")
    after: Expression = []
    time: Expression = []
    if reader.accept("["):
        after = reader.expression()
        reader.expect(",")
        time = reader.expression()
        reader.expect("]")
    elif relation := reader.accept("<=", "<", ">=", ">", "="):
        bound = reader.bound()
        after, time = [] if "<" in relation else bound, [] if ">" in relation else bound
    goal = reader.expression()
    return Path([*goal, Op.NOT] if word == "G" else goal, hold, after, time, is_negated=word == "G")
