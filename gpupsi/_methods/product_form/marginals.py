"""Each station's distribution, in an open, closed or mixed network of product form.

With k closed customers and m open ones at a station, the open classes add a factor C(k + m, m) a^m, where a
is their work. Summing over m leaves a closed network whose stations have other weights.
"""

import math
from typing import NamedTuple

import numpy as np

from gpupsi._analysis.product_form import ProductForm
from gpupsi._budget import Budget
from gpupsi._methods.product_form import convolution
from gpupsi._methods.product_form.convolution import Factor, log_factorials, log_sum
from gpupsi._types import Array

_DEEPEST = 700.0  # the tail is followed down to a probability of e to minus this, where floats end,
_SHALLOWEST = 45.0  # or at least to this, if it is very long
_LONG_TAIL = 2**18
_CELL_COST = 25  # nanoseconds for a logarithm and an exponential
_CALL_COST = 30_000


class Marginal(NamedTuple):
    """Each class has a weight for each count t: the probability of t, times the class's mean share of
    them."""

    probabilities: Array
    weights: dict[int, Array]
    absent: dict[int, float]  # the probability that a class has nobody there
    speeds: Array  # at each count


class _Station:
    def __init__(self, form: ProductForm, queue: int, budget: Budget) -> None:
        times, self.speeds = form.stations[queue]
        # For each class, its work at speed 1: of the open classes, and of each chain.
        self.open_work = {
            kind: form.flows[queue, kind] * times[kind] for kind in times if (queue, kind) in form.flows
        }
        self.chain_work = [
            {kind: chain.visits[queue, kind] * times[kind] for kind in times if (queue, kind) in chain.visits}
            for chain in form.chains
        ]
        self.work = math.fsum(self.open_work.values())
        self.demands = np.array(
            [math.log(sum(own.values())) if own else -math.inf for own in self.chain_work]
        )
        self.most = sum(
            chain.population for chain, own in zip(form.chains, self.chain_work, strict=True) if own
        )
        self.most_open = self._tail_length()
        budget.spend(8 * _CELL_COST * (self.most + 1) * (self.most_open + 1))

    def _tail_length(self) -> int:
        if not self.work:
            return 0
        if self.speeds is None:
            return int(self.work + 40 * math.sqrt(self.work)) + 200
        load = self.work / self.speeds[-1]
        peak = len(self.speeds) + ((self.most + 1) * load + 40 * math.sqrt(self.most * load)) / (1 - load)
        lengths = _SHALLOWEST / -math.log(load), _DEEPEST / -math.log(load)
        return int(peak + max(lengths[0], min(lengths[1], _LONG_TAIL // (self.most + 1)))) + 1

    def speeds_up_to(self, most: int) -> Array:
        counts = np.arange(most + 1)
        if self.speeds is None:
            return counts.astype(float)
        return np.append(0, self.speeds)[np.minimum(counts, len(self.speeds))]

    def joint_terms(self) -> Array:
        """The logarithm of the weight of k closed and m open customers, but for the demands: an array [k,
        m]."""
        closed, opened = np.indices((self.most + 1, self.most_open + 1), sparse=True)
        # Speeds are taken relative to the last, so that the sums stay small and keep their digits.
        speeds = self.speeds_up_to(self.most + self.most_open)[1:]
        unit = 1.0 if self.speeds is None else float(self.speeds[-1])
        terms = np.append(0, -np.cumsum(np.log(speeds / unit)))[closed + opened] - closed * math.log(unit)
        if self.work:
            terms += opened * math.log(self.work / unit)
        if self.work and self.most:
            factorials = log_factorials(self.most + self.most_open)
            terms += factorials[closed + opened] - factorials[closed] - factorials[opened]
        return np.asarray(terms)

    def factor(self) -> Factor:
        weights = log_sum(self.joint_terms(), axis=1)
        if self.speeds is None:
            return Factor(self.demands, weights, 0.0)
        return Factor(self.demands, weights[: len(self.speeds)], -math.log(self.speeds[-1] - self.work))

    def marginal(self, others: Array | None) -> Marginal:
        """`others` holds the constants of the network without it, if closed customers come here."""
        terms = self.joint_terms()
        open_given = np.exp(terms - log_sum(terms, axis=1)[:, None])
        closed, opened = np.ogrid[: self.most + 1, : self.most_open + 1]
        totals = (closed + opened).ravel()

        def by_total(by_closed: Array, by_open: Array | float = 1.0) -> Array:
            return np.bincount(totals, (by_closed[:, None] * open_given * by_open).ravel())

        of_closed: Array = np.ones(1)
        counts, absent = {}, {}
        if others is not None:
            each: tuple[Array, ...] = np.indices(others.shape, sparse=True)
            here = np.minimum(sum(each, np.zeros(others.shape, int)), self.most)
            logs = convolution.poisson_terms(self.demands, others.shape) + np.flip(others)
            logs += (log_factorials(self.most) + log_sum(terms, axis=1))[here]
            law = np.exp(logs - log_sum(logs))
            of_closed = np.bincount(here.ravel(), law.ravel())
            for own, chain_counts in zip(self.chain_work, each, strict=True):
                present = by_total(np.bincount(here.ravel(), (law * chain_counts).ravel())) if own else 0
                for kind, work in own.items():
                    share = work / sum(own.values())
                    counts[kind], absent[kind] = (
                        share * present,
                        float((law * (1 - share) ** chain_counts).sum()),
                    )
        for kind, work in self.open_work.items():
            share = work / self.work
            counts[kind] = share * by_total(of_closed, opened)
            absent[kind] = float(by_total(of_closed, (1 - share) ** opened).sum())
        probabilities = by_total(of_closed)
        divisors = np.maximum(np.arange(len(probabilities)), 1)
        weights = {kind: own / divisors for kind, own in counts.items()}
        return Marginal(probabilities, weights, absent, self.speeds_up_to(len(probabilities) - 1))


def marginals(form: ProductForm, budget: Budget) -> dict[int, Marginal]:
    """Every station must be stable."""
    stations = {queue: _Station(form, queue, budget) for queue in form.stations}
    found = {queue: each.marginal(None) for queue, each in stations.items() if not each.most}
    delays = {queue: each for queue, each in stations.items() if each.most and each.speeds is None}
    queues = {queue: each for queue, each in stations.items() if each.most and each.speeds is not None}
    shape, factors = (
        tuple(chain.population + 1 for chain in form.chains),
        [each.factor() for each in queues.values()],
    )
    cells, rounds = math.prod(shape) * len(shape), math.log2(len(queues) + 1) + len(delays)
    steps = sum(len(factor.weights) for factor in factors)
    budget.spend(_CELL_COST * cells * (rounds * (steps + len(factors)) + 2 * len(stations)))
    budget.spend(_CALL_COST * rounds * (steps + len(factors) * (sum(shape) - max(shape, default=0))))

    def of_delays(without: int | None) -> Array:
        """Delays together are one delay."""
        demands = [each.demands for queue, each in delays.items() if queue != without]
        return convolution.poisson_terms(np.logaddexp.reduce([np.full(len(shape), -np.inf), *demands]), shape)

    for queue, others in zip(queues, convolution.leaving_out_each(of_delays(None), factors), strict=True):
        found[queue] = queues[queue].marginal(others)
    for queue, each in delays.items():
        found[queue] = each.marginal(convolution.convolved(of_delays(queue), factors))
    return found
