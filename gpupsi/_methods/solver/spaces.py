"""The state space to solve over: the whole box, or the reachable states with unlimited queues cut off."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupsi import _limits
from gpupsi._analysis import structure, traffic
from gpupsi._analysis.facts import Facts
from gpupsi._analysis.generator import all_states, rates_between
from gpupsi._analysis.reachable import StateSpace, explore, start_law, without_dead_ends
from gpupsi._budget import Budget
from gpupsi._errors import TooLarge
from gpupsi._events.invariants import parts_of
from gpupsi._events.phases import with_one_start
from gpupsi._events.spec import SystemSpec
from gpupsi._events.system import System
from gpupsi._events.variants import keeps_order
from gpupsi._expressions.code import Code
from gpupsi._methods.forward.cuts import refuse_overload
from gpupsi._model.network import ALWAYS, UNLIMITED, Network, PhaseType
from gpupsi._types import Array

_MOST_GROWTH = 24  # times that the cuts grow by half: from the first guess to far beyond the smallest float
_STATE_COST = 8000  # at least, to solve for one
_MOST_LINED = 2**18  # states, where customers are kept in order: the search takes a minute by then
_FIRST_CUT = 24  # where none is proved


def _too_many(most: int, size: float | None) -> TooLarge:
    has = f"some {size:.0e} or more" if size else "more"
    return TooLarge(f"the solver takes up to {most:,} states, and this model has {has}. Use estimate.")


# Other starts than the model's: what gives them and their probabilities, and the most in each component.
Starts = tuple[Callable[[System], tuple[Array, Array]], Array]


class Space(NamedTuple):
    system: System
    states: Array  # [component, state]
    rates: Any
    edge: Array  # the states at a cut
    bounds: Sequence[int] = ()  # of the queues
    moves: StateSpace | None = None
    start: Array | None = None  # the law at time 0, if it is not the model's


def start_of(space: Space) -> Array:
    return _placed(space.states, *start_law(space.system)) if space.start is None else space.start


def _placed(states: Array, some: Array, chances: Array) -> Array:
    """The law on all the states that some of them have."""
    if len(chances) == 1:
        return np.asarray(1.0 * (states == some).all(axis=0))
    numbers = np.unique(np.concatenate([states, some], axis=1), axis=1, return_inverse=True)[1].ravel()
    return np.bincount(numbers[states.shape[1] :], chances, numbers.max() + 1)[numbers[: states.shape[1]]]


def whole_box(facts: Facts, most: int, budget: Budget) -> Space:
    system = facts.uncut_system(phase_sets=False)
    if system.size > most:
        raise _too_many(most, min(system.size, 10**300))
    budget.spend(system.size * (_STATE_COST + 40 * len(system.events)))
    states = all_states(system)
    return Space(system, states, rates_between(system, states), np.zeros(0, int))


def from_start(
    facts: Facts,
    most: int,
    budget: Budget,
    is_steady: bool = True,
    only: Iterable[int] = (),
    is_final: Code = (),
    starts: Starts | None = None,
) -> Iterator[Space]:
    """With the unlimited queues cut off ever further out, while the states are few enough. With
    `only`, what cannot affect those components stands still. Nothing goes on from a state that `is_final`."""
    network, extent = facts.network, facts.extent
    if is_steady:
        refuse_overload(facts)
    # A proved cut is for 2^-64, which is further than most measures need.
    cuts = {
        q: 0.7 * extent.cuts[q] if extent.cuts[q] < UNLIMITED and is_steady else _first_cut(facts, q)
        for q in extent.unlimited
    }
    only = tuple(sorted(only))
    for growth in range(_MOST_GROWTH):
        bounds = list(extent.tops)
        for queue, cut in cuts.items():
            first = max(network.queues[queue].start, starts[1][queue] if starts else 0)
            bounds[queue] = max(int(cut * 1.5**growth) + 2, int(first * 1.25**growth))
        if (fewest := 0 if only or is_final else _fewest_states(facts, bounds)) > most:
            if growth:
                return
            raise _too_many(most, fewest)
        Budget(budget.left).spend(fewest * _orders(facts, bounds) * _STATE_COST)
        own = dict(
            enumerate(
                min(bound + 1, _limits.LINE) if q.laws else bound + 1
                for q, bound in zip(network.queues, bounds, strict=True)
            )
        )
        own |= {f.queue: min(own[f.queue], 8 << growth) for f in network.forks if not keeps_order(network, f)}
        system = SystemSpec(
            network,
            extent.with_cuts(own).with_rooms(own),
            phase_sets=False,
            plain=True,
            jumps=network.needs_jumps or not is_steady,
            only=only,
        ).system
        most = min(most, _MOST_LINED) if system.lines else most
        begun, law = (starts[0] if starts else start_law)(system)
        explored = explore(system, most, bounds, begun.astype(np.int32), budget, is_final)
        if not explored.is_whole:
            if growth:
                return
            raise _too_many(most, None)
        if not (space := without_dead_ends(explored, system, len(law))):
            continue
        budget.spend(space.states.shape[1] * _STATE_COST if is_steady else 0)
        yield Space(
            system,
            space.states,
            space.rates(system),
            space.edge,
            bounds,
            space,
            _placed(space.states, begun, law) if starts else None,
        )


def _fewest_states(facts: Facts, bounds: list[int]) -> float:
    """A guess from below where only routes move customers, which spares a long search that must fail."""
    network = facts.network
    if (
        network.events
        or network.joins
        or network.regions
        or network.forks
        or any(len(each.when) > 1 for each in network.arrivals)
    ):
        return 0
    laws = facts.conserved
    reached = set(range(len(bounds))) - structure.unreachable(network)
    unbound = [q for q in reached if not any(place in laws.by_place for place in parts_of(network, q))]
    roomy = [[place for place, _ in law.weights if network.rooms[place] >= law.total] for law in laws.laws]
    closed = (
        math.comb(law.total + len(own) - 1, len(own) - 1)
        for law, own in zip(laws.laws, roomy, strict=True)
        if own
    )
    sizes = (_fewest_at(network, q, bounds[q]) for q in unbound)
    return float(min(math.prod(sizes) * max(closed, default=1), 10**300))


def _fewest_at(network: Network, index: int, bound: int) -> int:
    """Those who are served together may be in any phases."""
    queue = network.queues[index]
    served = bound if queue.is_shared else min(queue.servers, bound)
    phases = max(
        (len(with_one_start(law).initial) for _, law in queue.laws if isinstance(law, PhaseType)), default=1
    )
    return math.comb(served + phases, phases) + bound - served


def _orders(facts: Facts, bounds: list[int]) -> float:
    """How many times over the order of waiting customers multiplies the states. Only a guess, for a
    budget."""
    network, doublings = facts.network, 0.0
    for index, queue in enumerate(network.queues):
        kinds = [kind for kind, _ in queue.laws if network.place(index, kind) not in facts.conserved.by_place]
        if len(kinds) > 1 and not queue.is_shared and (waiting := bounds[index] - queue.servers) > 0:
            levels = {network.priorities[kind] for kind in kinds} if queue.discipline != "fcfs" else {0}
            doublings += (
                waiting
                if len(levels) < len(kinds)
                else math.log2(math.comb(waiting + len(kinds), len(kinds)) / (waiting + 1))
            )
    return 2.0 ** min(doublings, 100)


def _first_cut(facts: Facts, index: int) -> float:
    """Where the tail would end if it fell as fast as the load says."""
    network, queue = facts.network, facts.network.queues[index]
    is_plain = not (queue.abandon or network.events or any(network.rate_formulas()))
    is_plain &= all(each.when == ALWAYS for each in network.arrivals)
    load = traffic.offered_loads(network).get(index, 0) if is_plain else 0
    tail = min(max(_FIRST_CUT / -math.log(load), _FIRST_CUT), 50 * _FIRST_CUT) if 0 < load < 1 else _FIRST_CUT
    return tail + (queue.servers if queue.servers < UNLIMITED else 0)
