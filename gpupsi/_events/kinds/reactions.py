"""What follows an event in no time: lines are edited, the held move on, and services start."""

from gpupsi._events.builder import Changes
from gpupsi._events.emitter import Emitter
from gpupsi._events.formulas import chance
from gpupsi._events.holding import Wait
from gpupsi._events.system import Case, Event
from gpupsi._expressions import conditions
from gpupsi._expressions.algebra import apply, chain, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import TRUE, Condition


def find_reactions(emitter: Emitter) -> tuple[Event, ...]:
    def move(wait: Wait, guard: Condition) -> tuple[Condition, Changes]:
        effect = emitter.transfer(guard, [wait.source], wait.delivery, wait.kind, wait.is_tagged)
        return effect.leaves, effect.cases

    moves = emitter.holding.reactions(emitter.again, move)  # first, as it tells the lines that they are left
    listed = [*(each for line in emitter.lines for each in line.reactions(emitter.again)), *moves]
    listed += [each for own in emitter.stations.values() for each in own.reactions(emitter.again)]
    if emitter.level is not None:
        listed.append(
            ("the rank that is next", {emitter.level: [Case(TRUE, _highest_rank(emitter), True)]}, ())
        )
    found = []
    for label, changes, edits in listed:
        fitted = (
            edit._replace(condition=conditions.clipped(edit.condition, emitter.builder.ceilings))
            for edit in edits
        )
        if updates := emitter.builder.updates(changes.items()):
            found.append(Event(label, 0.0, updates, tuple(fitted)))
    return tuple(found)


def _highest_rank(emitter: Emitter) -> Code:
    """Of the immediate events that are enabled."""
    enabled: dict[int, list[Code]] = {}
    for rank, guard in dict.fromkeys(emitter.instants):
        enabled.setdefault(rank, []).append(chance(guard))
    ranks = (
        apply(Op.MUL, apply(Op.NE, chain(Op.OR, own), number(0)), number(rank))
        for rank, own in enabled.items()
    )
    return chain(Op.MAX, ranks)
