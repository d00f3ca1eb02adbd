"""Builds and calls the textbook sampler."""

import ctypes
import os
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import cast

import numpy as np

import gpupsi
from gpupsi._backends.cpu.alias import alias_row
from gpupsi._model.network import Delivery
from gpupsi._types import Array

_ARRIVAL, _BATCH, _EXIT, _ROUTE = range(4)


@cache
def _library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_suffix(".c"), f"{folder}/textbook.so"
        subprocess.run(
            [os.environ.get("CC", "cc"), "-O3", "-march=native", "-shared", "-fPIC", source, "-o", built],
            check=True,
        )
        library = ctypes.CDLL(built)
    library.sample.restype = ctypes.c_int64
    return library


def sample(model: gpupsi.Model, n: int, seed: int) -> tuple[Array, int]:
    """Samples of a network of single servers and plain routes, and the number of events applied."""
    network, events, rates = model._network, [], []
    for arrival in network.arrivals:
        (to,), batch = arrival.delivery.to, arrival.delivery.batch
        events.append((_BATCH if batch > 1 else _ARRIVAL, 0, to, batch))
        rates.append(cast(float, arrival.rate))
    for route in network.routes:
        queue, targets = network.queues[route.source], route.delivery.to
        if route.delivery != Delivery(targets[:1]) or not isinstance(queue.rate, float) or queue.servers > 1:
            raise ValueError(f"the textbook sampler has no event for {route.label}")
        events.append((_ROUTE if targets else _EXIT, route.source, sum(targets), 1))
        rates.append(queue.rate * route.probability)
    aliases = alias_row(list(range(len(rates))), [rate / sum(rates) for rate in rates])
    table = np.array(
        [(*event, keep >> 32, alias) for event, (keep, _, alias) in zip(events, aliases, strict=True)],
        np.uint32,
    )
    capacities, counts = np.array(model.capacities, np.int32), np.empty((n, len(model.queues)), np.int32)
    state, wide = np.random.SeedSequence(seed).generate_state(4, np.uint64), ctypes.c_int64
    applied = _library().sample(
        table.ctypes,
        wide(len(table)),
        capacities.ctypes,
        wide(len(capacities)),
        state.ctypes,
        wide(n),
        counts.ctypes,
    )
    return counts, applied
