"""Backward coupling of all the states of an explicit chain, with alias tables (Walker 1977).

At three steps in four all states share one uniform, so that similar rows move together. At the fourth
each state has its own. Those steps make the trajectories of any aperiodic chain with one closed class
meet, and a periodic chain is made aperiodic by letting it rest, which keeps its steady state.
"""

import contextlib

import numpy as np

from gpupsi._backends.cpu.alias import AliasTables
from gpupsi._backends.cpu.compiler import CompileError, Compiler
from gpupsi._backends.cpu.library import Library
from gpupsi._codegen.sources import assemble, include
from gpupsi._events.stream import CHAIN_STEP, Stream, philox, random_words
from gpupsi._stop import Stop
from gpupsi._types import Array

_SIDE_BY_SIDE = 32  # samples, as in kernels/cpu/chain.cpp
_MOST_TRAJECTORIES = 2**24


class ChainCoupler:
    """Compiled if there is a compiler, else in NumPy."""

    def __init__(self, tables: AliasTables, labels: Array, compiler: Compiler | None, stop: Stop) -> None:
        self.tables, self.labels, self.stop = tables, labels.astype(np.uint32), stop
        self.granule = max(min(_SIDE_BY_SIDE, _MOST_TRAJECTORIES // tables.states), 1)
        self._library = None
        with contextlib.suppress(CompileError):  # which has had its notice
            self._library = Library(compiler, assemble(include("cpu/chain.cpp"))) if compiler else None

    def couple(self, stream: Stream, slots: Array, horizon: int) -> tuple[Array, Array]:
        """For each slot, a state that all trajectories' label is that of at time 0, or else -1. And a number
        of steps, up to the horizon, that is known to have been enough."""
        states, self.stop.horizon = self.tables.states, horizon
        result, needed = np.empty(len(slots), np.int32), np.full(len(slots), horizon, np.int64)
        if self._library is None:
            for at in range(0, len(slots), size := max(1, 2**20 // states)):
                result[at : at + size] = self._follow(stream, slots[at : at + size], horizon)
            return result, needed
        items = {"slots": slots.astype(np.uint32), "count": len(slots), "together": self.granule}
        self._library.call(
            "couple",
            items=items | {"result": result, "needed": needed},
            chain=self.tables._asdict() | {"states": states, "labels": self.labels},
            seed=stream.seed,
            first=stream.first,
            horizon=horizon,
            live=np.empty(states * self.granule, np.uint32),
            marks=np.zeros(states // 64 + 1, np.uint64),
            stop=self.stop.flag,
        )
        self.stop.check()
        return result, needed

    def _follow(self, stream: Stream, slots: Array, horizon: int) -> Array:
        states, (starts, entries, keep, bits) = self.tables.states, self.tables
        owner, state = np.divmod(np.arange(len(slots) * states), states)
        index = np.uint64(stream.first) + slots.astype(np.uint64)
        for time in range(-horizon, 0):
            self.stop.check()
            a, b, c, d = (word[owner] for word in random_words(CHAIN_STEP, time, index, stream.seed))
            apart = d % 4 == 0
            a[apart], b[apart] = philox([state[apart], a[apart], b[apart], c[apart]], stream.seed)[:2]
            size = (starts[state + 1] - starts[state]).astype(np.uint64)
            at = starts[state] + ((a * size + (b * size >> 32)) >> 32)
            chosen = np.where((a << 32 | b) * size < keep[at], entries[at], entries[at] >> bits)
            state = (chosen % 2**bits).astype(np.int64)
            owner, state = np.divmod(np.unique(owner * states + state), states)
        firsts, labels = np.flatnonzero(np.diff(owner, prepend=-1)), self.labels[state]
        return np.where(
            np.minimum.reduceat(labels, firsts) == np.maximum.reduceat(labels, firsts), state[firsts], -1
        )
