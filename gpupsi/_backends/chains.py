"""Backward coupling of all the states of an explicit chain, with alias tables (Walker 1977).

At three steps in four all states share one uniform, so that similar rows move together. At the fourth
each state has its own. Those steps make the trajectories of any aperiodic chain with one closed class
meet, and a periodic chain is made aperiodic by letting it rest, which keeps its steady state.
"""

import contextlib
import itertools
from typing import Any, NamedTuple

import numpy as np

from gpupsi._backends.base import Stop
from gpupsi._backends.compiler import CompileError, Compiler
from gpupsi._backends.native import Library
from gpupsi._codegen.sources import assemble, include
from gpupsi._events.stream import CHAIN_STEP, Stream, philox, random_words
from gpupsi._types import Array

_ENTRY = np.dtype([("keep", np.uint64), ("own", np.uint32), ("alias", np.uint32)])
_LEAST_REST = 1 / 8  # the chance that every state has of staying put


class AliasTables(NamedTuple):
    starts: Array
    entries: Array

    @property
    def states(self) -> int:
        return len(self.starts) - 1


def alias_tables(moves: Any) -> AliasTables:
    """From a CSR matrix of the rates between distinct states."""
    leaving = moves.sum(axis=1)
    pace = float(leaving.max()) / (1 - _LEAST_REST) or 1.0
    bounds, rests = moves.indptr, 1 - leaving / pace
    starts = bounds + np.arange(len(bounds))
    entries = np.empty(starts[-1], _ENTRY)
    for state, (first, last) in enumerate(itertools.pairwise(bounds.tolist())):
        chances = [*(moves.data[first:last] / pace).tolist(), float(rests[state])]
        entries[first + state : last + state + 1] = alias_row(
            [*moves.indices[first:last].tolist(), state], chances
        )
    return AliasTables(starts.astype(np.uint32), entries)


def alias_row(targets: list[int], chances: list[float]) -> list[tuple[int, int, int]]:
    """Vose's construction."""
    shares = [chance * len(chances) for chance in chances]
    entries = [(0, target, target) for target in targets]
    small, large = ([k for k, share in enumerate(shares) if (share < 1) == side] for side in (True, False))
    while small and large:
        poor, rich = small.pop(), large[-1]
        entries[poor] = (int(shares[poor] * 2**64), targets[poor], targets[rich])
        shares[rich] = max(shares[rich] + shares[poor] - 1, 0.0)
        if shares[rich] < 1:
            small.append(large.pop())
    return entries


class ChainCoupler:
    """Compiled if there is a compiler, else in NumPy."""

    def __init__(self, tables: AliasTables, labels: Array, compiler: Compiler | None, stop: Stop) -> None:
        self.tables, self.labels, self.stop = tables, labels.astype(np.uint32), stop
        self._library = None
        with contextlib.suppress(CompileError):  # which has had its notice
            self._library = Library(compiler, assemble(include("cpu/chain.cpp"))) if compiler else None

    def couple(self, stream: Stream, slots: Array, horizon: int) -> Array:
        """For each slot, a state that all trajectories' label is that of at time 0, or else -1."""
        states, self.stop.horizon = self.tables.states, horizon
        if self._library is None:
            size = max(1, 2**20 // states)
            return np.concatenate(
                [self._follow(stream, slots[at : at + size], horizon) for at in range(0, len(slots), size)]
            )
        result = np.empty(len(slots), np.int32)
        items = {
            "slots": slots.astype(np.uint32),
            "count": len(slots),
            "seed": stream.seed,
            "first": stream.first,
        }
        chain = {"states": states, "labels": self.labels, **self.tables._asdict()}
        scratch = {"live": np.empty(states, np.uint32), "marks": np.zeros(states // 64 + 1, np.uint64)}
        self._library.call(
            "couple", result=result, horizon=horizon, stop=self.stop.flag, **items, **chain, **scratch
        )
        self.stop.check()
        return result

    def _follow(self, stream: Stream, slots: Array, horizon: int) -> Array:
        states, (starts, entries) = self.tables.states, self.tables
        owner, state = np.divmod(np.arange(len(slots) * states), states)
        index = np.uint64(stream.first) + slots.astype(np.uint64)
        for time in range(-horizon, 0):
            self.stop.check()
            a, b, c, d = (word[owner] for word in random_words(CHAIN_STEP, time, index, stream.seed))
            apart = d % 4 == 0
            a[apart], b[apart] = philox([state[apart], a[apart], b[apart], c[apart]], stream.seed)[:2]
            size = (starts[state + 1] - starts[state]).astype(np.uint64)
            entry = entries[starts[state] + ((a * size + (b * size >> 32)) >> 32)]
            state = np.where((a << 32 | b) * size < entry["keep"], entry["own"], entry["alias"])
            owner, state = np.divmod(np.unique(owner * states + state), states)
        firsts, labels = np.flatnonzero(np.diff(owner, prepend=-1)), self.labels[state]
        return np.where(
            np.minimum.reduceat(labels, firsts) == np.maximum.reduceat(labels, firsts), state[firsts], -1
        )
