"""A customer's times from coupled pairs. At each look along a pair's path, one customer is tagged and
followed.

Every result is a ratio of a weighted sum to the weight, and a late pair corrects both alike. A quantile is
where the tail, known at fixed points, passes its share; its interval is where the tail's own ends do.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpupsi._backends.base import UNIT, Buffer, Sums
from gpupsi._backends.machine import Machine
from gpupsi._events.spec import SystemSpec
from gpupsi._events.system import SERVED, System
from gpupsi._expressions import intervals
from gpupsi._expressions.code import Code
from gpupsi._methods.customers.exact import no_entries
from gpupsi._methods.customers.question import Answer, Question, extent_of
from gpupsi._methods.jumps.pilot import Meeting, fresh_items
from gpupsi._methods.jumps.running import NEVER, Items, step_cost
from gpupsi._methods.means.jump_pairs import Durations, PairedJob, durations_for
from gpupsi._methods.means.tally import Quantity, Tally
from gpupsi._results.confidence import Estimate, within
from gpupsi._results.distribution import Distribution
from gpupsi._results.special import functions
from gpupsi._routines.following import Following
from gpupsi._runs.options import Options
from gpupsi._types import Array

_BODY, _TAIL, _NEAR = 20, 20, 13  # points: up to the top twentieth, beyond it, and about each quantile
_PILOT_RUNS, _PILOT_LOOKS, _MOST_LOOKS = 128, 24, 256
_following = lru_cache(maxsize=8)(Following)


class Scoring:
    """What is added up for a question, and how its answer follows. `points` has those of each variable."""

    def __init__(self, question: Question, points: Sequence[Sequence[float]] = ()) -> None:
        self.question, measures = question, question.measures
        self.means = {name: each.code for name, each in measures.items() if not each.share}
        self.shares: dict[Code, list[float]] = {code: [] for code in question.times.values()}
        for each in (each for each in measures.values() if each.share):
            self.shares.setdefault(each.code, []).append(each.share or 0)
        self.sizes = tuple((code, _BODY + _TAIL + _NEAR * len(own)) for code, own in self.shares.items())
        self.points = [list(own) for own in points] or [[0.0] * size for _, size in self.sizes]
        flat = (point for own in self.points for point in own)
        self.arguments: dict[str, Any] = {f"point{k}": point for k, point in enumerate(flat)} | {
            "until": NEVER
        }
        self.quantities = [
            Quantity(name, (-math.inf, math.inf)) for name in ("", *self.means, *self.arguments)
        ][:-1]

    def paths(self, system: System) -> Following:
        return _following(system, tuple(self.means.values()), self.sizes)

    def look(self, items: Items, sign: int = 1, only: int = -1) -> None:
        paths = self.paths(items.system)
        for routine in paths.follow, paths.scored:
            items.run(routine, only, sign=sign, from_second=sign < 0, **self.arguments)

    def tally(self, machine: Machine, totals: Buffer, late: int = 0) -> Tally:
        """With the sum of the weight and each term, for their covariance."""
        rows = totals.shape[1]
        both = machine.combine(totals, [{0: 1.0, k: 1.0} for k in range(1, rows)])
        sums = machine.total(totals, rows)
        return Tally(
            totals.shape[2],
            sums,
            sums,
            late=late,
            corrections=[Sums()] * rows,
            combined=machine.total(both, rows - 1),
        )

    def answer(self, tally: Tally, confidence: float, looks: int) -> Answer:
        weight, tail = Fraction(tally.low[0].total, UNIT * tally.groups), (1 - confidence) / 2
        if weight <= 0:
            unknown = Estimate(math.nan, 0, math.nan)
            return Answer(dict.fromkeys(self.question.measures, unknown), {})
        student, own = -float(functions().stdtrit(max(tally.groups - 1, 1), tail)), tally.spread(tally.low[0])
        # Nearby looks find nearly the same state, so they count for less than as many customers.
        unseen = min(-math.log(tail) / (tally.groups * max(looks / 8, 1)), 1)

        def ratio(row: int, extent: tuple[float, float]) -> Estimate:
            value, spread = (
                Fraction(tally.low[row].total, UNIT * tally.groups) / weight,
                tally.spread(tally.low[row]),
            )
            covariance = (tally.spread(tally.combined[row - 1]) - own - spread) / 2
            variance = max(float((spread - 2 * value * covariance + value**2 * own) / weight**2), 0) / max(
                tally.groups - 1, 1
            )
            mean, half = float(value), student * math.sqrt(variance)
            if mean in extent and math.isfinite(extent[1] - extent[0]):
                half = unseen * (extent[1] - extent[0])
            # A small share is skewed, as a count of rare hits is.
            skew = half * min(half / mean / 2, 1) if extent[0] == 0 < mean < extent[1] / 2 else 0
            return within(Estimate(mean, mean - half + skew / 2, mean + half + skew), extent)

        found = {name: ratio(row, extent_of(code)) for row, (name, code) in enumerate(self.means.items(), 1)}
        curves, row = {}, 1 + len(self.means)
        for (code, size), points in zip(self.sizes, self.points, strict=True):
            distinct, firsts = np.unique(points, return_index=True)
            tails = [ratio(row + k, (0, 1)) for k in firsts.tolist()]
            curves[code], row = (distinct, *np.array([(e.value, e.low, e.high) for e in tails]).T), row + size
        for name, each in self.question.measures.items():
            if each.share:
                times, *bands = curves[each.code]
                found[name] = Estimate(*(_passing(times, band, 1 - each.share) for band in bands))
        distributions = {
            name: Distribution(name, *curves[code]) for name, code in self.question.times.items()
        }
        return Answer({name: found[name] for name in self.question.measures}, distributions)


def _passing(times: Array, tails: Array, share: float) -> float:
    """Between two points, a tail is taken to fall exponentially."""
    if tails[0] <= share:
        return float(times[0])
    k = int(np.argmax(tails <= share)) or len(times) - 1
    if not 0 < tails[k] < tails[k - 1]:
        return float(times[k]) if tails[k] <= share else math.inf
    return float(
        times[k - 1]
        + (times[k] - times[k - 1]) * math.log(tails[k - 1] / share) / math.log(tails[k - 1] / tails[k])
    )


class Plan(NamedTuple):
    durations: Durations
    looks: int
    points: list[list[float]]
    events: float  # of following one customer


def planned(machine: Machine, question: Question, meeting: Meeting, system: System) -> Plan:
    """The points come from a pilot's customers."""
    scoring = Scoring(question)
    paths = scoring.paths(system)
    machine.prepare(paths.single, paths.coupled, paths.follow, paths.scored)
    items, seen, draws = fresh_items(machine, paths, _PILOT_RUNS), [], 0.0
    for look in range(8 * _PILOT_LOOKS):
        items.run(paths.single, until=meeting.time * (1 + look * 0.2137))
        before = items.read(paths.rows.draws).sum()
        scoring.look(items)
        draws += items.read(paths.rows.draws).sum() - before
        is_served = items.read(paths.own[system.stage]) == SERVED
        seen.append(
            np.array([items.read(paths.wait), items.read(paths.sojourn), is_served, items.read(paths.weight)])
        )
        if sum(np.count_nonzero(each[3]) for each in seen) >= _PILOT_RUNS * _PILOT_LOOKS // 2:
            break
    *times, weights = (customers := np.concatenate(seen, axis=1))[:, customers[3] > 0]
    if not len(weights):
        raise no_entries(question)
    points = [
        _points(intervals.values(code, np.array(times)), weights, own) for code, own in scoring.shares.items()
    ]
    durations, events = durations_for(meeting.time, meeting.apart, meeting.pace), draws / customers.shape[1]
    looks = int(min(max(durations.length * meeting.pace / max(events, 8), 4), _MOST_LOOKS))
    return Plan(durations, looks, points, float(events))


