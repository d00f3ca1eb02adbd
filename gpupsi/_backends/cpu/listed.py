"""Coupling from the past over a list of the states that the start leads to, where those are few.

A box also holds states that the start cannot reach, and they may never meet the others. A list does not.
It runs on the same events as the envelopes, so it gives the same samples.
"""

import contextlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpupsi._analysis.reachable import explore, restricted
from gpupsi._backends.compiled import listed_slots, stream_tables
from gpupsi._backends.cpu.compiler import CompileError, Compiler
from gpupsi._backends.cpu.library import Library
from gpupsi._codegen.guides import guide_bits
from gpupsi._codegen.render import sizes
from gpupsi._codegen.sources import assemble, include
from gpupsi._events import stream as streams
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._expressions.conditions import Picks
from gpupsi._stop import Stop
from gpupsi._types import Array

_MOST_STATES = 2**16  # a sample then takes about ten milliseconds, and the search a second or two
_MOST_CELLS = 2**23  # states times events: tables of 100 MB


class Listing(NamedTuple):
    states: Array  # [component, state]
    next: Array  # [event, state]
    chances: Array
    thinned: Array


@lru_cache(maxsize=4)
def listing(system: System, most: int = _MOST_STATES) -> Listing | None:
    """Of the one closed class that the start leads to. None if it is large, or there are several."""
    if system.extent.unlimited:
        return None
    space = explore(
        system, min(most, _MOST_CELLS // len(system.events) * 16 // max(len(system.components), 16))
    )
    if not space.is_whole or len(space.edge) or (found := space.closed_classes(system))[0] > 1:
        return None
    space = restricted(space, found[1][0])
    (sources, targets, events), size = space.moves, space.states.shape[1]
    following, chances = (
        np.tile(np.arange(size, dtype=np.uint32), (len(system.events), 1)),
        np.ones((len(system.events), size)),
    )
    following[events, sources], chances[events, sources] = targets, space.chances
    # A negated pick fires on the coin's upper end; 2 marks that.
    thinned = np.zeros(len(system.events), np.uint8)
    for number, event in enumerate(system.events):
        if coin := event.coin():
            thinned[number] = 2 if isinstance(coin, Picks) and not coin.holds else 1
    chances[thinned == 2] = 1 - chances[thinned == 2]
    return Listing(space.states, following, chances, thinned)


def follow(
    system: System,
    listed: Listing,
    stream: Stream,
    slots: Array,
    horizons: Array,
    compiler: Compiler | None,
    stop: Stop,
) -> Array:
    """For each slot, the number of the state that all have come to at time 0, or -1."""
    states, library = listed.states.shape[1], None
    with contextlib.suppress(CompileError):  # which has had its notice
        library = compiler and _library(compiler, guide_bits(len(system.events)), system.has_coins)
    if not library:
        parts = np.array_split(np.arange(len(slots)), -(-len(slots) * states // 2**20))
        return np.concatenate(
            [_follow(system, listed, stream, slots[at], horizons[at], stop) for at in parts]
        )
    result = np.empty(len(slots), np.int32)
    library.call(
        "follow",
        result=result,
        slots=listed_slots(slots),
        stream=stream._asdict(),
        horizons=horizons.astype(np.int64),
        thresholds=stream_tables(system),
        listing=listed._asdict() | {"states": states},
        live=np.empty(states, np.uint32),
        marks=np.zeros(states, np.uint8),
        stop=stop.flag,
    )
    stop.check()
    return result


@lru_cache(maxsize=16)
def _library(compiler: Compiler, bits: int, has_coins: bool) -> Library:
    return Library(
        compiler,
        assemble(include("cpu/listed.cpp"), sizes=sizes(32, EVENTS=0, GUIDE_BITS=bits, COINS=has_coins)),
    )


def _follow(
    system: System, listed: Listing, stream: Stream, slots: Array, horizons: Array, stop: Stop
) -> Array:
    states, cuts = listed.states.shape[1], stream_tables(system)["cuts"][:-1]
    owner, state = np.divmod(np.arange(len(slots) * states), states)
    for begin in range(-int(horizons.max()), 0, 64):
        stop.check()
        span = stream, slots, begin, min(begin + 64, 0)
        for time, (events, coins) in enumerate(
            zip(streams.events(cuts, *span), streams.coins(*span), strict=True), begin
        ):
            event = events[owner]
            below = coins[owner] / 2**48 < listed.chances[event, state]
            fires = (time >= -horizons[owner]) & (below != (listed.thinned[event] == 2))
            state = np.where(fires, listed.next[event, state], state)
        owner, state = np.divmod(np.unique(owner * states + state), states)
    return np.where(np.bincount(owner) == 1, state[np.searchsorted(owner, np.arange(len(slots)))], -1)
