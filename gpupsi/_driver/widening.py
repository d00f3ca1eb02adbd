"""A counter is only as wide as its queue has been seen to need. Wider ones change no event, so work that
passes an alarm is simply done again."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

from gpupsi import _limits
from gpupsi._backends.base import Backend, Stop, Tuning
from gpupsi._backends.processors import Processor
from gpupsi._backends.watch import AlarmPassed
from gpupsi._errors import CouplingError
from gpupsi._events.extent import Extent
from gpupsi._events.lowering import lower
from gpupsi._events.relevance import pruned
from gpupsi._events.sharing import with_shared_clocks
from gpupsi._events.system import Alarm, Event, System
from gpupsi._model.network import Network

Result = TypeVar("Result")
_LAZINESS = 32  # events for each void one
_beside: "WeakKeyDictionary[Backend, dict[Form, Widening]]" = WeakKeyDictionary()


class Form(NamedTuple):
    """All that decides a system. Unlike the system, it is small enough to send to a cluster."""

    network: Network
    extent: Extent
    phase_sets: bool = True
    plain: bool = False
    shares_clocks: bool = False
    is_lazy: bool = False  # with an event that does nothing
    only: tuple[int, ...] = ()  # the components that are wanted, if not all are

    @property
    def system(self) -> System:
        return _system(self)

    def widened(self, alarm: Alarm) -> "Form":
        name, level = self.network.queues[alarm.queue].name, alarm.level
        if alarm.is_cut:
            raise CouplingError(
                f"{name!r} passed {level:,} customers, which its steady state was not expected to reach, so "
                "the result could be wrong. It may be unstable, or have rare long bursts. "
                "Give it a finite capacity."
            )
        is_line = bool(self.system.lines and self.network.queues[alarm.queue].laws)
        if level >= (_limits.LINE if is_line else _limits.CAPACITY // 2):
            raise CouplingError(
                f"{name!r} passed {level:,} customers, the most that it can follow. Is it unstable? Give it "
                "a smaller capacity."
            )
        return self._replace(extent=self.extent.with_rooms({alarm.queue: 3 * level}))


@lru_cache(maxsize=16)
def _system(form: Form) -> System:
    system = lower(form.network, form.phase_sets, form.extent, form.plain)
    system = pruned(system, form.only) if form.only else system
    system = with_shared_clocks(system) if form.shares_clocks else system
    void = Event("nothing", system.total_rate / _LAZINESS, ())
    return replace(system, events=(*system.events, void)) if form.is_lazy else system


class Widening:
    """A backend that is opened again, wider, whenever some work passes an alarm."""

    def __init__(self, form: Form, open_: Callable[[System], Backend]) -> None:
        self.form, self._open, self.backend = form, open_, open_(form.system)

    @classmethod
    def on(cls, form: Form, processor: Processor, stop: Stop, tuning: Tuning) -> "Widening":
        return cls(form, lambda system: processor.open(system, stop, tuning))

    @classmethod
    def beside(cls, backend: Backend, form: Form) -> "Widening":
        """On the same thread or device. It lasts as long as that backend."""
        if form not in (known := _beside.setdefault(backend, {})):
            known[form] = cls(form, backend.open_another)
        return known[form]

    def widen(self, form: Form) -> None:
        self.form, self.backend = form, self._open(form.system)

    def run(self, work: Callable[[Backend], Result]) -> Result:
        while True:
            try:
                return work(self.backend)
            except AlarmPassed as passed:
                self.widen(self.form.widened(passed.alarm))
