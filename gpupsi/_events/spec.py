"""The recipe for a system: a network, its extent, and the choices of how to lower it."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from gpupsi import _limits
from gpupsi._errors import CouplingError
from gpupsi._events.extent import Extent
from gpupsi._events.lowering import lower
from gpupsi._events.relevance import pruned
from gpupsi._events.sharing import with_shared_clocks
from gpupsi._events.system import Alarm, Event, System
from gpupsi._model.network import Network

_LAZINESS = 32  # events for each void one


class SystemSpec(NamedTuple):
    """All that decides a system. Unlike the system, it is small enough to send to a cluster."""

    network: Network
    extent: Extent
    phase_sets: bool = True
    plain: bool = False
    shares_clocks: bool = False
    is_lazy: bool = False  # with an event that does nothing
    only: tuple[int, ...] = ()  # the components that are wanted, if not all are
    jumps: bool = False

    @property
    def system(self) -> System:
        return _system(self)

    def widened(self, alarm: Alarm) -> "SystemSpec":
        name, level = self.network.queues[alarm.queue].name, alarm.level
        if alarm.slot is not None:
            return self._replace(
                extent=self.extent.with_rooms({alarm.queue: self.extent.rooms[alarm.queue] * 3 // 2 + 1})
            )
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
def _system(spec: SystemSpec) -> System:
    system = lower(spec.network, spec.extent, spec.phase_sets, spec.plain, spec.jumps)
    system = pruned(system, spec.only) if spec.only else system
    system = with_shared_clocks(system) if spec.shares_clocks else system
    void = Event("nothing", system.total_rate / _LAZINESS, ())
    return replace(system, events=(*system.events, void)) if spec.is_lazy else system
