"""The generator matrix of a small system, over all its states."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpupsi._events.system import System
from gpupsi._events.transition import changes
from gpupsi._types import Array


def all_states(system: System) -> Array:
    """An array [component, state]. The first component changes slowest, so phases are innermost."""
    number, rows = np.arange(system.size, dtype=np.int32), []
    for top, _ in reversed(system.components):
        number, digit = np.divmod(number, top + 1)
        rows.append(digit)
    return np.array(rows[::-1])


def _jumps(system: System, states: Array) -> Iterator[tuple[float, Array]]:
    """For each event that occurs, its rate and how far it moves each state's number."""
    sizes = [top + 1 for top, _ in system.components]
    strides = np.cumprod([1, *sizes[:0:-1]])[::-1]
    for event in (event for event in system.events if event.rate):
        jump = np.zeros(system.size, np.int64)
        for component, new in changes(system, event, states).items():
            jump += (new - states[component]) * strides[component]
        yield event.rate, jump


def successors(system: System, states: Array) -> Array:
    """The number of the state that follows: an array [event, state]."""
    return np.array([jump for _, jump in _jumps(system, states)]) + np.arange(system.size)


def rates_between(system: System, states: Array) -> Any:
    """A CSR matrix of the rates from each state to each other one."""
    from scipy import sparse

    matrix = sparse.csr_array((system.size, system.size))
    for rate, jump in _jumps(system, states):
        rows = np.flatnonzero(jump)
        matrix += sparse.csr_array((np.full(len(rows), rate), (rows, rows + jump[rows])), shape=matrix.shape)
    return matrix
