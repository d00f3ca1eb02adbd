"""The limits on the horizon and on splitting, and their defaults."""

import math
from dataclasses import dataclass

from gpupsi._driver.splitting import listing_of
from gpupsi._events.system import System
from gpupsi._model.network import UNLIMITED

_SPLIT_CELLS = 2**27  # components of all the trajectories of one sample: at most 512 MB


@dataclass(frozen=True)
class Settings:
    split_states: int | None = None  # the most states to follow; 0 for never
    max_horizon: int | None = None
    accept_unfinished: bool = False

    def horizon_limit(self, system: System) -> int:
        """By default, far beyond the mean coupling time that Vincent (2008) allows a feed-forward network."""
        if self.max_horizon is not None:
            return self.max_horizon
        phases = {server.queue: len(server.phases) for server in system.servers}
        bound = sum(term * phases.get(queue, 1) ** 2 for queue, term in bound_terms(system).items())
        slowest = system.total_rate / min(event.rate for event in system.events if event.rate)
        return 2 ** math.ceil(math.log2(max(2**24, min(16 * bound, 2**36), min(32 * slowest, 2**30))))

    def split_limit(self, system: System, horizon: int) -> int:
        """By default it grows with the horizon: the longer a sample has taken, the more it may cost."""
        if self.split_states is not None:
            return min(self.split_states, system.size)
        if listed := listing_of(system):
            return int(listed.states.shape[1])
        return min(max(horizon, 256), 2**20, _SPLIT_CELLS // len(system.components), system.size)


def bound_terms(system: System) -> dict[int, float]:
    """For each queue, (all rates / the rates that concern it) * (C^2 + C) / 2."""
    extent, rates, total = system.extent, dict[int, float](), system.total_rate
    capacities = [cut if top == UNLIMITED else top for top, cut in zip(extent.tops, extent.cuts, strict=True)]
    for event in system.events:
        for component, _ in event.updates:
            if component < len(capacities) and event.rate:
                rates[component] = rates.get(component, 0.0) + event.rate
    return {
        queue: total / rate * capacities[queue] * (capacities[queue] + 1) / 2 for queue, rate in rates.items()
    }
