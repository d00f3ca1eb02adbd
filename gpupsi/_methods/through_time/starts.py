"""Where runs through time begin: at the model's start, or in a steady state.

A steady state is an exact sample where those are cheap. Otherwise it is a pair's first trajectory after its
warm-up, less its bias: for each length for which the pair has not met, one more run counts from each of its
two states, with opposite signs (Jacob, O'Leary and Atchadé 2020).
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.machine import Alarmed, Machine
from gpupsi._errors import CouplingError, GpupsiError
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._events.transition import settled
from gpupsi._methods.jumps import pilot
from gpupsi._methods.jumps.running import (
    Items,
    at_start,
    draw_first_phases,
    paths_of,
    piloting,
    step_cost,
    widening,
)
from gpupsi._methods.jumps.skipping import SkippingSampler
from gpupsi._methods.means.pairs import PATIENCE, late_pair
from gpupsi._model.network import UNLIMITED
from gpupsi._routines.routine import FIRST_ALARM
from gpupsi._runs.options import Options
from gpupsi._types import Array

_APART = 2**63  # added to a run's index, for the draws of its start
_DEAREST_SAMPLE = 2**12  # events


class Atom(NamedTuple):
    """States from which some of the runs count, with a sign."""

    sign: int
    runs: Array
    states: Array  # [component, run]


class FromStart:
    cost, note = 0.0, ""

    def atoms(self, machine: Machine, system: System, stream: Stream, count: int) -> Iterator[Atom]:
        states = np.repeat(np.array(system.initial, float)[:, None], count, axis=1)
        draw_first_phases(system, states, stream)
        yield Atom(1, np.arange(count), states)


class _Samples(SkippingSampler[Array]):
    def part(self, machine: Machine, first: int, count: int, system: System) -> Array:
        return self.drawn(machine, first, count, system).read(self.skipping.sample)


class FromSamples(FromStart):
    note = "Each run starts from an exact sample of the steady state."

    def __init__(self, facts: Facts, seed: int, options: Options) -> None:
        self.sampler = _Samples(facts, seed, options, _DEAREST_SAMPLE)
        self.cost = self.sampler.cost

    def atoms(self, machine: Machine, system: System, stream: Stream, count: int) -> Iterator[Atom]:
        states = self.sampler.part(machine, stream.first + _APART, count, self.sampler.system)
        yield Atom(1, np.arange(count), carried(states, self.sampler.system, system))


class FromPairs(FromStart):
    def __init__(self, facts: Facts, options: Options) -> None:
        self.meeting = found = piloting(
            options, lambda machine: pilot.learn(facts, machine, options.max_horizon)
        )
        self.cost = 2 * found.time * found.pace * step_cost(paths_of(found.spec.system).single)
        self.note = f"Each run starts from the steady state, by a coupled pair. {found.warning}".strip()

    def atoms(self, machine: Machine, system: System, stream: Stream, count: int) -> Iterator[Atom]:
        spec, found = widening(self.meeting.spec, lambda own: list(self._atoms(machine, own, stream, count)))
        return (atom._replace(states=carried(atom.states, spec.system, system)) for atom in found)

    def _atoms(self, machine: Machine, system: System, stream: Stream, count: int) -> Iterator[Atom]:
        paths, lag = paths_of(system), self.meeting.time
        values = at_start(paths, count)
        values[paths.unmet] = 1
        items = Items(machine, system, stream._replace(first=stream.first + _APART), values)
        # A little later, so that a change of the schedules at that very time has been made.
        items.run(paths.single, until=lag * (1 + 1e-12))
        yield Atom(1, np.arange(count), items.read(paths.first))
        for turn in itertools.count(2):
            items.run(
                paths.coupled,
                paths.unmet,
                until=turn * lag * (1 + 1e-12),
                apart=self.meeting.apart,
                is_late=0,
            )
            if not len(late := np.flatnonzero(items.read(paths.unmet))):
                return
            if turn > PATIENCE:
                raise late_pair(stream.first + int(late[0]), int(turn * lag * self.meeting.pace))
            yield from (
                Atom(sign, late, items.read(rows)[:, late])
                for sign, rows in ((1, paths.first), (-1, paths.second))
            )


def steady_start(facts: Facts, seed: int, options: Options) -> FromStart:
    if not (facts.network.needs_jumps or UNLIMITED in facts.extent.cuts):
        try:
            return FromSamples(facts, seed, options)
        except CouplingError:
            pass
    return FromPairs(facts, options)


def carried(states: Array, old: System, new: System) -> Array:
    """The same states, in a system whose lines may be of other lengths."""
    if old.scalars != new.scalars or len(old.lines) != len(new.lines):
        raise GpupsiError(
            "steady: under those parameters the model has another kind of state, as with one server in "
            "place of "
            "several, or a fork that needs other room. Change rates only."
        )
    found = np.zeros((len(new.components), states.shape[1]), states.dtype)
    for mine, theirs in zip([range(old.scalars), *old.lines], [range(new.scalars), *new.lines], strict=True):
        found[theirs[: len(mine)]] = states[mine[: len(theirs)]]
    for number, alarm in enumerate(new.alarms):
        if alarm.slot is None and found[alarm.queue].max(initial=0) > alarm.level:
            raise Alarmed(FIRST_ALARM + number)
    if (found[: len(new.network.queues)] > np.array(new.extent.tops)[:, None]).any():
        raise GpupsiError(
            "steady: under those parameters a queue holds more customers than the model has room for. "
            "Change rates only."
        )
    if new.reactions:  # there may be more servers now
        found = settled(new, found.astype(np.int64), np.arange(found.shape[1]), new.reactions).astype(
            found.dtype
        )
    return found
