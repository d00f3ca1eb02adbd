"""A PRISM program as queues and events. The state space is never built."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._errors import ModelError, suggestion
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.algebra import apply, chain, count, number, quoted
from gpupsi._expressions.code import Code, Op
from gpupsi._formats.prism.names import Names, NoValue
from gpupsi._formats.prism.program import Command, Path, Program, Property, Reward
from gpupsi._formats.prism.ranges import Move, Ranges
from gpupsi._types import Array


def _joined(op: Op, parts: Iterable[Code]) -> Code:
    """A conjunction or a product, without its ones."""
    return chain(op, (term for part in parts for term in algebra.terms_of(part, op) if term != number(1)), 1)


def sections(program: Program, given: Mapping[str, Any]) -> dict[str, Any]:
    return _Translation(program, Names(program, given)).sections()


class _Translation:
    def __init__(self, program: Program, names: Names) -> None:
        self.program, self.names = program, names
        if not names.variables:
            raise ModelError("there is no module with a variable. Is it the right file?")
        self.ranges = Ranges(names)
        names.built_in = {'"init"': self.is_start, '"deadlock"': self.is_deadlock}
        # For each action, the moves of each module that has it. Moves without one synchronise with none.
        self.actions: dict[str, dict[str, list[Move]]] = {}
        for name, module in names.modules.items():
            own = {variable.name for variable in (*module.variables, *program.globals)}
            for command in module.commands:
                by_module = self.actions.setdefault(command.action, {})
                by_module.setdefault(name if command.action else "", []).append(self.move(command, own))

    def move(self, command: Command, own: set[str]) -> Move:
        names = self.names
        for name, _ in command.updates:
            if name not in own:
                raise ModelError(
                    f"{command.place}: {name!r} is not this module's to change. {suggestion(name, own)}"
                )
        updates = tuple((names.index[name], names.code(value)) for name, value in command.updates)
        return Move(names.code(command.guard), names.code(command.rate), updates, command.place)

    def moves(self) -> Iterator[Move]:
        if sum(math.prod(map(len, each.values())) for each in self.actions.values()) > _limits.EVENTS:
            raise ModelError(f"the commands combine into over {_limits.EVENTS:,} events. Use fewer.")
        for parts in (
            each for modules in self.actions.values() for each in itertools.product(*modules.values())
        ):
            guard, rate = _joined(Op.AND, (p.guard for p in parts)), _joined(Op.MUL, (p.rate for p in parts))
            updates, place = [each for p in parts for each in p.updates], ", ".join(p.place for p in parts)
            self.names.spend(len(guard) + len(rate) + sum(len(value) for _, value in updates))
            if len(dict(updates)) < len(updates):
                raise ModelError(f"{place}: a variable is changed twice at once. Keep one change.")
            if changes := tuple((variable, value) for variable, value in updates if value != count(variable)):
                yield Move(guard, rate, changes, place)

    def reward(self, rewards: list[Reward], with_transitions: bool = True) -> Code:
        """A transition's reward is earned at the rate at which its action fires."""
        terms = []
        for action, guard, value in (each for each in rewards if with_transitions or each.action is None):
            factors = [self.names.code(value)]
            if action is not None:
                modules = self.actions.get(action, {"": []}).values()
                factors += [chain(Op.ADD, (_where(move.guard, move.rate) for move in own)) for own in modules]
            terms.append(_where(self.names.code(guard), _joined(Op.MUL, factors)))
            self.names.spend(len(terms[-1]))
        return chain(Op.ADD, terms)

    def is_start(self) -> Code:
        return chain(Op.AND, (apply(Op.EQ, count(k), start) for k, start in enumerate(self.starts())))

    def is_deadlock(self) -> Code:
        def can_move(moves: list[Move]) -> Code:
            return chain(Op.OR, (apply(Op.AND, move.guard, move.rate) for move in moves))

        actions = (chain(Op.AND, map(can_move, modules.values())) for modules in self.actions.values())
        return apply(Op.NOT, chain(Op.OR, actions))

    def answerable(
        self, what: str, builders: Mapping[str, Callable[[], Code]], near: Array
    ) -> dict[str, Code]:
        """One that cannot be answered is left out, with the reason. `near` holds some reachable states."""
        found = {}
        for name, build in builders.items():
            try:
                code = build()
                if np.isnan(intervals.values(self.names.filled(code), near)).any():
                    raise ModelError("it is undefined or infinite in a state that occurs.")
                found[name] = code
            except ModelError as error:
                self.program.left_out[f"The {what} {name!r}"] = str(error)
        return found

    def measures(self, near: Array) -> dict[str, Code]:
        program = self.program
        structures = {name: partial(self.reward, each) for name, each in program.rewards.items()}
        conditions = {
            name[1:-1]: partial(self.names.code, terms)
            for name, terms in program.formulas.items()
            if name[0] == '"'
        }
        properties = {name: partial(self.asked, each) for name, each in program.properties.items()}
        measures = self.answerable("property", properties, near)
        rewards = self.answerable("reward structure", structures, near)
        if any(program.properties[name].path for name in measures):
            return measures  # its model may have no steady state worth the wait
        for kind, own in ("rewards", rewards), ("label", self.answerable("label", conditions, near)):
            for name, code in own.items():
                is_free = (
                    measures.get(name, code) == code and f"The property {name!r}" not in program.left_out
                )
                measures[name if is_free else f"{name} ({kind})"] = code
        return measures

    def asked(self, found: Property) -> Code:
        if found.path:
            keys = self.of_path(found.path)
            if not found.asked:
                return keys["value"]
        if isinstance(found.asked, list):
            return self.names.code(found.asked)
        rewards = self.program.rewards
        for position, (name, structure) in enumerate(rewards.items(), 1):
            if found.asked in (position, name):
                return self.reward(structure, not found.path or found.path.is_total)
        raise ModelError(
            f"{found.place}: there are no rewards {found.asked!r}. {suggestion(str(found.asked), rewards)}"
        )

    def of_path(self, path: Path) -> dict[str, Code]:
        """The keys of its measure. A path stops where it has succeeded, or can no longer."""
        given = {"stop": path.goal, "hold": path.hold, "after": path.after, "time": path.time}
        keys = {key: self.names.code(terms) for key, terms in given.items() if terms}
        for key in keys.keys() & {"after", "time"}:
            filled = self.names.filled(keys[key])
            if algebra.components_in(filled) or not intervals.constant(filled) >= 0:
                raise ModelError("its time is not a number of zero or more.")
        if path.goal and not path.is_total:
            keys["value"] = apply(Op.NOT, keys["stop"]) if path.is_negated else keys["stop"]
            if path.hold:
                keys["stop"] = apply(Op.OR, keys["stop"], apply(Op.NOT, keys["hold"]))
        return {key: code for key, code in keys.items() if key != "hold" or path.after}

    def starts(self) -> list[Code]:
        names = self.names
        if self.program.initial is None:
            return [names.code(variable.initial) for variable in names.variables]
        pinned: dict[int, Code] = {}
        terms = [
            term for term in algebra.terms_of(names.code(self.program.initial), Op.AND) if term != number(1)
        ]
        for term in terms:
            sides = algebra.operands(term) if term[-1].op is Op.EQ else [term[:1], number(len(term) == 1)]
            is_pinned = len(sides[0]) == 1 and (term[-1].op is Op.EQ or term[1:] in ((), apply(Op.NOT)))
            if is_pinned and not algebra.components_in(names.filled(sides[1])):
                pinned |= dict.fromkeys(algebra.components_in(sides[0]), sides[1])
        if len(pinned) < len(terms) or pinned.keys() != set(range(len(names.variables))):
            self.program.refusals.add("init", "a block that does not give each variable one value")
        return [pinned.get(k, number(own.start)) for k, own in enumerate(self.ranges.of_variables)]

    def sections(self) -> dict[str, Any]:
        names, moves, starts, formulas = self.names, list(self.moves()), self.starts(), {}
        for name, terms in self.program.formulas.items():
            if name[0] != '"':
                with contextlib.suppress(NoValue):  # no command uses it, or that would have failed
                    formulas[name] = names.code(terms)
        ends = [(names.code(variable.low), names.code(variable.high)) for variable in names.variables]
        self.ranges.bound_below(starts, moves)
        self.program.refusals.check()
        measures = self.measures(self.ranges.near_start(starts, moves))
        # A count cannot be negative, so such a variable is a formula of a queue that holds it shifted.
        shifts = [max(-own.start, 0) for own in self.ranges.of_variables]
        queues = [
            f"{v.name}+{shift}" if shift else v.name for v, shift in zip(names.variables, shifts, strict=True)
        ]
        for (low, _), shift in zip(ends, shifts, strict=True):
            names.freeze(low if shift else ())
        spelt = [quoted(name) for name in names.index]
        numbers = {names.index[name]: number(names.values[name]) for name in names.frozen}

        def text(code: Code, shift: int = 0) -> Any:
            code = apply(Op.ADD, code, number(shift)) if shift else code
            code = algebra.folded(algebra.substituted(code, lambda c: numbers.get(c, count(c))))
            if len(code) == 1 and code[0].op is Op.NUMBER:
                return (
                    int(value)
                    if (value := float(code[0].value)).is_integer() and abs(value) < 1e15
                    else value
                )
            return algebra.spelt(code, spelt)

        def event(move: Move) -> dict[str, Any]:
            keys: dict[str, dict[str, Any]] = {"add": {}, "set": {}}
            for k, value in move.updates:
                form = algebra.linear(value)
                if form and form.weights == {k: 1}:
                    keys["add"][queues[k]] = text(number(form.constant))
                else:
                    keys["set"][queues[k]] = text(value, shifts[k])
            when = {} if move.guard == number(1) else {"when": str(text(move.guard))}
            return {"rate": text(move.rate), **when} | {key: own for key, own in keys.items() if own}

        def measure(name: str, code: Code) -> Any:
            if not (path := getattr(self.program.properties.get(name), "path", None)):
                return str(text(code))
            keys = self.of_path(path) | {"total" if path.is_total else "value": code}
            return {"path": {key: str(text(each)) for key, each in keys.items()}}

        shifted = {
            v.name: f"{quoted(q)} - {s}" for v, q, s in zip(names.variables, queues, shifts, strict=True) if s
        }
        return {
            "parameters": {
                name: text(names.definitions[name]) for name in names.values if name not in names.frozen
            },
            "queues": {
                queue: {"capacity": text(high, shift) if high else "inf", "start": text(start, shift)}
                for queue, (_, high), start, shift in zip(queues, ends, starts, shifts, strict=True)
            },
            "formulas": shifted | {name: str(text(code)) for name, code in formulas.items()},
            "events": [event(move) for move in moves],
            "measures": {name: measure(name, code) for name, code in measures.items()},
            "notes": [
                "".join(filter(str.isprintable, f"{what} is left out: {why}"))
                for what, why in self.program.left_out.items()
            ],
        }


def _where(guard: Code, value: Code) -> Code:
    if guard == number(1):
        return value
    return guard if value == number(1) else apply(Op.IF, guard, value, number(0))
