"""Reopening a backend with wider counters.

A counter is only as wide as its queue has been seen to need. Wider ones change no event, so work that
passes an alarm is simply done again.
"""

from collections.abc import Callable
from typing import TypeVar
from weakref import WeakKeyDictionary

from gpupsi._backends.base import Backend, Tuning
from gpupsi._backends.processors import Processor
from gpupsi._backends.watch import AlarmPassed
from gpupsi._events.spec import SystemSpec
from gpupsi._events.system import System
from gpupsi._stop import Stop

Result = TypeVar("Result")
_beside: "WeakKeyDictionary[Backend, dict[SystemSpec, WideningBackend]]" = WeakKeyDictionary()


class WideningBackend:
    """A backend that is opened again, wider, whenever some work passes an alarm."""

    def __init__(self, spec: SystemSpec, open_backend: Callable[[System], Backend]) -> None:
        self.spec, self._open, self.backend = spec, open_backend, open_backend(spec.system)

    @classmethod
    def on(cls, spec: SystemSpec, processor: Processor, stop: Stop, tuning: Tuning) -> "WideningBackend":
        return cls(spec, lambda system: processor.open(system, stop, tuning))

    @classmethod
    def beside(cls, backend: Backend, spec: SystemSpec) -> "WideningBackend":
        """On the same thread or device. It lasts as long as that backend."""
        if spec not in (known := _beside.setdefault(backend, {})):
            known[spec] = cls(spec, backend.open_another)
        return known[spec]

    def widen(self, spec: SystemSpec) -> None:
        self.spec, self.backend = spec, self._open(spec.system)

    def run(self, work: Callable[[Backend], Result]) -> Result:
        while True:
            try:
                return work(self.backend)
            except AlarmPassed as passed:
                self.widen(self.spec.widened(passed.alarm))
