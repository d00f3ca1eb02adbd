"""The state space to solve over: the whole box, or the reachable states with unlimited queues cut off."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gpupsi import _limits
from gpupsi._analysis import structure
from gpupsi._analysis.facts import Facts
from gpupsi._analysis.generator import all_states, rates_between
from gpupsi._analysis.reachable import explore, start_law
from gpupsi._errors import GpupsiError
from gpupsi._events.invariants import parts_of
from gpupsi._events.spec import SystemSpec
from gpupsi._events.system import System
from gpupsi._methods.forward.cuts import measured_extent
from gpupsi._types import Array

_MOST_GROWTH = 24  # times that the cuts grow by half: from the first guess to far beyond the smallest float
_MOST_LINED = 2**18  # states, where customers are kept in order: the search takes a minute by then
_TOO_MANY = "the solver takes up to {:,} states, and this model has more. Use estimate."


class Space(NamedTuple):
    system: System
    states: Array  # [component, state]
    rates: Any
    edge: Array  # the states at a cut


def whole_box(facts: Facts, most: int) -> Space:
    system = facts.uncut_system(phase_sets=False)
    if system.size > most:
        raise GpupsiError(_TOO_MANY.format(most))
    states = all_states(system)
    return Space(system, states, rates_between(system, states), np.zeros(0, int))


def from_start(facts: Facts, most: int) -> Iterator[Space]:
    """With the unlimited queues cut off ever further out, while the states are few enough."""
    network, extent = facts.network, measured_extent(facts)
    # A proved cut is for 2^-64, and a measured one has its margin on top.
    cuts = {q: extent.cuts[q] * (0.35 if q in extent.measured else 0.7) for q in extent.unlimited}
    for growth in range(_MOST_GROWTH):
        bounds = list(extent.tops)
        for queue, cut in cuts.items():
            bounds[queue] = max(int(cut * 1.5**growth) + 2, network.queues[queue].start)
        own = dict(
            enumerate(
                min(bound + 1, _limits.LINE) if q.laws else bound + 1
                for q, bound in zip(network.queues, bounds, strict=True)
            )
        )
        system = SystemSpec(
            network, extent.with_cuts(own).with_rooms(own), phase_sets=False, plain=True
        ).system
        most = min(most, _MOST_LINED) if system.lines else most
        if (
            _fewest_states(facts, bounds) > most
            or not (space := explore(system, most, bounds, start_law(system)[0])).is_whole
        ):
            if growth:
                return
            raise GpupsiError(_TOO_MANY.format(most))
        yield Space(system, space.states, space.rates(system), space.edge)


def _fewest_states(facts: Facts, bounds: list[int]) -> float:
    """A guess from below where only routes move customers, which spares a long search that must fail."""
    network = facts.network
    if (
        network.events
        or network.joins
        or network.regions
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
    return math.prod(bounds[q] + 1 for q in unbound) * max(closed, default=1)
