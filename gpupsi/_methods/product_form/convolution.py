"""Normalising constants by convolution (Buzen 1973; Reiser and Kobayashi 1975), in logarithms.

An array has an axis for each chain, and an entry for each population up to the whole. Every term is
positive, so nothing cancels, however large the population or the number of servers. Mean value analysis with
several servers subtracts, and fails at a few dozen customers.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpupsi._stop import Stop
from gpupsi._types import Array


class Factor(NamedTuple):
    """A station's weight with n customers, k in all, is k! * weights[k] * the product of demands^n / n!.
    These are the logarithms. After the last of the `weights`, each is the one before plus `step`."""

    demands: Array  # for each chain; -inf if it never comes
    weights: Array
    step: float

    def weights_up_to(self, most: int) -> Array:
        counts, last = np.arange(most + 1), len(self.weights) - 1
        return np.asarray(self.weights[np.minimum(counts, last)] + self.step * np.maximum(counts - last, 0))


def log_factorials(most: int) -> Array:
    return np.fromiter(map(math.lgamma, range(1, most + 2)), float, most + 1)


def log_sum(terms: Array, axis: int | None = None) -> Array:
    top = terms.max(axis=axis, keepdims=True)
    return np.asarray(np.log(np.exp(terms - top).sum(axis=axis)) + np.squeeze(top, axis))


def poisson_terms(demands: Array, shape: tuple[int, ...]) -> Array:
    """The product of demands^n / n!, which is also the weight of a delay."""
    terms = np.zeros(shape)
    for counts, demand in zip(np.indices(shape, sparse=True), demands, strict=True):
        powers = counts * demand if math.isfinite(demand) else np.where(counts > 0, -np.inf, 0)
        terms += powers - log_factorials(counts.size - 1)[counts]
    return terms


def leaving_out_each(base: Array, factors: Sequence[Factor]) -> Iterator[Array]:
    """The convolution of `base` with all the factors but one, for each in turn. Halves share their work."""
    if len(factors) == 1:
        yield base
    elif factors:
        first, second = factors[: len(factors) // 2], factors[len(factors) // 2 :]
        yield from leaving_out_each(convolved(base, second), first)
        yield from leaving_out_each(convolved(base, first), second)


def convolved(constants: Array, factors: Sequence[Factor]) -> Array:
    """By Horner's rule in the operator that adds one customer of any chain."""
    for demands, weights, step in factors:
        total = weights[-1] + _geometric(constants, demands + step)
        for weight in weights[-2::-1]:
            Stop.current().check()
            total = _with_one_more(weight + constants, total, demands)
        constants = total
    return constants


def _with_one_more(total: Array, source: Array, demands: Array) -> Array:
    for axis in np.flatnonzero(np.isfinite(demands)):
        to, own = np.moveaxis(total, axis, 0)[1:], np.moveaxis(source, axis, 0)[:-1]
        np.logaddexp(to, own + demands[axis], out=to)
    return total


def _geometric(constants: Array, demands: Array) -> Array:
    """Solves H(n) = G(n) + the sum of demands[r] * H(n less one of r). Along the longest axis that is a
    running sum. The other axes go by their total, so that each step is a whole array."""
    longest = int(np.argmax(constants.shape))
    turned = np.moveaxis(constants, longest, -1)
    rows, others = turned.reshape(-1, turned.shape[-1]).copy(), np.delete(demands, longest)
    places = np.indices(turned.shape[:-1]).reshape(len(others), len(rows))
    strides = [math.prod(turned.shape[axis + 1 : -1]) for axis in range(len(others))]
    totals = places.sum(axis=0)
    for level in np.split(np.argsort(totals, kind="stable"), np.cumsum(np.bincount(totals))[:-1]):
        Stop.current().check()
        for axis in np.flatnonzero(np.isfinite(others)):
            at = level[places[axis, level] > 0]
            rows[at] = np.logaddexp(rows[at], rows[at - strides[axis]] + others[axis])
        if math.isfinite(demands[longest]):
            slope = demands[longest] * np.arange(rows.shape[1])
            rows[level] = slope + np.logaddexp.accumulate(rows[level] - slope, axis=1)
    return np.moveaxis(rows.reshape(turned.shape), -1, longest)
