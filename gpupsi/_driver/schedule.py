"""The sequence of horizons, by dynamic programming on the law of the coupling time.

Any sequence gives the same samples, so the cheapest is taken.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

_ROUND_EVENTS = 100_000  # what Python's share of a round costs


@dataclass(frozen=True)
class Plan:
    """What a pilot learned: the share of samples still unsettled at each of some horizons."""

    horizons: tuple[int, ...]
    survival: tuple[float, ...]
    splits_first: bool = False  # the envelopes are not worth running alone
    lag: int = 0  # in a first round, the lower bounds run for only this many events; 0 for all

    @property
    def mean(self) -> float:
        return float(np.diff([0, *self.horizons]) @ np.array([1, *self.survival[:-1]]))

    @property
    def fails(self) -> bool:
        return self.survival[-1] > 0.5


def grid() -> Iterator[int]:
    """Horizons about a tenth apart, in whole Philox blocks."""
    horizon = 8
    while True:
        yield horizon
        horizon += max(8, horizon // 80 * 8)


def doubling(first: int, limit: int) -> Iterator[int]:
    while first < limit:
        yield first
        first *= 2
    yield limit


def schedule(plan: Plan, size: int, granule: int, overhead: int, limit: int) -> list[int]:
    """The horizons for a batch: fitted to the plan, then doubling up to the limit."""
    fitted = [
        horizon for horizon in _fit(plan, 1 << (size - 1).bit_length(), granule, overhead) if horizon < limit
    ]
    return [limit] if plan.fails or not fitted else [*fitted, *doubling(2 * fitted[-1], limit)]


@lru_cache(maxsize=256)
def _fit(plan: Plan, size: int, granule: int, overhead: int) -> tuple[int, ...]:
    """Dynamic programming: the best next horizon after each failed one, from the last backwards."""
    horizons, survival = [0, *plan.horizons], [1.0, *plan.survival]
    # The pilot saw little of the tail; go on at the rate that it fell from its median.
    half = max(k for k, share in enumerate(survival[:-1]) if share >= 0.5)
    decay = max(math.log(survival[half] / survival[-1]), 0.5) / (horizons[-1] - horizons[half])
    while survival[-1] * size > 1e-3:
        step = max(8, horizons[-1] // 80 * 8)
        horizons.append(horizons[-1] + step)
        survival.append(survival[-1] * math.exp(-decay * step))
    lengths, cost = np.array(horizons, float) + overhead, np.zeros(len(horizons))
    best = [0] * len(horizons)
    for k in reversed(range(len(horizons) - 1)):
        left = size * survival[k]
        lanes = max(left + granule / 2, granule)
        options = min(left, 1) * (lanes * lengths[k + 1 :] + _ROUND_EVENTS) + cost[k + 1 :]
        best[k], cost[k] = k + 1 + int(options.argmin()), options.min()
    path = [best[0]]
    while best[path[-1]]:
        path.append(best[path[-1]])
    return tuple(horizons[k] for k in path)
