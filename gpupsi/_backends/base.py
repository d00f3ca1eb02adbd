"""The interface of a backend, and the batches, sums and ensembles that pass through it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np

from gpupsi._events.stream import Stream, thresholds
from gpupsi._events.system import System
from gpupsi._expressions.code import Code
from gpupsi._stop import Stop
from gpupsi._types import Array

Buffer: TypeAlias = Any  # an array wherever the backend keeps them

UNIT = 2**1074  # every float is a whole number of 1 / UNIT


@dataclass(frozen=True)
class Tuning:
    """Choices that never change a sample. Each is made automatically unless set."""

    loop: str | None = None  # see cpu/loops.py and cuda/layout.py
    least_bits: int = 8
    batch: int | None = None
    first_horizon: int | None = None
    has_measures: bool = False  # so their kernels are worth compiling beside the model's


class Slots(NamedTuple):
    """Some columns of a batch: the first `size` entries of `listed`, or else the first `size` columns."""

    size: int
    listed: Buffer | None = None


class Sums(NamedTuple):
    """Exact sums of values and of their squares, in 1 / UNIT."""

    total: int = 0
    squares: int = 0
    undefined: int = 0

    def plus(self, other: "Sums") -> "Sums":
        return Sums(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Follower(Protocol):
    """Follows samples one by one, on the host."""

    def split(self, stream: Stream, slots: Array, horizons: Array, limit: int, effort: int) -> Array:
        """The boxes at time 0, with each box's states followed once there are at most `limit`.
        It may fall back on envelopes after `effort` steps of single trajectories for one sample."""

    def trace(self, boxes: Array, stream: Stream, slots: Array, begin: int, steps: int) -> Array:
        """The boxes at time `begin` and after each event: an array [side, component, slot, time]."""


class Tilt(NamedTuple):
    """Other probabilities for the events, as thresholds; and for each event what it does to a weight."""

    cuts: Buffer  # with a spare entry at the end
    ratios: Buffer
    is_rare: Buffer
    ranges: Buffer


class Strata(NamedTuple):
    """Each has a backend that draws its events, and a factor on its weights. A second one has a tilt."""

    backends: Sequence["Backend"]
    factors: Array
    tilt: Tilt | None = None


@dataclass
class Ensemble:
    """A replicate has its slots by stratum, and within that by bin."""

    backend: "Backend"
    replicates: int
    counts: Array  # of the particles: [stratum, bin]
    strata: Strata
    table: Buffer | None  # the bin at each level; by default the level itself
    codes: Sequence[Code]  # of the target and of the level
    steps: int
    ramp: int
    rounds: int
    scratch: dict[str, Buffer] = field(default_factory=dict)  # a backend's own, kept from round to round

    def __post_init__(self) -> None:
        backend, self.size, self.bins = self.backend, int(self.counts.sum()), self.counts.shape[1]
        self.starts = backend.upload(np.append(0, self.counts.cumsum()))
        self.factors = backend.upload(self.strata.factors)
        self.weights = backend.empty((self.replicates * self.size,), np.float64)
        self.values = backend.empty((2, 2, self.replicates * self.size), np.float64)
        self.scores = backend.empty((1, self.replicates, self.rounds), np.float64)  # the weight on target
        self.hits = backend.zeros((self.replicates,), np.float64)  # the particles there, after the ramp


class Memory(ABC):
    """Arrays on one thread or device, and their sums."""

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Buffer:
        return np.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Buffer:
        return np.zeros(shape, dtype)

    def upload(self, array: Array) -> Buffer:
        return np.ascontiguousarray(array)

    def download(self, buffer: Buffer) -> Array:
        return np.asarray(buffer)

    @abstractmethod
    def total(self, values: Buffer, rows: int, begin: int = 0) -> list[Sums]:
        """The sums over the slots from `begin` on, of the first `rows` rows of values[side, measure]."""

    @abstractmethod
    def combine(self, values: Buffer, combinations: Sequence[Mapping[int, float]]) -> Buffer:
        """Weighted sums of the rows of values[0], each added up in its mapping's order: an array [1, sum,
        slot]."""


class Backend(Memory):
    """One model on one thread or device. Boxes are arrays [lower or upper, component, slot]."""

    name: str  # for results and messages only: what a backend can do, it says below
    word: np.dtype[Any]
    granule: int  # fewer samples than this take as long
    largest: int  # the most samples in a batch
    split_cost: int  # events on the fast loop that take as long as one event of the follower
    event_cost: float = 1  # how many of those an event of this model takes
    follower: Follower
    compiler: Any = None  # for the kernels that run on the host
    open_another: Callable[[System], "Backend"]  # on the same processor
    split_granule: int = 1  # the granule while samples are split
    value_cells: int = 2**21  # the most measures times samples in a batch: 32 MB
    host_threads: int = 1  # that may follow samples on the host
    particles: int | None = None  # that an ensemble should have at once, if fewer than `cached`
    cached: int  # the most boxes that stay in the nearest cache over many short launches

    def __init__(self, system: System, stop: Stop) -> None:
        self.system, self.stop = system, stop

    def new_boxes(self, width: int) -> Buffer:
        return self.empty((2, len(self.system.components), width), self.word)

    def slots_of(self, numbers: Array) -> Slots:
        return Slots(len(numbers), self.upload(numbers.astype(np.uint32)))

    def numbers_of(self, slots: Slots) -> Array:
        if slots.listed is None or not slots.size:
            return np.arange(slots.size)
        return self.download(slots.listed[: slots.size]).astype(np.int64)

    @abstractmethod
    def advance(
        self,
        boxes: Buffer,
        slots: Slots,
        stream: Stream,
        begin: int,
        end: int,
        fresh: bool,
        spans: Array | None = None,
    ) -> None:
        """Apply the events from time `begin` up to `end`, to the start box if `fresh`.
        Raises AlarmPassed.
        `spans`, an array [begin or end, item], narrows the time for each listed slot."""

    def upper_only(self) -> "Backend | None":
        """A twin that leaves the lower bounds at zero, if that is quicker."""
        return None

    @cached_property
    def upper_twin(self) -> "Backend | None":
        return self.upper_only()

    def with_rates(self, rates: Sequence[float]) -> Self:
        """A twin that draws the same events at other rates."""
        twin = copy.copy(self)
        twin.set_thresholds(thresholds(rates))
        return twin

    @abstractmethod
    def set_thresholds(self, cuts: Array) -> None: ...

    @abstractmethod
    def uncoupled(self, boxes: Buffer, slots: Slots) -> Slots:
        """The slots whose box holds several states."""

    @abstractmethod
    def evaluate(
        self, boxes: Buffer, slots: Slots, codes: Sequence[Code], values: Buffer, listing: bool
    ) -> Slots:
        """Write bounds to values[side, measure, slot]. If `listing`, return the slots not yet settled."""

    @abstractmethod
    def accumulate(self, sums: Buffer, values: Buffer, slots: Slots, sign: int = 1) -> None:
        """sums += sign * values, both being arrays [side, measure, slot]. The sums may have one side only."""

    @abstractmethod
    def apart(self, boxes: Buffer, others: Buffer, slots: Slots) -> Slots:
        """The slots in which two batches of single states differ."""

    @abstractmethod
    def count_values(self, histogram: Buffer, boxes: Buffer, slots: Slots, step: int) -> None:
        """Add `step` to histogram[queue, count] for each single state. It holds uint64, which wraps."""

    @abstractmethod
    def copy(self, to: Buffer, to_slots: Slots, source: Buffer, source_slots: Slots) -> None:
        """Copy boxes between batches."""

    @abstractmethod
    def export(self, boxes: Buffer, counts: Buffer, offset: int) -> None:
        """Write a batch's first components into the rows of an int32 array, from `offset` on."""

    @abstractmethod
    def spread(self, boxes: Buffer, weights: Buffer, starts: Buffer, shares: Array) -> None:
        """Fill each replicate with its starts in turn, and give its particles these weights."""

    def run_together(self, ensemble: Ensemble, boxes: Buffer, stream: Stream) -> bool:
        """Run all the rounds, if there is a quicker way than step by step."""
        return False

    @abstractmethod
    def resample(self, ensemble: Ensemble, stream: Stream, round_: int) -> Slots:
        """Score one round, set the new weights, and return each slot's parent. See batch/resample.h."""

    @abstractmethod
    def reweigh(
        self, weights: Buffer, slots: Slots, stream: Stream, begin: int, end: int, tilt: Tilt
    ) -> None:
        """Carry the likelihood ratio of the listed slots' events. See batch/tilt.h."""
