"""The base classes of jobs on networks and on explicit chains."""

import functools
import threading
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._analysis.facts import Facts
from gpupsi._backends.base import Backend
from gpupsi._backends.cpu.alias import AliasTables, alias_tables
from gpupsi._backends.cpu.chains import ChainCoupler
from gpupsi._backends.cpu.compiler import Compiler
from gpupsi._backends.processors import Processor
from gpupsi._backends.widening import WideningBackend
from gpupsi._driver.chains import ChainSampler
from gpupsi._driver.pilot import learn
from gpupsi._driver.sampler import Sampler
from gpupsi._driver.schedule import Plan
from gpupsi._driver.splitting import listing_of
from gpupsi._errors import GpupsiError
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._expressions.code import Code
from gpupsi._methods.forward.cuts import measured_extent, start_box_extent
from gpupsi._model.chain import Chain
from gpupsi._runs.job import Job, Part, Worker, out_of_memory
from gpupsi._runs.options import Options
from gpupsi._stop import Stop
from gpupsi._types import Array

_FIRST_TASK_EVENTS = 2**27  # about a tenth of a second, before the pace is known


class _Lock:
    """A lock that lets its owner be pickled."""

    def __init__(self) -> None:
        self.held = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Lock, ()


class SystemJob(Job[Part]):
    """A job on a network, whose counters widen as they are found to need it."""

    def __init__(self, spec: SystemSpec, seed: int, options: Options) -> None:
        self.spec, self.seed, self.tuning = spec, seed, options.tuning

    @property
    def system(self) -> System:
        return self.spec.system

    def worker(self, processor: Processor, stop: Stop) -> Worker[Part]:
        try:
            opened = WideningBackend.on(self.spec, processor, stop, self.tuning)
            worker = opened.run(self.prepare)
        except MemoryError as error:
            raise out_of_memory(error) from None
        worker.batch = lambda first, count: opened.run(lambda backend: self.part(backend, first, count))
        worker.largest = max(self.tuning.batch or worker.largest, 1)
        return worker

    @abstractmethod
    def prepare(self, backend: Backend) -> Worker[Part]:
        """With the sizes that suit this backend."""

    @abstractmethod
    def part(self, backend: Backend, first: int, count: int) -> Part: ...

    def sized(self, backend: Backend, events: float, granule: int | None = None) -> Worker[Part]:
        """For indices that cost this many events each."""
        granule = granule or backend.granule
        suggested = max(int(_FIRST_TASK_EVENTS / (events + 64)), granule)
        return Worker(
            backend.name, functools.partial(self.part, backend), granule, backend.largest, suggested
        )


def sampling_spec(facts: Facts, options: Options) -> SystemSpec:
    """A cut changes no sample, but it does change the bounds of one that is unfinished."""
    is_limited = options.max_horizon is not None or options.unfinished == "bounds"
    extent = start_box_extent(facts) if is_limited else measured_extent(facts)
    return SystemSpec(facts.network, extent, options.phase_sets)


class NetworkJob(SystemJob[Part]):
    """One that draws exact samples. `codes` are the measures that settle one; without them it is coupled
    whole."""

    def __init__(
        self, facts: Facts, seed: int, options: Options, samples: int, codes: Sequence[Code] | None = None
    ) -> None:
        super().__init__(sampling_spec(facts, options), seed, options)
        self.facts, self.samples, self.codes, self.settings = facts, samples, codes, options.settings
        self._plans: dict[str, Plan] = {}
        self._lock = _Lock()
        if min(self.settings.split_states or 0, self.system.size) > _limits.SPLIT_STATES:
            raise GpupsiError(f"splitting follows at most {_limits.SPLIT_STATES:,} states. Lower split.")

    def prepare(self, backend: Backend) -> Worker[Part]:
        with self._lock.held:
            if backend.name not in self._plans:
                self._plans[backend.name] = learn(
                    self.facts, backend, self.codes, self.settings, self.samples
                )
        plan = self._plans[backend.name]
        granule = backend.split_granule if plan.splits_first else backend.granule
        if plan.fails:
            granule = 1
        worker = self.sized(backend, plan.mean * (backend.split_cost if plan.splits_first else 1), granule)
        if plan.fails or (plan.splits_first and listing_of(backend.system)):
            # A list's length costs too.
            worker.suggested = 1 if plan.fails else max(worker.suggested // 64, 1)
        self.adjust(worker, backend)
        return worker

    def part(self, backend: Backend, first: int, count: int) -> Part:
        plan, limit = self._plans[backend.name], self._limit
        sampler = Sampler(
            self.facts, backend, self.codes, self.settings, limit, plan, self.tuning.first_horizon
        )
        return self.batch(sampler, first, count)

    @cached_property
    def _limit(self) -> int:
        return self.settings.horizon_limit(self.system)

    def adjust(self, worker: Worker[Part], backend: Backend) -> None:
        """For jobs whose indices cost more time or memory than one sample does."""

    @abstractmethod
    def batch(self, sampler: Sampler, first: int, count: int) -> Part: ...


class ChainJob(Job[Part]):
    """`rewards` is an array [measure, state]; with it, a sample stops once those have coupled."""

    cpu_only = True
    _prepared: tuple[AliasTables, Array] | None = None

    def __init__(self, chain: Chain, seed: int, options: Options, rewards: Array | None) -> None:
        if options.skip:
            raise GpupsiError("an explicit chain has no void events to skip. Leave skip out.")
        if options.settings.accept_unfinished:
            raise GpupsiError("an explicit chain has no bounds to return. Leave unfinished on 'error'.")
        self.chain, self.seed, self.rewards, self.max_horizon = (
            chain,
            seed,
            rewards,
            options.settings.max_horizon,
        )
        self._lock = _Lock()

    def _prepare(self, compiler: Compiler | None) -> tuple[AliasTables, Array]:
        recurrent = self.chain._recurrent
        labels = np.arange(len(recurrent))
        if self.rewards is not None:
            labels = np.unique(self.rewards[:, recurrent], axis=1, return_inverse=True)[1].ravel()
        return alias_tables(self.chain._moves(), compiler), labels

    def worker(self, processor: Processor, stop: Stop) -> Worker[Part]:
        with self._lock.held:
            self._prepared = self._prepared or self._prepare(processor.compiler)
            coupler = ChainCoupler(*self._prepared, processor.compiler, stop)
        sampler = ChainSampler(coupler, self.max_horizon)

        def batch(first: int, count: int) -> Part:
            return self.reduce(self.chain._recurrent[sampler.couple(Stream(self.seed, first), count)])

        return Worker(
            processor.backend, batch, coupler.granule, 2**16, max(coupler.granule, 2**12 // self.chain.size)
        )

    @abstractmethod
    def reduce(self, states: Array) -> Part: ...
