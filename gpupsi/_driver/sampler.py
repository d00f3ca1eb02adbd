"""The rounds of coupling from the past (Propp and Wilson 1996), for one batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.base import Backend
from gpupsi._driver import diagnosis
from gpupsi._driver.batch import Batch
from gpupsi._driver.schedule import Plan, doubling, schedule
from gpupsi._driver.settings import Settings
from gpupsi._errors import GpupsiError
from gpupsi._events.stream import Stream
from gpupsi._expressions.code import Code

SPLIT_EFFORT = 2**34  # steps of single trajectories for one sample and round: a few seconds
_MIX = 6364136223846793005  # the multiplier of Knuth's generator, which goes through every seed
_STUBBORN = 2**16  # events; below this, envelopes cost less than compiling the splitter


@dataclass(frozen=True)
class Sampler:
    facts: Facts
    backend: Backend
    codes: Sequence[Code] | None
    settings: Settings
    limit: int
    plan: Plan
    first_horizon: int | None = None

    def horizons(self, size: int) -> list[int]:
        if self.first_horizon:
            return list(doubling(self.first_horizon, self.limit))
        granule = self.backend.split_granule if self.plan.splits_first else self.backend.granule
        overhead = 16 + 4 * len(self.backend.system.components)  # events that a box costs to set up and read
        return schedule(self.plan, size, granule, overhead, self.limit)

    def couple(self, stream: Stream, size: int) -> Batch:
        """Settle every sample. None is ever dropped: one that is too slow stays pending, or is an error."""
        batch = self._settled(Batch(self.backend, stream, size, self.codes))
        level, backend = self.backend.system.level, self.backend
        if level is not None and self.settings.accept_unfinished:
            raise GpupsiError(
                "a model with events that take no time has no bounds to return. Leave unfinished out."
            )
        # Immediate events were given time at their weights. A sample that came upon them is drawn again.
        while level is not None and len(again := np.flatnonzero(backend.download(batch.boxes[1, level]))):
            batch.stream = batch.stream._replace(seed=(batch.stream.seed * _MIX + 1) % 2**64)
            batch.pending = backend.slots_of(again)
            self._settled(batch)
        return batch

    def _settled(self, batch: Batch) -> Batch:
        stream, size = batch.stream, batch.pending.size
        stubborn = min(max(8 * self.plan.horizons[-1], _STUBBORN), self.limit)
        for turn, horizon in enumerate(self.horizons(size)):
            # The lag outgrows the horizon. The last round has none, as its bounds may be the result.
            lag = self.plan.lag * 3**turn if horizon < self.limit else 0
            if 0 < lag < horizon and (twin := self.backend.upper_twin):
                twin.advance(batch.boxes, batch.pending, stream, -horizon, -lag, fresh=True)
                batch.pending = batch.bound(batch.pending, -lag, 0, fresh=False)
            elif not self.plan.splits_first:
                batch.pending = batch.bound(batch.pending, -horizon, 0, fresh=True)
            if (
                batch.pending.size
                and self.settings.split_states != 0
                and (self.plan.splits_first or horizon >= stubborn)
            ):
                self._split(batch, horizon)
            if not batch.pending.size:
                return batch
        if not self.settings.accept_unfinished:
            self._give_up(batch, int(self.backend.numbers_of(batch.pending).min()))
        return batch

    def _split(self, batch: Batch, horizon: int) -> None:
        numbers, limit = (
            np.sort(self.backend.numbers_of(batch.pending)),
            self.settings.split_limit(self.backend.system, horizon),
        )
        is_last = horizon == self.limit and not self.settings.accept_unfinished
        # If the model cannot couple, one sample shows it as well as all would.
        if is_last and len(numbers) > 1 and batch.follow(numbers[:1], horizon, limit, SPLIT_EFFORT).size:
            self._give_up(batch, int(numbers[0]))
        batch.pending = batch.follow(numbers, horizon, limit, SPLIT_EFFORT)
        batch.needed_splitting += len(numbers) - batch.pending.size

    def _give_up(self, batch: Batch, number: int) -> None:
        raise diagnosis.unfinished_error(
            self.facts, self.backend.system, batch.stream.first + number, self.limit, batch.box(number)
        )
