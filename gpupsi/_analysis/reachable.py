"""The reachable state space and its transitions, by breadth-first search from the start."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupsi._budget import Budget
from gpupsi._events.formulas import chance
from gpupsi._events.system import ENTRY, TAGGED, Event, System
from gpupsi._events.transition import firing, following_each, holds
from gpupsi._expressions import intervals
from gpupsi._expressions.code import Code
from gpupsi._expressions.conditions import Formula, tests
from gpupsi._model.chain import closed_classes
from gpupsi._stop import Stop
from gpupsi._types import Array

_MOST_CELLS = 2**29  # components times states, as 32-bit counts: 2 GB
_SETTLING = 6  # with immediate events, each move also looks for those that it enables
_LEVEL_STATES = 64  # a level of the search takes as long as this many states more, however few it has


class StateSpace(NamedTuple):
    states: Array  # [component, state]
    moves: Array  # [source, target or event; move]
    chances: Array  # that the coin lets each move happen
    edge: Array  # the states with a move beyond the bounds, which is left out
    is_whole: bool

    def rates(self, system: System) -> Any:
        from scipy import sparse

        rates = np.array([event.rate for event in system.events])[self.moves[2]] * self.chances
        return sparse.csr_array((rates, tuple(self.moves[:2])), shape=(self.states.shape[1],) * 2)

    def closed_classes(self, system: System) -> tuple[int, list[Array]]:
        return closed_classes(self.rates(system))


def start_law(system: System) -> tuple[Array, Array]:
    """The states at time 0, which differ in the first phases of busy servers, and their probabilities."""
    states, chances = np.array(system.initial, np.int32)[:, None], np.ones(1)
    for queue, component, phases in system.servers:
        law = system.network.queues[queue].service
        if law and system.initial[queue]:
            firsts = {value: law.initial[phase] for value, phase in enumerate(phases) if law.initial[phase]}
            states = np.repeat(states, len(firsts), axis=1)
            states[component] = np.tile(list(firsts), len(chances))
            chances = np.outer(chances, list(firsts.values())).ravel()
    return states, chances


def explore(
    system: System,
    most: int,
    bounds: Sequence[int] | None = None,
    start: Array | None = None,
    budget: Budget | None = None,
    is_final: Code = (),
) -> StateSpace:
    """Breadth first, until there are over `most` states. No queue goes beyond its bound, and nothing
    goes on from a state that `is_final`. Only then can a customer be tagged."""
    queues, most = len(system.network.queues), min(most, _MOST_CELLS // len(system.components))
    limits = np.array(system.extent.tops if bounds is None else bounds)
    slots = [alarm.slot for alarm in system.alarms if alarm.slot is not None]
    for alarm in (alarm for alarm in system.alarms if alarm.slot is None):
        limits[alarm.queue] = min(limits[alarm.queue], alarm.level)
    sizes = [int(limit) + 1 for limit in np.minimum(limits, system.tops[:queues])]
    sizes += [top + 1 for top, _ in system.components[queues:]]
    start = np.array(system.initial, np.int32)[:, None] if start is None else start
    # A whole grid in one step is far quicker than a level at a time, where most of it will be reached.
    is_grid = not (system.reactions or system.network.tagging) and math.prod(sizes) <= (
        min(most, 2**14) if system.laws or len(sizes) > 3 else most
    )
    is_grid = (
        is_grid
        and not is_final
        and (budget is None or _level_costs(system)[1] * math.prod(sizes) < budget.left / 4)
    )
    frontier = np.indices(sizes, np.int32).reshape(len(sizes), -1) if is_grid else start
    numbering, found = _Numbering(sizes), [frontier]
    numbering.number(frontier)
    moves, chances, edge, done = [np.zeros((3, 0), np.int32)], [np.zeros(0)], [np.zeros(0, int)], 0
    budget, stop, (fixed, each) = budget or Budget(), Stop.current(), _level_costs(system)
    for level in itertools.count():
        if not frontier.shape[1] or numbering.size > most or level * _LEVEL_STATES > 4 * most:
            break
        fresh, stop.states = [start[:, :0]], numbering.size
        budget.spend(fixed + each * frontier.shape[1])
        goes_on = intervals.values(is_final, frontier) == 0 if is_final else True
        able = [
            number
            for number, event in enumerate(system.events)
            if event.role != ENTRY
            and (event.role != TAGGED or is_final)
            and (not system.reactions or (holds(event.guard(), frontier) & goes_on).any())
        ]
        for number, after in zip(able, following_each(system, able, frontier), strict=True):
            stop.check()
            odds = firing(event := system.events[number], frontier)
            acts, inside = (
                (after != frontier).any(axis=0) & (odds * event.rate > 0) & goes_on,
                (after[:queues] <= limits[:, None]).all(axis=0) & ~after[slots].any(axis=0),
            )
            edge.append(done + np.flatnonzero(acts & ~inside))
            if len(sources := np.flatnonzero(acts & inside)):
                targets, new = numbering.number(after[:, sources])
                fresh.append(after[:, sources[new]])
                moves.append(np.array([done + sources, targets, np.full(len(sources), number)], np.int32))
                chances.append(odds[sources])
        done, frontier = done + frontier.shape[1], np.concatenate(fresh, axis=1)
        found.append(frontier)
    whole = np.concatenate(found, axis=1), np.concatenate(moves, axis=1), np.concatenate(chances)
    space = StateSpace(*whole, np.unique(np.concatenate(edge)), not frontier.shape[1])
    return _reached(space, system, np.ravel_multi_index(tuple(start), sizes)) if is_grid else space


def _level_costs(system: System) -> tuple[float, float]:
    """Of a level of the search, and of each state in it."""
    sizes = [_size(event) for event in system.events]
    sizes += [_size(system.reactions[k]) for woken in system.followers for k in woken]
    copied = len(system.events) * len(system.components)
    fixed, each = (
        3e4 * len(system.events) + 4e3 * sum(sizes),
        60 * len(system.events) + 3 * (copied + sum(sizes)),
    )
    return (fixed, each) if system.level is None else (_SETTLING * fixed, _SETTLING * each)


def _size(event: Event) -> int:
    """About the calls of NumPy that it takes."""
    found = [test for condition in event.conditions() for test in tests(condition)]
    steps = sum(4 * len(test.code) if isinstance(test, Formula) and not test.thins else 1 for test in found)
    coin = event.coin()
    return steps + 4 * len(event.updates) + (4 * len(chance(coin)) if coin else 0)


def _reached(space: StateSpace, system: System, starts: Array) -> StateSpace:
    return restricted(space, reached_from(space.rates(system), starts))


def reached_from(rates: Any, starts: Array) -> Array:
    """The states that some of these lead to, in order. One search, from an extra state that leads to them."""
    from scipy import sparse
    from scipy.sparse import csgraph

    rates, size = rates.tocsr(), rates.shape[0]
    targets = np.append(rates.indices, starts).astype(rates.indices.dtype)
    ends = np.append(rates.indptr, len(targets)).astype(rates.indptr.dtype)
    links = sparse.csr_array((np.ones(len(targets)), targets, ends), shape=(size + 1, size + 1))
    return np.sort(csgraph.breadth_first_order(links, size, return_predecessors=False)[1:]).astype(int)


def restricted(space: StateSpace, kept: Array) -> StateSpace:
    """To states that no move leaves."""
    number = np.full(space.states.shape[1], -1, np.int32)
    number[kept] = range(len(kept))
    inside, edge = number[space.moves[0]] >= 0, number[space.edge]
    moves = np.vstack([number[space.moves[:2, inside]], space.moves[2, inside]])
    return StateSpace(space.states[:, kept], moves, space.chances[inside], edge[edge >= 0], space.is_whole)


def without_dead_ends(space: StateSpace, system: System, starts: int) -> StateSpace | None:
    """What must follow, such as a fork's tasks, may not fit within the bounds, so that the chain would stay
    at the edge. The move that led there is then left out too. None if that leaves out one of the first
    states, which are starts."""
    if system.level is None or not len(space.edge):
        return space
    back, size = space.rates(system).T.tocsr(), space.states.shape[1]
    is_sound = (space.states[system.level] == 0) | (np.bincount(space.moves[0], minlength=size) == 0)
    is_sound[space.edge] = False
    is_dead = np.zeros(size, bool)
    is_dead[reached_from(back, space.edge)] = True
    is_dead[reached_from(back, np.flatnonzero(is_sound))] = False
    if is_dead[:starts].any():
        return None
    is_cut = is_dead[space.moves[1]]
    edge = np.union1d(space.edge, space.moves[0, is_cut])
    pruned = space._replace(moves=space.moves[:, ~is_cut], chances=space.chances[~is_cut], edge=edge)
    return restricted(pruned, np.flatnonzero(~is_dead))


class _Numbering:
    """Numbers states in the order of their first appearance."""

    def __init__(self, sizes: list[int]) -> None:
        self._sizes, self._numbers = sizes, dict[Any, int]()
        self._is_small = math.prod(sizes) < 2**62 and len(sizes) < 64
        self._dtype = np.min_scalar_type(max(sizes))

    @property
    def size(self) -> int:
        return len(self._numbers)

    def number(self, states: Array) -> tuple[Array, Array]:
        """Each one's number, and the columns of those that are new."""
        if self._is_small:
            keys = np.ravel_multi_index(tuple(states), self._sizes).tolist()
        else:
            rows = np.ascontiguousarray(states.T, self._dtype)
            keys = rows.view(f"S{rows.shape[1] * rows.itemsize}").ravel().tolist()
        before, known = self.size, self._numbers
        numbers = np.array([known.setdefault(key, len(known)) for key in keys], np.int64)
        distinct, firsts = np.unique(numbers, return_index=True)
        return numbers, firsts[distinct >= before]
