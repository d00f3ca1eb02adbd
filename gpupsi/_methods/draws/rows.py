"""Jobs whose parts are the samples themselves."""

import numpy as np

from gpupsi._backends.machine import Machine
from gpupsi._driver.batch import Batch
from gpupsi._driver.sampler import Sampler
from gpupsi._events.stream import Stream
from gpupsi._events.system import System, phase_in
from gpupsi._methods.jobs import ChainJob, NetworkJob
from gpupsi._methods.jumps.skipping import SkippingSampler
from gpupsi._results.layout import IDLE, Arrays
from gpupsi._types import Array

Rows = tuple[Arrays, int]  # and how many of them needed splitting


def phases_of(system: System, states: Array) -> Array:
    """From the upper bounds of boxes of one state each. The phases as the user numbers them: an array
    [box, server]."""
    phases = np.empty((states.shape[1], len(system.servers)), np.int8)
    for column, server in enumerate(system.servers):
        value = states[server.component]
        if system.components[server.component].is_set:
            value = phase_in(value)
        phases[:, column] = np.where(states[server.queue] > 0, np.array(server.phases)[value], IDLE)
    return phases


class NetworkRows(NetworkJob[Rows]):
    """With `on_device`, counts and bounds go into those arrays, which begin at the index `start`."""

    on_device: Arrays | None = None
    start = 0
    fewest_granules = 4

    def batch(self, sampler: Sampler, first: int, count: int) -> Rows:
        backend, system = sampler.backend, sampler.backend.system
        batch, queues = sampler.couple(Stream(self.seed, first), count), len(system.network.queues)
        if self.on_device is not None:
            backend.export(batch.boxes, self.on_device["counts"], first - self.start)
            rest = self._on_host(batch, queues) if system.servers or system.network.counted_classes else {}
            return {name: array for name, array in rest.items() if name != "counts"}, batch.needed_splitting
        return self._on_host(batch, queues), batch.needed_splitting

    def _on_host(self, batch: Batch, queues: int) -> Arrays:
        """Where every sample is one state, its upper bounds say it all."""
        backend, system = batch.backend, batch.backend.system
        named, pending = len(system.network.names), backend.numbers_of(batch.pending)
        lower = upper = backend.download(batch.boxes[1, : system.scalars if system.servers else named])
        if len(pending):
            lower = backend.download(batch.boxes[0, :named])
        arrays = _arrays(system, lower, upper)
        if system.servers:
            arrays["phases"][pending] = IDLE
        if self.settings.accept_unfinished:
            arrays["upper"] = upper[:queues].T.astype(np.int32, order="C")
            arrays["finished"] = np.ones((batch.all.size, 1), bool)
            arrays["finished"][pending] = False
        return arrays


class SkippingRows(SkippingSampler[Rows]):
    def part(self, machine: Machine, first: int, count: int, system: System) -> Rows:
        states = self.drawn(machine, first, count, system).read(self.skipping.sample).astype(np.int64)
        return _arrays(system, states, states), 0


def _arrays(system: System, lower: Array, upper: Array) -> Arrays:
    queues, named = len(system.network.queues), len(system.network.names)
    arrays = {"counts": lower[:queues].T.astype(np.int32, order="C")}
    if system.network.counted_classes:
        arrays["classes"] = lower[queues:named].T.astype(np.int32, order="C")
    if system.servers:
        arrays["phases"] = phases_of(system, upper)
    return arrays


class ChainRows(ChainJob[Rows]):
    def reduce(self, states: Array) -> Rows:
        if self.rewards is None:
            return {"states": states.astype(np.int32)[:, None]}, 0
        return {"rewards": self.rewards[:, states].T}, 0
