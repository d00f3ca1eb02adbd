"""Jobs whose parts are the samples themselves."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpupsi._backends.base import Stop
from gpupsi._backends.cuda import Cuda
from gpupsi._backends.places import choose_places
from gpupsi._driver.batch import Batch
from gpupsi._driver.sampler import Sampler
from gpupsi._errors import GpupsiError
from gpupsi._events.stream import Stream
from gpupsi._events.system import System, phase_in
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model
from gpupsi._results import layout as layouts
from gpupsi._results.layout import IDLE, Arrays
from gpupsi._results.samples import ChainSamples, Samples
from gpupsi._results.spool import spooled
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.job import Job
from gpupsi._runs.options import Options, check_memory, index_range
from gpupsi._runs.provenance import provenance
from gpupsi._runs.runner import Runner
from gpupsi._studies.common import checked_model
from gpupsi._studies.jobs import ChainJob, NetworkJob, outcome_settings, reward_vector
from gpupsi._types import Array, PathLike

_Rows = tuple[Arrays, int]  # and how many of them needed splitting
_TASK_CELLS = 2**22


def phases_of(system: System, boxes: Array) -> Array:
    """The phases of boxes of one state each, as the user numbers them: an array [box, server]."""
    phases = np.empty((boxes.shape[2], len(system.servers)), np.int8)
    for column, server in enumerate(system.servers):
        value = boxes[1, server.component]
        if system.components[server.component].is_set:
            value = phase_in(value)
        phases[:, column] = np.where(boxes[0, server.queue] > 0, np.array(server.phases)[value], IDLE)
    return phases


class _NetworkRows(NetworkJob[_Rows]):
    """With `on_device`, counts and bounds go into those arrays, which begin at the index `start`."""

    on_device: Arrays | None = None
    start = 0

    def batch(self, sampler: Sampler, first: int, count: int) -> _Rows:
        backend, system = sampler.backend, sampler.backend.system
        batch, queues = sampler.couple(Stream(self.seed, first), count), len(system.network.queues)
        if self.on_device is not None and isinstance(backend, Cuda):
            backend.export(batch.boxes, self.on_device["counts"], first - self.start)
            on_host = {"phases": phases_of(system, backend.download(batch.boxes))} if system.servers else {}
            return on_host, batch.split
        return self._on_host(batch, queues), batch.split

    def _on_host(self, batch: Batch, queues: int) -> Arrays:
        backend = batch.backend
        boxes, pending = backend.download(batch.boxes), backend.numbers_of(batch.pending)
        arrays = {"counts": boxes[0, :queues].T.astype(np.int32, order="C")}
        if backend.system.servers:
            arrays["phases"] = phases_of(backend.system, boxes)
            arrays["phases"][pending] = IDLE
        if self.settings.accept_unfinished:
            arrays["upper"] = boxes[1, :queues].T.astype(np.int32, order="C")
            arrays["finished"] = np.ones((batch.all.size, 1), bool)
            arrays["finished"][pending] = False
        return arrays


class _ChainRows(ChainJob[_Rows]):
    def reduce(self, states: Array) -> _Rows:
        if self.rewards is None:
            return {"states": states.astype(np.int32)[:, None]}, 0
        return {"rewards": self.rewards[:, states].T}, 0


class Drawing:
    """One call's samples: their header, their layout, and the parts that hold them."""

    def __init__(
        self,
        model: Model | Chain,
        n: int,
        seed: int | None,
        start: int,
        options: Options,
        reward: Any = None,
        checkpoint: PathLike | None = None,
    ) -> None:
        self.model, self.indices, self.options = checked_model(model), index_range(n, start), options
        settings, rewards = options.settings, None
        if isinstance(model, Chain):
            rewards = None if reward is None else reward_vector(model, reward, "reward")[None]
            self.layout = layouts.chain_layout(reward is not None)
        elif reward is not None:
            raise GpupsiError("a reward vector is for explicit chains. For a network, estimate its measures.")
        else:
            self.layout = layouts.network_layout(model, settings.accept_unfinished)
        task = {"command": "sample", "start": self.indices.start, **outcome_settings(options, rewards)}
        self.checkpoint = Checkpoint(checkpoint, model, seed, task)
        seed = self.checkpoint.seed
        self.job: Job[_Rows]
        if isinstance(model, Chain):
            self.job = _ChainRows(model, seed, options, rewards)
        else:
            self.job = _NetworkRows(model, seed, options, len(self.indices))
        self.job.most = max(1, _TASK_CELLS // len(layouts.column_names(self.layout)))
        span = {"start": self.indices.start, "count": len(self.indices), "arrays": list(self.layout)}
        self.header = provenance(model, seed) | span
        self.split = 0

    def parts(self) -> contextlib.closing[Any]:
        """An iterator of Arrays, which stops the workers when it is closed."""
        return contextlib.closing(spooled(self.checkpoint, self.layout, len(self.indices), self._draw))

    def _draw(self, done: int) -> Iterator[Arrays]:
        with Runner(self.job, self.options) as runner:
            for _, (arrays, split) in runner.parts(self.indices, done=done):
                self.split += split
                yield arrays

    def result(self, arrays: Arrays, first: int, split: int) -> Any:
        header = self.header | {"start": first, "count": layouts.length(arrays)}
        return (
            Samples(header, arrays, self.model, split)
            if isinstance(self.model, Model)
            else ChainSamples(header, arrays)
        )

    def check_size(self) -> None:
        needed = len(self.indices) * layouts.record_type(self.layout).itemsize
        check_memory(needed, "Stream the samples to a .parquet or .csv file, or estimate.")

    def whole(self) -> Any:
        self.check_size()
        with self.parts() as parts:
            arrays = layouts.gather(self.layout, len(self.indices), parts)
        return self.result(arrays, self.indices.start, self.split)

    def whole_on_device(self) -> Any:
        options, job, size = self.options, self.job, len(self.indices)
        elsewhere = options.client is not None or self.checkpoint.folder or options.settings.accept_unfinished
        if not isinstance(job, _NetworkRows) or elsewhere or options.backend not in ("auto", "cuda"):
            raise GpupsiError(
                "on_device is for a network on the cuda backend, with no cluster, checkpoint or bounds."
            )
        place, *others = choose_places("cuda", None, options.device)
        if others:
            raise GpupsiError("on_device leaves the samples on one GPU. Name one device.")
        try:
            counts = place.open(job.system, Stop(), options.tuning).empty(
                (size, len(job.network.queues)), np.int32
            )
        except MemoryError as error:
            raise GpupsiError(
                f"{size:,} samples do not fit on the GPU ({error}). Draw them in parts, with start."
            ) from None
        job.on_device, job.start = {"counts": counts}, self.indices.start
        with self.parts() as parts:
            rest = layouts.gather(
                {k: v for k, v in self.layout.items() if k != "counts"}, size, filter(None, parts)
            )
        return self.result({"counts": counts, **rest}, self.indices.start, self.split)
