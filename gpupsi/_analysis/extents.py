"""The most that each queue can hold: from capacities and invariants, and from a search of the states."""

import math
from dataclasses import replace

import numpy as np

from gpupsi._analysis.reachable import explore
from gpupsi._errors import ModelError
from gpupsi._events.extent import Extent
from gpupsi._events.invariants import Conserved, parts_of
from gpupsi._events.spec import SystemSpec
from gpupsi._events.system import System
from gpupsi._expressions import intervals
from gpupsi._model.network import UNLIMITED, Network

_MOST_SEARCHED = 2**16  # states, in the search for one in which a formula goes wrong
_FEW_TASKS = 64  # a looser bound would make lines longer than a cut does
_FEW = 2**12  # states; a search that ends within them proves that every queue is bounded


def static_extent(network: Network, conserved: Conserved, is_elementary: bool) -> Extent:
    """From capacities, regions and populations alone."""
    tops = list(network.capacities)
    if not is_elementary:
        tops = [min(top, conserved.most([queue])) for queue, top in enumerate(tops)]
        most = _most_tasks(network)
        tops = [min(top, most) for top in tops]
        for region in network.regions:
            for queue in region.queues:
                if region.kind is None or {region.kind} == dict(network.queues[queue].laws).keys():
                    tops[queue] = min(tops[queue], region.capacity)
    return Extent(tuple(tops), tuple(tops), (0,) * len(tops), conserved, is_elementary)


def _most_tasks(network: Network) -> int:
    """In a small closed network whose jobs multiply only at forks, and wait there for every task."""
    deliveries = [route.delivery for route in network.routes]
    if not network.forks or network.arrivals or network.events or network.joins or network.timetable:
        return UNLIMITED
    if any(f.quorum < f.tasks for f in network.forks) or any(
        d.batch > 1 or d.choose == "all" for d in deliveries
    ):
        return UNLIMITED
    jobs = sum(network.starts[place] for q in range(len(network.queues)) for place in parts_of(network, q))
    most = jobs * math.prod(fork.tasks for fork in network.forks)
    return most if most <= _FEW_TASKS else UNLIMITED


def checked_extent(network: Network, extent: Extent) -> Extent:
    """Narrowed by a short search from the start. Raises ModelError if a formula can go wrong."""
    if extent.is_elementary:
        return extent
    unknown = [queue for queue in extent.unlimited if extent.cuts[queue] == UNLIMITED]
    is_gated = (
        any(network.rate_formulas()) or network.events or any(len(each.when) > 1 for each in network.arrivals)
    )
    if not (is_gated or network.joins) or (network.forks and not is_gated):
        return extent
    wide = extent.with_cuts(dict.fromkeys(unknown, _FEW))
    system = SystemSpec(
        network,
        wide if any(q.laws for q in network.queues) else wide.with_rooms(dict.fromkeys(unknown, _FEW)),
        plain=True,
    ).system
    _check_formulas(system)
    if unknown and (space := explore(system, _FEW)).is_whole and not len(space.edge):
        tops = dict(enumerate(space.states[: len(extent.tops)].max(axis=1).tolist()))
        return replace(extent, tops=tuple(tops.values())).with_cuts(tops)
    return extent


def _check_formulas(system: System) -> None:
    if not system.suspects:
        return
    space, names = explore(system, _MOST_SEARCHED), system.network.names
    for problem, where, example in system.suspects:
        wrong = np.flatnonzero(intervals.values(where, space.states) != 0)
        if len(wrong):
            example = {component: int(space.states[component, wrong[0]]) for component in example}
        if len(wrong) or len(space.edge) or not space.is_whole:
            state = ", ".join(f"{names[c]} = {value}" for c, value in example.items() if c < len(names))
            raise ModelError(
                f"{problem} at ({state}), which {'can' if len(wrong) else 'may perhaps'} be reached. "
                "Guard it with 'when', max or if."
            )
