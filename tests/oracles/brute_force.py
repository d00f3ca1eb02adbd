"""Envelopes and samples the slow way: from every state."""

import itertools

import numpy as np

from gpupsi._analysis.generator import all_states
from gpupsi._backends import watch
from gpupsi._backends.numpy.interpreter import Interpreter
from gpupsi._events import stream as streams
from gpupsi._events.transition import changes, firing, following
from gpupsi._expressions.conditions import Picks


def images(system):
    """An array [event, component, state]."""
    states = all_states(system)
    after = np.repeat(states[None], len(system.events), axis=0)
    for number, event in enumerate(system.events):
        for component, new in changes(system, event, states).items():
            after[number, component] = new
    return after


def every_box(system):
    sides = [
        [(0, mask) for mask in range(1, 2 ** (top + 1))]
        if is_set
        else list(itertools.combinations_with_replacement(range(top + 1), 2))
        for top, is_set in system.components
    ]
    return np.array(list(itertools.product(*sides))).transpose(2, 1, 0).copy()


def hulls(system, boxes):
    """For each event, the least box around the image of each box."""
    states, inside = all_states(system), np.ones((boxes.shape[2], system.size), bool)
    for c, (_, is_set) in enumerate(system.components):
        low, high = boxes[:, c, :, None]
        inside &= (high >> states[c] & 1).astype(bool) if is_set else (low <= states[c]) & (states[c] <= high)
    box, state = np.nonzero(inside)
    starts = np.flatnonzero(np.diff(box, prepend=-1))
    for image in images(system):
        points = system.boxes_of(image)[:, :, state]
        hull = np.stack(
            [np.minimum.reduceat(points[0], starts, 1), np.maximum.reduceat(points[1], starts, 1)]
        )
        hull[1, system.intervals :] = np.bitwise_or.reduceat(points[1, system.intervals :], starts, 1)
        yield hull


def derived(system, boxes):
    interpreter = Interpreter(system)
    for event in range(len(system.events)):
        after = boxes.copy()
        interpreter.step(after, np.full(boxes.shape[2], event))
        yield after


def couple_all_states(system, seed, index):
    """Propp and Wilson's algorithm, a step further back at a time: the counts and phases, and the time."""
    sizes, states = [top + 1 for top, _ in system.components], all_states(system)
    maps = [np.ravel_multi_index(image, sizes) for image in images(system)]
    cuts, at_zero = streams.thresholds([event.rate for event in system.events]), np.arange(system.size)
    for back in itertools.count(0, 512):
        events = streams.events(cuts, streams.Stream(seed, index), np.zeros(1, int), -back - 512, -back)[
            ::-1, 0
        ]
        for time, event in enumerate(events, back + 1):
            at_zero = at_zero[maps[event]]
            if at_zero.min() == at_zero.max():
                state = states[:, at_zero[0]]
                phases = [
                    server.phases[state[server.component]] if state[server.queue] else -1
                    for server in system.servers
                ]
                return [*state[: len(system.network.queues)], *phases], time


def image(system, event, states, coin):
    """A pick that is negated fires at the coin's upper end."""
    test, chance = system.events[event].coin(), firing(system.events[event], states)
    fires = coin >= 1 - chance if isinstance(test, Picks) and not test.holds else coin < chance
    return np.where(fires, following(system, event, states), states)


def stepped(system, event, boxes, coin):
    after = boxes.copy()
    Interpreter(system).step(
        after, np.full(boxes.shape[2], event), np.full(boxes.shape[2], int(coin * 2**48))
    )
    watch.tighten(system, after)
    return after
