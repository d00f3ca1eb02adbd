"""Slicing a system: keeping only the events that can affect some components."""

from collections.abc import Iterable
from dataclasses import replace

from gpupsi._events.system import System


def distances(system: System, components: Iterable[int]) -> dict[int, int]:
    """For each component that can affect these, the fewest events through which it does."""
    reads: dict[int, set[int]] = {}
    for event in (
        event for event in (*system.events, *system.reactions) if event.rate or event in system.reactions
    ):
        for update in event.updates:
            reads.setdefault(update.component, set()).update(event._replace(updates=(update,)).reads())
    found, order = dict.fromkeys(components, 0), sorted(components)
    for component in order:
        new = sorted(reads.get(component, set()) - found.keys())
        found |= dict.fromkeys(new, found[component] + 1)
        order += new
    return found


def pruned(system: System, components: Iterable[int]) -> System:
    """These components have the same law in it. Those that cannot affect them stand still."""
    if system.reactions:  # lines are edited apart from the updates
        return system
    timetable = system.network.timetable
    kept = distances(system, [*components, timetable.queue] if timetable else components)
    events = (
        event._replace(updates=tuple(u for u in event.updates if u.component in kept))
        for event in system.events
    )
    acting = tuple(event for event in events if event.updates)
    if not any(event.rate for event in acting):
        return system
    return replace(
        system, events=acting, alarms=tuple(alarm for alarm in system.alarms if alarm.queue in kept)
    )
