"""The commonest pattern: a customer leaves one queue if it has enough, and joins another if that has room.
A GPU has shorter forms of it than its program. An event is a move if its program is a move's."""

from functools import cache, lru_cache
from typing import NamedTuple

from gpupsi._codegen.envelope import envelope, transition
from gpupsi._codegen.logic import Data, Pool
from gpupsi._codegen.patterns import routed_steps
from gpupsi._codegen.program import Program
from gpupsi._events.system import Case, Component, Event, System, Update
from gpupsi._expressions.conditions import AtLeast


class Move(NamedTuple):
    """The component after the last is the outside."""

    source: int
    target: int
    least: int  # that the source must have
    capacity: int  # of the target


@cache
def move_program(plain: bool) -> Program:
    updates = tuple(Update(k, (Case(AtLeast(0, 1), step),)) for k, step in enumerate((-1, 1)))
    derive = transition if plain else envelope
    return derive(Event("", 1, updates), [Component(9)] * 2, Data(Pool(), Pool())).program


@lru_cache(maxsize=8)
def moves(system: System) -> dict[int, Move]:
    steps = enumerate(routed_steps(system)[: len(system.events)])
    return {
        event: Move(*components, *constants)
        for event, (program, components, constants) in steps
        if program == move_program(system.plain)
    }
