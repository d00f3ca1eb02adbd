"""What an estimate adds up for a network, and how its results follow from those means.

A *term* is an expression of the state, or a row of the report. Every result is a formula of *parts*, which
are weighted sums of terms. A part is added up for each sample, and so is the sum of any two that share a
formula, which gives their covariance.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpupsi._analysis.facts import Facts, facts_of
from gpupsi._analysis.ordered_forks import in_counts
from gpupsi._analysis.vanishing import vanishing_places
from gpupsi._backends.base import Buffer, Memory, Sums
from gpupsi._events.extent import Extent
from gpupsi._events.report import report_codes, report_layout
from gpupsi._events.system import System
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.algebra import Linear, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.search import Search
from gpupsi._methods.means.tally import Quantity, Tally
from gpupsi._model.derived import Derived, Measure, event_names, is_flow, places, ratios
from gpupsi._model.network import UNLIMITED
from gpupsi._results.confidence import Estimate
from gpupsi._results.formulas import worked_out

Term = str | Code
_Weights = tuple[tuple[int, float], ...]  # terms, by their numbers
_AIMED_AT = ("mean", "throughput", "utilisation", "time", "wait")


class _Formula(NamedTuple):
    code: Code  # whose components are the parts
    parts: list[_Weights]


class MeasureSet:
    """Without `measures`, the report. The code of its rows depends on the system, so it is made for each.
    Without `covariances`, the sums are those of a checkpoint that has none, nor any row on waiting."""

    def __init__(self, measures: Mapping[str, Measure], extent: Extent, covariances: bool = True) -> None:
        self.is_report, self.covariances, self._extent = not measures, covariances, extent
        self.network = network = extent.conserved.network
        measures = measures or self._report()
        self.of_state = {name: each for name, each in measures.items() if not isinstance(each, Derived)}
        self.terms: list[Term] = list(self.of_state.values())
        self.labels, self._numbers = list(self.of_state), dict[Term, int]()  # a label names a term in errors
        direct = {name: _Formula(count(0), [((k, 1.0),)]) for k, name in enumerate(self.of_state)}
        self._formulas = {
            name: self._formula(name, each) if isinstance(each, Derived) else direct[name]
            for name, each in measures.items()
        }
        if not self.terms:
            self._number(f"{network.queues[0].name}.mean", "")
        wanted = (each for formula in self._formulas.values() for each in _combinations(formula.parts))
        self._combined = {each: k for k, each in enumerate(dict.fromkeys(wanted))} if covariances else {}
        self.needs_states = len(self.of_state) < len(measures)  # a sample must then be coupled whole

    def _report(self) -> dict[str, Measure]:
        divided, rows = ratios(self.network), dict[str, Measure]()
        delays = {
            name
            for name, (q, _) in places(self.network).items()
            if self.network.queues[q].servers == UNLIMITED
        }
        self._undefined = [f"{name}.utilisation" for name in delays]  # there is no share of endless servers
        for name, quantities in report_layout(self._extent, self.covariances).items():
            for row in (f"{name}.{what}" for what in quantities):
                is_ratio = row in divided
                rows[row] = (
                    Derived(algebra.apply(Op.DIV, count(0), count(1)), divided[row])
                    if is_ratio
                    else Derived(count(0), (row,))
                )
        return rows

    def _number(self, term: Term, label: str) -> int:
        if term not in self._numbers:
            self._numbers[term] = len(self.terms)
            self.terms.append(term)
            self.labels.append(label)
        return self._numbers[term]

    def _formula(self, name: str, measure: Derived) -> _Formula:
        terms: list[Term] = [*measure.rows, *measure.states]
        numbers, parts = [self._number(term, name) for term in terms], dict[_Weights, int]()

        def split(code: Code) -> Code:
            if (form := algebra.linear(code)) is None:
                op = code[-1].op
                if op is Op.ADD:  # a long sum would go too deep
                    return algebra.chain(op, map(split, algebra.terms_of(code, op)))
                return algebra.apply(op, *map(split, algebra.operands(code))) if op.operands else code
            if not form.weights:
                return number(form.constant)
            weights = self._with_waiting({numbers[k]: weight for k, weight in form.weights.items()}, name)
            return Linear({parts.setdefault(tuple(weights.items()), len(parts)): 1}, form.constant).code()

        return _Formula(split(measure.code), list(parts))

    def _with_waiting(self, weights: dict[int, float], label: str) -> dict[int, float]:
        """Customers less busy servers are those who wait. Counted as such, they have no error of rounding."""
        network, known = self.network, places(self.network) if len(weights) > 1 and self.covariances else {}
        for k in list(weights):
            stem, _, what = term.rpartition(".") if isinstance(term := self.terms[k], str) else ("", "", "")
            if what != "mean" or stem not in known:
                continue
            index, busy = known[stem][0], self._numbers.get(f"{stem}.utilisation", -1)
            queue = network.queues[index]
            holds = any(route.delivery.hold for route in network.routes if route.source == index)
            if weights.get(busy) == -weights[k] * queue.servers and not (queue.is_shared or holds):
                del weights[busy]
                waiting = self._number(f"{stem}.waiting", label)
                weights[waiting] = weights.get(waiting, 0) + weights.pop(k)
        return weights

    @property
    def names(self) -> list[str]:
        return list(self._formulas)

    @property
    def aimed_at(self) -> list[str]:
        """In a report, not every tiny probability."""
        if not self.is_report:
            return self.names
        rows = (f"{queue.name}.{what}" for queue in self.network.queues for what in _AIMED_AT)
        return [
            row
            for row in (*rows, *(f"{name}.throughput" for name in event_names(self.network)))
            if row in self._formulas
        ]

    @property
    def flows(self) -> tuple[bool, ...]:
        """Whether each term counts events, and so counts those too that take no time."""
        return tuple(isinstance(term, str) and is_flow(term) for term in self.terms)

    def codes(self, system: System) -> list[Code]:
        return [report_codes(system)[term][0] if isinstance(term, str) else term for term in self.terms]

    def quantities(self, system: System, looks: int) -> list[Quantity]:
        """`looks` values are added up for each index."""
        found, extent = [], system.extent
        empty = vanishing_places(self.network, self._extent.ranges)
        for label, term, code, flows in zip(
            self.labels, self.terms, self.codes(system), self.flows, strict=True
        ):
            if empty and not flows and algebra.components_in(code) <= empty:
                code = algebra.substituted(code, lambda _: number(0))
            form = algebra.linear(code)
            is_fixed = form is not None and (not form.weights or not extent.is_elementary)
            if form and is_fixed and (value := extent.conserved.constant(form)) is not None:
                found.append(Quantity(label, (value, value), looks))
            elif isinstance(term, str):
                found.append(Quantity(label, (0.0, report_codes(system)[term][1]), looks))
            else:
                found.append(Quantity(label, intervals.extent(code, extent.ranges), looks))
        return found

    def combined_sums(self, backend: Memory, values: Buffer) -> list[Sums]:
        if not self._combined:
            return []
        return backend.total(backend.combine(values, list(map(dict, self._combined))), len(self._combined))

    @property
    def rows(self) -> int:
        """Of values, for each sample."""
        return len(self.terms) + len(self._combined)

    def values(self, means: Sequence[float]) -> dict[str, float]:
        """From the terms' exact means."""
        found = {}
        for name, (code, parts) in self._formulas.items():
            sums = [math.fsum(weight * means[k] for k, weight in part) for part in parts]
            found[name] = sums[0] if code == count(0) else float(intervals.values(code, np.array(sums)))
        return found | dict.fromkeys(self._undefined if self.is_report else (), math.nan)

    def estimates(
        self, tally: Tally, system: System, quantities: list[Quantity], confidence: float
    ) -> dict[str, Estimate]:
        quantities = [
            each if tally.spread(sums) or tally.unfinished else _narrowed(each, code, system)
            for each, code, sums in zip(quantities, self.codes(system), tally.low, strict=True)
        ]
        means, found = tally.estimates(quantities, confidence), {}
        is_correlated = self.covariances and not tally.unfinished

        def sums_of(part: _Weights) -> Sums:
            return tally.low[part[0][0]] if _is_term(part) else tally.combined[self._combined[part]]

        def extent_of(part: _Weights) -> tuple[float, float]:
            least, most = np.sum(
                [sorted(np.multiply(weight, quantities[k].extent)) for k, weight in part], axis=0
            )
            return float(least), float(most)

        def estimate_of(part: _Weights) -> Estimate:
            if _is_term(part):
                return means[part[0][0]]
            if is_correlated:
                return tally.interval(
                    sums_of(part), Quantity("", extent_of(part), quantities[0].terms), confidence
                )
            terms = Linear(dict(enumerate(weight for _, weight in part))).code()
            return worked_out(
                terms, [means[k] for k, _ in part], None, [quantities[k].extent for k, _ in part]
            )

        def correlation(first: _Weights, second: _Weights) -> float:
            a, b = (tally.spread(sums_of(part)) for part in (first, second))
            if first == second or not (a and b):
                return float(first == second)
            both = _sum_of(first, second)
            covariance = ((tally.spread(sums_of(both)) if both else 0) - a - b) / 2
            return math.copysign(math.sqrt(min(float(covariance**2 / (a * b)), 1)), covariance)

        for name, (code, parts) in self._formulas.items():
            if code == count(0):
                found[name] = estimate_of(parts[0])
                continue
            matrix = np.array([[correlation(a, b) for a in parts] for b in parts]) if is_correlated else None
            found[name] = worked_out(code, list(map(estimate_of, parts)), matrix, list(map(extent_of, parts)))
        return found | dict.fromkeys(
            self._undefined if self.is_report else (), Estimate(math.nan, math.nan, math.nan)
        )


