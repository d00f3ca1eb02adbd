"""Following single states, where envelopes do not meet (Bušić et al. 2010)."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpupsi._backends import watch
from gpupsi._backends.base import Backend
from gpupsi._backends.cpu import listed
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._types import Array


def listing_of(system: System) -> listed.Listing | None:
    return listed.listing(system) if system.extent.goes_by_start else None


def states_to_follow(system: System, box_size: float) -> float:
    """A box of a model that conserves something also holds states that break its laws, and never meet."""
    if found := listing_of(system):
        return found.states.shape[1]
    return np.inf if system.laws or system.plain else box_size


def hulls(backend: Backend, stream: Stream, slots: Array, horizons: Array, limit: int, effort: int) -> Array:
    """The boxes at time 0, with every state followed if there are at most `limit`."""
    if (threads := min(backend.host_threads, len(slots))) <= 1:
        return _hulls(backend, stream, slots, horizons, limit, effort)
    parts = np.array_split(np.arange(len(slots)), min(4 * threads, len(slots)))  # some samples are slow
    with ThreadPoolExecutor(threads, "gpupsi-split") as pool:
        found = pool.map(lambda at: _hulls(backend, stream, slots[at], horizons[at], limit, effort), parts)
        return np.concatenate(list(found), axis=2)


def _hulls(backend: Backend, stream: Stream, slots: Array, horizons: Array, limit: int, effort: int) -> Array:
    system = backend.system
    found = listing_of(system)
    if found and found.states.shape[1] <= limit:
        ends = listed.follow(system, found, stream, slots, horizons, backend.compiler, backend.stop)
        boxes = system.boxes_of(found.states[:, ends])
        boxes[:, :, ends < 0] = np.stack([0 * system.tops, system.tops])[:, :, None]
        return boxes
    boxes = backend.follower.split(stream, slots, horizons, 1 if system.laws else limit, effort)
    watch.check(system, boxes[0])
    return boxes