def _points(values: Array, weights: Array, shares: list[float]) -> list[float]:
    order = np.argsort(values, kind="stable")
    values, below = np.nan_to_num(values[order]), np.cumsum(weights[order]) / math.fsum(weights)
    high = float(values[np.searchsorted(below, 0.95)])
    reach = math.fsum(values[below >= 0.95] - high) / np.count_nonzero(below >= 0.95) or high or 1.0
    # Each of these steps beyond the top twentieth takes about a factor of e off the tail.
    points = [
        min(float(values[0]), 0.0),
        *values[np.searchsorted(below, np.arange(1, _BODY) / _BODY)].tolist(),
    ]
    points += [high + reach * k / 2 for k in range(1, _TAIL + 1)]
    for share in shares:
        if share > 0.99:
            middle = high + reach * round(math.log(0.05 / (1 - share)), 2)
            points += [middle + (middle - high) * k / 10 for k in range(-6, _NEAR - 6)]
        else:
            gap = 6 * math.sqrt(share * (1 - share) / len(values))
            low, top = values[
                np.minimum(np.searchsorted(below, [share - gap, share + gap]), len(values) - 1)
            ].tolist()
            points += np.linspace(low, top, _NEAR).tolist()
    return points


class CustomerJob(PairedJob):
    def __init__(
        self, spec: SystemSpec, seed: int, options: Options, question: Question, plan: Plan, corrects: bool
    ) -> None:
        super().__init__(spec, seed, options, plan.durations, corrects)
        self.plan, self.scoring = plan, Scoring(question, plan.points)
        self.quantities = self.scoring.quantities

    @property
    def cost(self) -> float:
        paths, (durations, looks, _, events) = self.scoring.paths(self.system), self.plan
        path = (durations.length + 2 * durations.warm_up) * durations.pace * step_cost(paths.single)
        return path + looks * (events * step_cost(paths.follow) + 4 * paths.rows.size)

    def prepare(self, machine: Machine) -> tuple[int, float]:
        paths = self.scoring.paths(self.system)
        machine.prepare(paths.single, paths.coupled, paths.follow, paths.scored)
        return paths.rows.size, self.cost

    def part(self, machine: Machine, first: int, count: int, system: System) -> Tally:
        paths = self.scoring.paths(system)

        def look(items: Items, sign: int, is_late: bool) -> None:
            self.scoring.look(items, sign, paths.unmet if is_late else -1)

        items, late = self.walk(machine, paths, range(first, first + count), self.plan.looks, look)
        return self.scoring.tally(machine, items.rows(paths.totals), late)

    def estimates(self, tally: Tally, confidence: float) -> dict[str, Estimate]:
        return self.scoring.answer(tally, confidence, self.plan.looks).estimates
