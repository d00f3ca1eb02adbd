"""Forward simulation from a given state."""

import math
from typing import Any

import numpy as np

from gpupsi._backends.base import Stop
from gpupsi._backends.processors import choose_processors
from gpupsi._checks import check_memory
from gpupsi._errors import GpupsiError
from gpupsi._events.lowering import lower
from gpupsi._events.stream import Stream
from gpupsi._methods.draws.rows import phases_of
from gpupsi._model.fields import Field
from gpupsi._model.model import Model, plain
from gpupsi._results.exact import Trajectory
from gpupsi._runs.options import Options, seed_or_fresh

_CHUNK_CELLS = 2**22  # short enough for Ctrl-C


def run(
    model: Model, initial: Any, events: int | None, duration: float | None, options: Options
) -> Trajectory:
    system, seed, index = lower(model._network), seed_or_fresh(options.seed), options.start
    random = np.random.default_rng([seed, index])
    state = _counts(model, initial)
    for server in system.servers:
        law = system.network.queues[server.queue].service
        state.append(
            int(random.choice(len(server.phases), p=[law.initial[k] for k in server.phases] if law else None))
        )

    mean = (events or 0) if duration is None else duration * system.total_rate
    check_memory(mean * (16 + 20 * len(state)), "Run fewer events.")
    # Events come at the total rate whatever the state, so their times do not depend on the path.
    count = int(mean) if duration is None else int(mean + 10 * math.sqrt(mean)) + 40
    times = np.concatenate([[0], random.exponential(1 / system.total_rate, count).cumsum()])
    times = times if duration is None else times[times <= duration]

    processor = choose_processors(options.backend, 1, None, cpu_only=True)[0]
    follower, chunk = processor.follower(system, Stop()), max(1, _CHUNK_CELLS // len(state))
    path = [system.boxes_of(np.array(state)[:, None])]
    for begin in range(0, len(times) - 1, chunk):
        steps = min(chunk, len(times) - 1 - begin)
        path.append(
            follower.trace(path[-1][:, :, -1:], Stream(seed, index), np.zeros(1, int), begin, steps)[
                :, :, 0, 1:
            ]
        )
    boxes = np.concatenate([part.astype(path[-1].dtype) for part in path], axis=2)
    phases = {
        model.queues[server.queue]: row
        for server, row in zip(system.servers, phases_of(system, boxes).T, strict=True)
    }
    return Trajectory(model.queues, times, boxes[0, : len(model.queues)].T.astype(np.int32), phases, seed)


def _counts(model: Model, initial: Any) -> list[int]:
    if isinstance(initial := plain(initial, "initial"), list):
        if len(initial) != len(model.queues):
            raise GpupsiError(
                f"initial: give {len(model.queues)} counts, one for each queue, or a mapping by name."
            )
        initial = dict(zip(model.queues, initial, strict=True))
    counts = [0] * len(model.queues)
    for name, field in Field({} if initial is None else initial, "initial", model._scope).named().items():
        queue = field.queue(name)
        counts[queue] = field.integer(0, model.capacities[queue])
    return counts
