"""Forward simulation from a given state."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._analysis.facts import facts_of
from gpupsi._backends.machine import Machine
from gpupsi._backends.processors import choose_processors
from gpupsi._checks import check_memory
from gpupsi._errors import GpupsiError
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import Alarm, System
from gpupsi._methods.draws.rows import phases_of
from gpupsi._methods.jumps.pilot import is_cheaper
from gpupsi._methods.jumps.running import NEVER, Items, at_start, draw_first_phases, jump_spec, widening
from gpupsi._model.fields import Field
from gpupsi._model.model import Model, plain
from gpupsi._model.network import Network
from gpupsi._model.reading import check_regions
from gpupsi._results.exact import Trajectory
from gpupsi._routines.paths import Paths
from gpupsi._runs.options import Options, seed_or_fresh
from gpupsi._stop import Stop
from gpupsi._types import Array

_NOTES = 2**13  # counts that the jump loop notes in one call
_CHUNK_CELLS = 2**22  # short enough for Ctrl-C


def run(
    model: Model, initial: Any, events: int | None, duration: float | None, options: Options
) -> Trajectory:
    """An unlimited queue need not be stable here. Where it passes an alarm, the run goes on from that very
    state with wider bounds, which by the Markov property keeps its law."""
    network, seed = _started(model, initial), seed_or_fresh(options.seed)
    random, stream = np.random.default_rng([seed, options.start]), Stream(seed, options.start)
    facts = facts_of(model._network)
    if not facts.is_elementary:  # whose events ignore its start
        facts = facts_of(network)
    processor = choose_processors(options.backend, 1, None, cpu_only=True)[0]
    # With a number of events, void ones count as they do elsewhere.
    if network.needs_jumps or (events is None and is_cheaper(facts_of(network))):
        jumped = functools.partial(_jumped, processor.machine(Stop()), stream, events, duration)
        spec, (times, table) = widening(jump_spec(facts_of(network)), jumped)
        return _trajectory(model, spec.system, seed, times, table)
    spec = SystemSpec(facts.network, facts.open_extent(), plain=not facts.is_elementary)
    state = np.array([*network.starts, *spec.system.initial[len(network.starts) :]])
    for server in spec.system.servers:
        law = network.queues[server.queue].service
        state[server.component] = random.choice(
            len(server.phases), p=[law.initial[k] for k in server.phases] if law else None
        )

    box, times = spec.system.boxes_of(state[:, None]), np.zeros(1)
    rows = [_visible(spec.system, box)]
    while True:
        system, done = spec.system, len(times) - 1
        mean = (events or 0) - done if duration is None else (duration - times[-1]) * system.total_rate
        check_memory(mean * (16 + 20 * len(network.names)), "Run fewer events.")
        # Events come at the total rate whatever the state, so their times do not depend on the path.
        count = int(mean) if duration is None else int(mean + 10 * math.sqrt(mean)) + 40
        times = np.concatenate([times, times[-1] + random.exponential(1 / system.total_rate, count).cumsum()])
        times = times if duration is None else times[times <= duration]
        follower, alarm = processor.follower(system, Stop()), None
        while done < len(times) - 1 and alarm is None:
            steps = min(max(1, _CHUNK_CELLS // len(system.components)), len(times) - 1 - done)
            path, alarm = _until_alarm(
                system, follower.trace(box, stream, np.zeros(1, int), done, steps)[:, :, 0, 1:]
            )
            rows.append(_visible(system, path))
            box, done = path[:, :, -1:].astype(np.int64), done + path.shape[2]
        if alarm is None:
            break
        raised = spec.extent.with_cuts({alarm.queue: 2 * alarm.level})
        spec = spec._replace(extent=raised) if alarm.is_cut else spec.widened(alarm)
        box, times = _carried(box, system, spec.system), times[: done + 1]

    return _trajectory(model, spec.system, seed, times, np.concatenate(rows))


def _jumped(
    machine: Machine, stream: Stream, events: int | None, duration: float | None, system: System
) -> tuple[Array, Array]:
    """The time of each event, and what can be seen after it."""
    paths, noted = (
        Paths(system, is_pair=False),
        [*range(len(system.network.names)), *(s.component for s in system.servers)],
    )
    routine, count, notes = paths.recorder(
        noted, steps := min(max(_NOTES // len(noted), 16), events or _NOTES)
    )
    machine.prepare(routine)
    values = at_start(paths, 1, is_steady=False)
    draw_first_phases(system, values[paths.first.start : paths.first.stop], stream)
    parts, most = [np.append(0, values[paths.first][noted])[:, None]], math.inf if events is None else events
    items, done, made = Items(machine, system, stream, values), 0, steps
    while made == steps and done < most:
        items.run(routine, until=NEVER if duration is None else duration, notes=most - done)
        made, written = int(items.read(count)[0]), items.read(range(notes[0].start, notes[-1].stop))
        parts.append(written.reshape(len(notes), -1)[:, :made])
        check_memory((done := done + made) * 20 * len(notes), "Run for less time.")
    table = np.concatenate(parts, axis=1)
    states = np.zeros((1, max(noted) + 1, table.shape[1]), np.int64)
    states[0, noted] = table[1:]
    return table[0], _visible(system, states[[0, 0]])


def _trajectory(model: Model, system: System, seed: int, times: Array, table: Array) -> Trajectory:
    queues, named = len(model.queues), len(system.network.names)
    phases = {
        model.queues[s.queue]: row.astype(np.int8)
        for s, row in zip(system.servers, table.T[named:], strict=True)
    }
    return Trajectory(
        model.queues,
        times,
        np.ascontiguousarray(table[:, :queues]),
        phases,
        seed,
        model,
        table[:, queues:named],
    )


def _visible(system: System, path: Array) -> Array:
    return np.hstack([path[0, : len(system.network.names)].T, phases_of(system, path[1])]).astype(np.int32)


def _until_alarm(system: System, path: Array) -> tuple[Array, Alarm | None]:
    passed = [
        (int(over.argmax()), alarm)
        for alarm in system.alarms
        if (over := path[0, alarm.queue] > alarm.level).any()
    ]
    return (path[:, :, : min(passed)[0] + 1], min(passed)[1]) if passed else (path, None)


def _carried(box: Array, old: System, new: System) -> Array:
    """The same state, where the lines may be longer."""
    wider = np.zeros((2, len(new.components), 1), np.int64)
    for mine, theirs in zip([range(old.scalars), *old.lines], [range(new.scalars), *new.lines], strict=True):
        wider[:, theirs[: len(mine)]] = box[:, mine]
    return wider


def _started(model: Model, initial: Any) -> Network:
    """The network with these customers at the start, in place of its own."""
    network = model._network
    if initial is None:
        return network
    if isinstance(initial := plain(initial, "initial"), list):
        if len(initial) != len(model.queues):
            raise GpupsiError(
                f"initial: give {len(model.queues)} counts, one for each queue, or a mapping by name."
            )
        initial = dict(zip(model.queues, initial, strict=True))
    starts = [[0] * len(queue.starts) for queue in network.queues]
    for name, field in Field(initial, "initial", model._scope).named().items():
        whole, _, own = name.rpartition(".") if model.classes and name not in model.queues else (name, "", "")
        index = field.queue(whole or name)
        by_class = {own: field} if whole and own else {}
        if isinstance(field.value, dict):
            by_class = field.named()
        kinds = {item.kind(kind): item for kind, item in by_class.items()}
        visitors = list(dict(network.queues[index].laws)) or [0]
        if (not kinds and len(visitors) > 1 and field.value) or kinds.keys() - visitors:
            field.fail(
                f"give its customers by class, for any of {', '.join(model.classes[k] for k in visitors)}."
            )
        for kind, item in (kinds or {visitors[0]: field}).items():
            starts[index][kind] = item.integer(
                0, min(network.capacities[index] - sum(starts[index]), _limits.CAPACITY)
            )
    queues = tuple(
        replace(queue, starts=tuple(own)) for queue, own in zip(network.queues, starts, strict=True)
    )
    network = replace(network, queues=queues, has_start=True)
    check_regions(network)
    return network
