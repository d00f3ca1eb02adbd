"""Tightening boxes with the model's invariants, and checking them for alarms. Both happen every 64 events."""

import itertools

import numpy as np

from gpupsi._events.system import Alarm, System
from gpupsi._types import Array


class AlarmPassed(Exception):
    """A trajectory passed an alarm. The work in hand is void."""

    def __init__(self, alarm: Alarm) -> None:
        super().__init__(alarm)
        self.alarm = alarm


def watched(system: System) -> Array:
    """As kernels/common/watch.h reads them."""
    alarms = [value for alarm in system.alarms for value in (alarm.queue, alarm.level)]
    laws = [value for terms, total in system.laws for value in (total, len(terms), *itertools.chain(*terms))]
    return np.array([len(system.alarms), *alarms, len(system.laws), *laws], np.int64)


def check(system: System, lower: Array) -> None:
    """`lower` is an array [component, ...]."""
    for alarm in system.alarms:
        if (lower[alarm.queue] > alarm.level).any():
            raise AlarmPassed(alarm)


def tighten(system: System, boxes: Array) -> None:
    """In place. A count is at most the total less the others' least, and at least the total less their
    most."""
    for terms, total in system.laws:
        components, weights = np.array(terms).T
        (low, high), weights = boxes[:, components], weights[:, None]
        above = np.maximum(total - np.minimum(weights * low, weights * high).sum(axis=0), 0)
        below = np.maximum(np.maximum(weights * low, weights * high).sum(axis=0) - total, 0)
        up, down = (
            np.where(weights > 0, above, below) // abs(weights),
            np.where(weights > 0, below, above) // abs(weights),
        )
        boxes[:, components] = np.minimum([np.maximum(low, high - down), high], low + up)
