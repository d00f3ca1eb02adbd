"""A chain's law through time, by uniformisation (Jensen 1953). No term is negative, so tiny probabilities
keep their digits."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse, special

from gpupsi._analysis.faults import timeless
from gpupsi._budget import Budget
from gpupsi._stop import Stop
from gpupsi._types import Array

_STEP_COST, _ENTRY_COST = 8000, 1.5  # of a product with a vector, in the units of a budget
_DENSE_COST = 0.1  # of one multiplication in a product of matrices
_MOST_DENSE = 3000  # states
_DEVIATIONS = 12  # of the number of steps that are followed; what is left out is below 1e-30


def passing(rates: Any, is_timed: Array) -> Any:
    """The chance of each state in which time passes, as the first such from each state."""
    totals = rates.sum(axis=1)
    onward = sparse.diags_array(np.where(is_timed, 0, 1 / np.maximum(totals, 1e-300))) @ rates
    found = (onward + sparse.diags_array(is_timed.astype(float))).tocsr()
    for _ in range(64):
        found.eliminate_zeros()
        if found[:, ~is_timed].sum(axis=1).max(initial=0) < 1e-17:
            return found[:, is_timed]
        found = found @ found
    raise timeless()


def poisson(mean: float) -> tuple[int, Array]:
    """The first number of steps that counts, and the probabilities from there on."""
    reach = _DEVIATIONS * (math.sqrt(mean) + 4)
    first, mode = max(int(mean - reach), 0), int(mean)
    above = np.cumprod(mean / np.arange(mode + 1, int(mean + reach) + 1))
    below = np.cumprod(np.arange(mode, first, -1) / mean) if mode else np.zeros(0)
    weights = np.concatenate([below[::-1], [1], above])
    return first, weights / weights.sum()


class Evolution:
    """`leaks` are the rates at which states lead out of the chain."""

    def __init__(self, rates: Any, budget: Budget, leaks: Array | float = 0.0) -> None:
        leaving = rates.sum(axis=1) + leaks
        self.pace, self.budget, self.size = (
            1.02 * float(leaving.max(initial=0)) or 1.0,
            budget,
            rates.shape[0],
        )
        self.forward = ((rates + sparse.diags_array(self.pace - leaving)) / self.pace).T.tocsr()
        self.cost = _STEP_COST + _ENTRY_COST * (self.forward.nnz + 3 * self.size)
        self.is_closed = not np.any(leaks)

    def steps(self, law: Array) -> Iterator[Array]:
        """The law after 0, 1, 2 and more steps."""
        stop = Stop.current()
        while True:
            stop.check()
            yield law
            law = self.forward @ law

    def after(self, law: Array, time: float) -> tuple[Array, Array]:
        """The law then, and the time spent in each state until then."""
        mean = self.pace * time
        squarings = max(math.ceil(math.log2(mean)), 0) if mean else 0
        dense = _DENSE_COST * self.size**3 * (2 * squarings + 20) + 50 * _STEP_COST
        if self.is_closed and self.size <= _MOST_DENSE and dense < mean * self.cost:
            self.budget.spend(dense)
            return self._by_squaring(law, time / 2**squarings, squarings)
        self.budget.spend((mean + _DEVIATIONS * (math.sqrt(mean) + 4)) * self.cost)
        return self._by_steps(law, time)

    def _by_steps(self, law: Array, time: float) -> tuple[Array, Array]:
        (first, weights), end, spent = poisson(self.pace * time), 0 * law, 0 * law
        beyond = np.append(np.cumsum(weights[::-1])[::-1][1:], 0)
        for number, now in zip(range(first + len(weights)), self.steps(law), strict=False):
            if number >= first:
                end += weights[number - first] * now
            spent += now if number < first else beyond[number - first] * now
        return end, spent / self.pace

    def _by_squaring(self, law: Array, time: float, squarings: int) -> tuple[Array, Array]:
        """For a stiff chain. Columns are kept at a sum of 1, or the error of rounding would double each
        time."""
        moves, spent = self._by_steps(np.eye(self.size), time)
        for _ in range(squarings):
            Stop.current().check()
            moves /= moves.sum(axis=0)
            moves, spent = moves @ moves, spent + moves @ spent
        return moves @ law, spent @ law


def erlang_tails(weights: Array, pace: float, times: Array) -> Array:
    """P(T > t), where T is k steps long with the probability weights[k]."""
    left = np.append(np.cumsum(weights[::-1])[::-1][1:], 0)
    return poisson_means(left, pace * times)


def poisson_means(values: Array, means: Array) -> Array:
    """Of values[N], where N is Poisson with each of these means. Further values are 0."""
    found, logs = np.zeros((len(means), *values.shape[1:])), special.gammaln(np.arange(len(values)) + 1)
    for k, mean in enumerate(means.tolist()):
        reach = _DEVIATIONS * (math.sqrt(mean) + 4)
        steps = np.arange(max(int(mean - 3 * reach), 0), min(int(mean + reach), len(values)))
        found[k] = np.exp(special.xlogy(steps, mean) - mean - logs[steps]) @ values[steps]
    return found
