"""All that is known about a network. Each fact is found once, when it is first asked for."""

from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any, TypeVar

from gpupsi._analysis import compatibility, extents, structure, tails, traffic
from gpupsi._analysis.conservation import find_conserved
from gpupsi._analysis.faults import Faults, closed_population, find_faults
from gpupsi._analysis.product_form import ProductForm, product_form
from gpupsi._events.extent import Extent
from gpupsi._events.invariants import Conserved
from gpupsi._events.lowering import lower
from gpupsi._events.system import System
from gpupsi._model.network import UNLIMITED, Network

Found = TypeVar("Found")
_FIRST_CUT = 64  # for a rate that grows with a count, until a run shows that it needs more


class Facts:
    def __init__(self, network: Network) -> None:
        self.network = network
        self._measured: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A cluster's worker finds again the few facts that it needs."""
        return facts_of, (self.network,)

    @cached_property
    def conserved(self) -> Conserved:
        return find_conserved(self.network)

    @cached_property
    def is_elementary(self) -> bool:
        return compatibility.is_elementary(self.network, self.conserved)

    @property
    def goes_by_start(self) -> bool:
        return self.static_extent.goes_by_start

    @cached_property
    def static_extent(self) -> Extent:
        return extents.static_extent(self.network, self.conserved, self.is_elementary)

    @cached_property
    def extent(self) -> Extent:
        """With every bound and cut that can be proved. Raises ModelError if a formula can go wrong."""
        return extents.checked_extent(self.network, tails.proved_extent(self.network, self.static_extent))

    def open_extent(self) -> Extent:
        """What is proved, and a guess for the rest: enough for a run that watches its alarms."""
        unproved = [queue for queue in self.extent.unlimited if self.extent.cuts[queue] == UNLIMITED]
        return self.extent.with_cuts(dict.fromkeys(unproved, _FIRST_CUT))

    def uncut_system(self, phase_sets: bool = True) -> System:
        """An unlimited queue has no cut in it, and it then only serves to be looked at."""
        return lower(self.network, self.static_extent, phase_sets)

    @cached_property
    def overloaded(self) -> tuple[int, float] | None:
        return traffic.overloaded(self.network)

    @cached_property
    def product_form(self) -> ProductForm | None:
        network = self.network
        if network.needs_jumps or any(
            q.discipline in ("lcfs", "lcfs-preemptive", "dps", "gps") for q in network.queues
        ):
            return None
        return product_form(network)

    @cached_property
    def deadlocked(self) -> list[int]:
        return structure.deadlocked(self.network, self.conserved)

    @cached_property
    def drains(self) -> bool:
        return structure.drains(self.network, self.conserved)

    @cached_property
    def forgotten_start(self) -> str | None:
        """What to say of a closed population that was given no customers."""
        return closed_population(self.network, self.goes_by_start)

    @cached_property
    def faults(self) -> Faults:
        return find_faults(self.network, self.static_extent, self.open_extent)

    def once(self, key: Hashable, measure: Callable[[], Found]) -> Found:
        """Keeps what a pilot run finds. Its stream is fixed, so that too is a fact about the network."""
        if key not in self._measured:
            self._measured[key] = measure()
        found: Found = self._measured[key]
        return found


@lru_cache(maxsize=32)
def facts_of(network: Network) -> Facts:
    return Facts(network)
