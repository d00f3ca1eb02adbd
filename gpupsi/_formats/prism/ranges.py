"""The values that a PRISM model's variables may take. A queue's count cannot leave its range, whereas a
command may try to."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.algebra import apply, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.search import Search
from gpupsi._formats.prism.names import Names
from gpupsi._types import Array

_SEARCH_WORK = 2000  # evaluations of a guard, in the search for an update that leaves its range
_SEARCH_WIDTH = 256
_FLOORS = (0, -(2**4), -(2**8), -(2**12))  # that are tried for an int with no range


class Move(NamedTuple):
    guard: Code
    rate: Code
    updates: tuple[tuple[int, Code], ...]
    place: str


class Ranges:
    def __init__(self, names: Names) -> None:
        self.names = names
        self.of_variables = [names.range_of(variable) for variable in names.variables]

    def bound_below(self, starts: list[Code], moves: list[Move]) -> None:
        """An int with no range becomes an unlimited queue, from a floor that no command can take it under."""
        names = self.names
        unranged = {k: names.value(starts[k], "init") for k, v in enumerate(names.variables) if not v.high}
        for floor in _FLOORS:
            for k, start in unranged.items():
                self.of_variables[k] = range(int(min(floor, start)), _limits.CAPACITY + 1)
            if not (falling := [k for k in unranged if any(self._may_fall(k, move) for move in moves)]):
                return
        for variable in (names.variables[k] for k in falling):
            names.program.refusals.add(
                variable.place, f"the variable {variable.name!r}, an int with no range and no evident floor"
            )

    def _may_fall(self, variable: int, move: Move) -> bool:
        def from_zero(code: Code) -> Code:
            return algebra.substituted(
                self.names.filled(code), lambda k: apply(Op.ADD, count(k), number(self.of_variables[k].start))
            )

        if (value := dict(move.updates).get(variable)) is None:
            return False
        shortfall = from_zero(apply(Op.SUB, number(self.of_variables[variable].start), value))
        fires = from_zero(apply(Op.AND, move.guard, move.rate))
        return Search(shortfall, fires, [len(own) - 1 for own in self.of_variables], ()).most() > 0

    def near_start(self, starts: list[Code], moves: list[Move]) -> Array:
        """Some reachable states, as [variable, state]. PRISM refuses an update that leaves its range. Here
        that can only be looked for among these."""
        names, frontier = self.names, np.array([[self.names.value(code, "init")] for code in starts])
        self._check(range(len(starts)), frontier, "its start")
        filled = [
            (
                names.filled(apply(Op.AND, m.guard, m.rate)),
                [(k, names.filled(v)) for k, v in m.updates],
                m.place,
            )
            for m in moves
        ]
        seen = {tuple(frontier[:, 0])}
        for _ in range(_SEARCH_WORK // max(len(moves), 1)):
            found: list[tuple[float, ...]] = []
            for fires, updates, place in filled:
                before = frontier[:, np.nan_to_num(intervals.values(fires, frontier)) != 0]
                after = before.copy()
                for variable, value in updates if before.size else ():
                    after[variable] = intervals.values(value, before)
                self._check(dict(updates), after, f"the command on {place}")
                found += map(tuple, after.T.tolist())
            if not (new := [state for state in dict.fromkeys(found) if state not in seen]):
                break
            seen.update(new := new[:: -(-len(new) // _SEARCH_WIDTH)])
            frontier = np.array(new).T
        return np.array(list(seen)).T

    def _check(self, variables: Iterable[int], states: Array, cause: str) -> None:
        for k in variables:
            own, variable, values = self.of_variables[k], self.names.variables[k], states[k]
            wrong = values[~((values >= own[0]) & (values <= own[-1]) & (values % 1 == 0))]
            if len(wrong):
                raise ModelError(
                    f"{variable.place}: {cause} sets {variable.name!r} to {wrong[0]:g}, outside "
                    f"{own[0]}..{own[-1]}. Widen the range, or guard the command."
                )
