"""One sample's doubling rounds, event by event."""

from collections.abc import Iterator

import numpy as np

from gpupsi._analysis.facts import facts_of
from gpupsi._backends.base import Follower
from gpupsi._backends.processors import choose_processors
from gpupsi._driver import diagnosis
from gpupsi._errors import CouplingError
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._methods.forward.cuts import start_box_extent
from gpupsi._model.model import Model
from gpupsi._results.rounds import Round
from gpupsi._stop import Stop
from gpupsi._types import Array

_ROUNDS = 4  # the last ones are shown
_POINTS = 4096  # drawn of each path
_LONGEST = 2**22  # events: some seconds of tracing
_CHUNK_CELLS = 2**22  # traced at a time, which keeps memory flat


def last_rounds(model: Model, stream: Stream, limit: int) -> list[Round]:
    """Every state is followed once the envelopes hold at most `limit`."""
    facts = facts_of(model._network)
    system = SystemSpec(model._network, start_box_extent(facts)).system
    if system.plain:
        raise CouplingError(
            "this model keeps its customers in order, so it has no envelopes to draw. Try simulate."
        )
    diagnosis.refuse(facts.faults.several_classes)
    follower = choose_processors("auto", 1, None, cpu_only=True)[0].follower(system, Stop())
    rounds = [_round(system, follower, stream, 1, limit)]
    while not rounds[-1].coupled:
        if rounds[-1].horizon >= _LONGEST:
            raise CouplingError(
                f"this sample needs over {_LONGEST:,} events, too many to draw. Try a larger split."
            )
        rounds = [*rounds[1 - _ROUNDS :], _round(system, follower, stream, 2 * rounds[-1].horizon, limit)]
    return rounds


def _paths(follower: Follower, stream: Stream, boxes: Array, begin: int) -> Iterator[tuple[Array, Array]]:
    """Times and boxes from `begin` to 0, a stretch at a time."""
    chunk = max(1, _CHUNK_CELLS // boxes.size)
    for time in range(begin, 0, chunk) if begin else [0]:
        steps = min(chunk, -time)
        path = follower.trace(boxes, stream, np.zeros(boxes.shape[2], int), time, steps).astype(np.int64)
        boxes = path[..., -1]
        yield np.arange(time, time + steps + 1), path


def _round(system: System, follower: Follower, stream: Stream, horizon: int, limit: int) -> Round:
    def thinned(times: Array, path: Array) -> tuple[Array, Array]:
        kept = times % max(1, horizon // _POINTS) == 0
        kept[[0, -1]] = True
        return times[kept], path[..., kept]

    def joined(stretches: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        return np.concatenate([times for times, _ in stretches]), np.concatenate(
            [path for _, path in stretches], axis=-1
        )

    stretches, whole_space = [], np.stack([0 * system.tops, system.start_box])[:, :, None]
    for times, path in _paths(follower, stream, whole_space, -horizon):
        small = np.flatnonzero(system.box_sizes(path[:, :, 0]) <= limit)
        end = small[0] + 1 if len(small) else None
        stretches.append(thinned(times[:end], path[:, :, 0, :end]))
        if end:
            break
    times, envelopes = joined(stretches)
    if system.box_sizes(envelopes[..., -1:])[0] > max(limit, 1):
        return Round(horizon, times, envelopes, times[:0], envelopes[1, :, None, :0], False)
    inside = system.states_in(envelopes[..., -1])
    for terms, total in system.laws:
        inside = inside[:, sum(weight * inside[component] for component, weight in terms) == total]
    states = system.boxes_of(inside)
    split_times, paths = joined(
        [thinned(t, path[1]) for t, path in _paths(follower, stream, states, int(times[-1]))]
    )
    return Round(horizon, times, envelopes, split_times, paths, not np.ptp(paths[..., -1], axis=1).any())
