"""One call's samples: into memory, in batches, or into a file."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpupsi._analysis.compatibility import SKIPPING_FORMAT
from gpupsi._analysis.facts import facts_of
from gpupsi._analysis.ordered_forks import InCounts, in_counts
from gpupsi._backends.cuda.queue import array_for_the_user
from gpupsi._backends.processors import choose_gpu
from gpupsi._checks import check_memory
from gpupsi._errors import GpupsiError
from gpupsi._methods.draws.rows import ChainRows, NetworkRows, SkippingRows
from gpupsi._methods.forward.cuts import assumptions, cut_summary
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model
from gpupsi._model.rewards import reward_vector
from gpupsi._results import layout as layouts
from gpupsi._results import storage
from gpupsi._results.layout import Arrays
from gpupsi._results.samples import ChainSamples, Samples
from gpupsi._results.spool import spooled
from gpupsi._runs.checkpoint import Checkpoint, outcome_settings
from gpupsi._runs.options import Options
from gpupsi._runs.provenance import provenance
from gpupsi._runs.runner import Runner
from gpupsi._runs.threads import interruptibly
from gpupsi._types import PathLike

_TASK_CELLS = 2**22  # of samples in one task: 16 MB


class SampleRun:
    """Their header, their layout, and the parts that hold them. Its checkpoint is locked until it is
    closed."""

    def __init__(self, model: Model | Chain, n: int, options: Options, reward: Any = None) -> None:
        self.model, self.indices, self.options = model, options.indices(n), options
        settings, rewards = options.settings, None
        if isinstance(model, Chain):
            rewards = None if reward is None else reward_vector(model, reward, "reward")[None]
            self.layout = layouts.chain_layout(reward is not None)
        elif reward is not None:
            raise GpupsiError("a reward vector is for explicit chains. For a network, estimate its measures.")
        else:
            self.layout = layouts.network_layout(model, settings.accept_unfinished)
        task = {"command": "sample", "start": self.indices.start, **outcome_settings(options, rewards)}
        self.job: NetworkRows | SkippingRows | ChainRows
        self._counts: InCounts | None = None
        if isinstance(model, Chain):
            self.job = ChainRows(model, 0, options, rewards)
        else:
            self._counts = (
                InCounts(model._network, {}) if settings.accept_unfinished else in_counts(model._network)
            )
            facts = facts_of(self._counts.network)
            self.job = (
                SkippingRows(facts, 0, options)
                if options.skip
                else NetworkRows(facts, 0, options, len(self.indices))
            )
        self.checkpoint = Checkpoint(options, model, task)
        self.job.seed = seed = self.checkpoint.seed
        self.job.most = max(1, _TASK_CELLS // len(layouts.column_names(self.layout)))
        span = {"start": self.indices.start, "count": len(self.indices), "arrays": list(self.layout)}
        self.header: dict[str, Any] = (
            provenance(model, seed, SKIPPING_FORMAT if options.skip else 1)
            | span
            | (cut_summary(facts) if isinstance(model, Model) else {})
        )
        if options.skip:
            self.header["skip"] = True
        if isinstance(model, Model) and model._notes:
            self.header["notes"] = [*model._notes, *assumptions(facts)]
        self.needed_splitting = 0

    def close(self) -> None:
        self.checkpoint.close()

    def parts(self) -> contextlib.closing[Any]:
        """An iterator of Arrays, which stops the workers when it is closed."""
        return contextlib.closing(spooled(self.checkpoint, self.layout, len(self.indices), self._draw))

    def _draw(self, done: int) -> Iterator[Arrays]:
        with Runner(self.job, self.options) as runner:
            for _, (arrays, split) in runner.parts(self.indices, done=done):
                self.needed_splitting += split
                yield self._with_forks(arrays) if self._counts and self._counts.formulas else arrays

    def _with_forks(self, arrays: Arrays) -> Arrays:
        """A branch is a station in the model, so its phases are left out."""
        assert self._counts and isinstance(self.model, Model)
        self._counts.fill(arrays["counts"].T)
        if "phases" in self.layout:
            drawn = [queue.name for queue in self._counts.network.queues if queue.service]
            arrays["phases"] = arrays["phases"][
                :, [drawn.index(name) for name in layouts.phase_queues(self.model)]
            ]
        return {name: arrays[name] for name in self.layout}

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
        return self.result(arrays, self.indices.start, self.needed_splitting)

    def batches(self) -> Iterator[Any]:
        first, counted = self.indices.start, 0
        with self.parts() as parts:
            for arrays in parts:
                yield self.result(arrays, first, self.needed_splitting - counted)
                first, counted = first + layouts.length(arrays), self.needed_splitting

    def write(self, path: PathLike) -> int:
        with self.parts() as parts:
            storage.write(path, self.header, self.layout, parts)
        return self.checkpoint.seed

    def whole_on_device(self) -> Any:
        options, job, size = self.options, self.job, len(self.indices)
        elsewhere = options.client is not None or self.checkpoint.folder or options.settings.accept_unfinished
        if not isinstance(job, NetworkRows) or elsewhere or (self._counts and self._counts.formulas):
            raise GpupsiError(
                "on_device is for a network on a GPU, with no cluster, checkpoint, bounds, skip or open fork."
            )
        processor = choose_gpu(options.backend, options.device)
        try:
            shape = size, len(job.spec.network.queues)
            counts = interruptibly(lambda _: array_for_the_user(processor.device, shape, np.int32))
        except MemoryError as error:
            raise GpupsiError(
                f"{size:,} samples do not fit on the GPU ({error}). Draw them in parts, with start."
            ) from None
        job.on_device, job.start = {"counts": counts}, self.indices.start
        with self.parts() as parts:
            rest = layouts.gather(
                {k: v for k, v in self.layout.items() if k != "counts"}, size, filter(None, parts)
            )
        return self.result({"counts": counts, **rest}, self.indices.start, self.needed_splitting)
