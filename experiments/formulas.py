"""Exact answers from queueing theory, to check against."""

import itertools
from collections.abc import Sequence

import numpy as np

from gpupsi._types import Array


def mean_value_analysis(
    demands: Sequence[Sequence[float]], delays: Sequence[bool], population: Sequence[int]
) -> Array:
    """The mean customers, as an array [class, station] (Reiser and Lavenberg 1980)."""
    demand, waits = np.array(demands, float), ~np.array(delays)
    means: dict[tuple[int, ...], Array] = {}
    for point in itertools.product(*(range(most + 1) for most in population)):
        means[point] = np.zeros_like(demand)
        for kind in np.flatnonzero(point):
            before = means[tuple(n - (k == kind) for k, n in enumerate(point))]
            stays = demand[kind] * (1 + waits * before.sum(axis=0))
            means[point][kind] = point[kind] * stays / stays.sum()
    return means[tuple(population)]


def many_servers(offered: float, servers: float, most: int) -> Array:
    """The distribution of an M/M/c queue's count, up to `most`."""
    logs = np.cumsum([0, *np.log(offered / np.minimum(np.arange(1, most + 1), servers))])
    weights: Array = np.exp(logs - logs.max())
    return weights / weights.sum()


def pollaczek_khinchine(load: float, scv: float) -> float:
    return load + load**2 * (1 + scv) / (2 * (1 - load))