def without_forks(facts: Facts, measure_set: MeasureSet) -> tuple[Facts, MeasureSet]:
    """Ordered forks as counts, unless the report's rows need the forks themselves."""
    counts = in_counts(facts.network)
    if not counts.formulas or measure_set.needs_states:
        return facts, measure_set
    facts, codes = facts_of(counts.network), {n: counts.code(c) for n, c in measure_set.of_state.items()}
    return facts, MeasureSet(codes, facts.static_extent)


def _is_term(part: _Weights) -> bool:
    return len(part) == 1 and part[0][1] == 1


def _sum_of(first: _Weights, second: _Weights) -> _Weights:
    return tuple(sorted(Linear(dict(first)).plus(Linear(dict(second))).weights.items()))


def _combinations(parts: list[_Weights]) -> list[_Weights]:
    every = [*parts, *itertools.starmap(_sum_of, itertools.combinations(parts, 2))]
    return [each for each in every if each and not _is_term(each)]


def _narrowed(quantity: Quantity, code: Code, system: System) -> Quantity:
    """The interval of a value that never varied rests on its range alone, so that is worth more care.
    An unlimited queue is all but surely below its cut."""
    least, most = quantity.extent
    if least == most or not (system.extent.unlimited or math.isnan(least)):
        return quantity
    kinds, tops = len(system.network.counted_classes), system.tops.copy()
    cuts = [*system.extent.cuts, *np.repeat(system.extent.cuts, kinds)]
    tops[: len(cuts)] = np.minimum(cuts, system.extent.ranges)
    low, high = intervals.extent(code, tuple(tops))
    if math.isnan(low):
        high, low = (
            sign * Search(algebra.apply(Op.MUL, code, number(sign)), number(1), tops.tolist(), ()).most()
            for sign in (1, -1)
        )
    return quantity._replace(extent=(max(low, least), min(high, most)))
