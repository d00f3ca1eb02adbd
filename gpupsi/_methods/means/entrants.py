"""The sampling methods of a race: exact samples, the same with a window, and pairs. Each gives its cost, or
drops out."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpupsi._analysis.facts import Facts
from gpupsi._budget import SECOND
from gpupsi._driver.trial import envelope_horizon
from gpupsi._errors import CouplingError
from gpupsi._expressions.code import Code
from gpupsi._methods.jobs import sampling_spec
from gpupsi._methods.jumps.pilot import is_cheaper
from gpupsi._methods.jumps.running import jump_spec, step_cost
from gpupsi._methods.means import choice, costs, stopping
from gpupsi._methods.means.choice import Choice
from gpupsi._methods.means.jump_pairs import measured_paths
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.request import Request
from gpupsi._methods.means.samples import Averaging
from gpupsi._methods.means.tally import Tally
from gpupsi._methods.pairs import pilot
from gpupsi._methods.preparing import preparing
from gpupsi._model.network import UNLIMITED
from gpupsi._runs.options import LAST_INDEX, Options
from gpupsi._runs.runner import Runner
from gpupsi._runs.watching import watched

_CHEAP = 0.25 * SECOND  # no other method could save enough to be worth its pilot
_COMPILING = 1.5 * SECOND  # nor, below this, to be worth its kernels
_PILOT_SAMPLES, _PILOT_RUNS = 1024, 64
_WINDOW = 8  # times the horizon
_PAIR_PILOT = 600  # a pilot of pairs takes this many times the events of its limit
_UNSEEN = 1e9  # looks, taken for a measure that the pilot never saw vary
_LOOK_COST = 200  # about what a look and the events before it cost
_SHORTEST = 3  # warm-ups in a pair's length


class Entry(NamedTuple):
    total: float  # the cost of reaching the aim
    choice: Choice


class Entrants:
    def __init__(self, facts: Facts, measure_set: MeasureSet, request: Request, options: Options) -> None:
        self.facts, self.measure_set, self.request, self.options = facts, measure_set, request, options
        self.aim = request.target.relative_error or 1e-3  # with time alone, the variance is all that counts

    def best(self, budget: float) -> Entry | None:
        """Of those whose pilots fit the budget. The likelier winner goes first, as each must be compiled."""
        key = (
            Entry,
            tuple(self.measure_set.terms),
            tuple(self.measure_set.names),
            self.aim,
            self.request.aimed_at,
            self.request.budget,
            budget,
        )
        return self.facts.once(key, lambda: self._best(budget))

    def _best(self, budget: float) -> Entry | None:
        if choice.takes_jumps(self.facts, self.options):
            ways = [self._pairs] if self.facts.network.needs_jumps else [self._pairs, self._skipping]
        else:
            ways = [self._samples, self._pairs] if self._suits_envelopes() else [self._pairs, self._samples]
        found: list[Entry] = []
        for way in ways:
            for entry in way(budget):
                found.append(entry)
                if entry.total <= _CHEAP:
                    break
            if found and min(each.total for each in found) <= _COMPILING:
                break
        return min(found, key=lambda each: each.total, default=None)

    def last_resort(self) -> Choice:
        """With splitting, and all the patience that a call with n has."""
        if choice.takes_jumps(self.facts, self.options):
            return choice.pairs(self.facts, self.measure_set, self.options, None)
        return choice.choose(self.facts, self.measure_set, self.request, self.options)

    def _suits_envelopes(self) -> bool:
        def look() -> bool:
            if UNLIMITED in self.facts.extent.cuts:  # measuring a cut compiles the kernels of pairs
                return False
            system = sampling_spec(self.facts, self.options).system
            return not (system.plain or system.laws or system.has_coins or system.servers)

        return watched(self.options, "analysing", look)

    def _entry(self, found: Choice, size: int, looks: int) -> Entry:
        job = found.job(self.facts, self.measure_set, 0, self.options, size)
        with Runner(job, self.options) as runner:
            parts = (part for _, part in runner.parts(range(LAST_INDEX, LAST_INDEX + size), "pilot"))
            tally = functools.reduce(Tally.plus, parts)
        tally.check(job.quantities)
        estimates = job.estimates(tally, 0.95)
        errors = [
            stopping.relative_error(estimates[name])
            for name in self.request.aimed_at or self.measure_set.aimed_at
        ]
        needed = max(
            size * (each / self.aim) ** 2 if math.isfinite(each) else _UNSEEN / looks for each in errors
        )
        return Entry(1.5 * found.cost * max(needed, size), found._replace(pilot=tally))

    def _horizon(self, codes: list[Code] | None, budget: float) -> int:
        spec = sampling_spec(self.facts, self.options)
        limit = 1 << int(math.log2(max(budget / (2 * _PILOT_SAMPLES * costs.event_cost(spec.system)), 16)))
        return preparing(
            self.options,
            lambda open_backend: open_backend(spec).run(
                lambda backend: envelope_horizon(self.facts, backend, codes, limit)
            ),
        )

    def _samples(self, budget: float) -> Iterator[Entry]:
        measure_set, facts = self.measure_set, self.facts
        system = watched(self.options, "analysing", lambda: sampling_spec(facts, self.options).system)
        # Where a box may hold states that the start never leads to, a measure may settle often, but not
        # always.
        settles_early = not (
            measure_set.needs_states
            or (facts.goes_by_start and (system.laws or system.has_coins or facts.network.events))
        )
        # Pairs meet no later than envelopes do, so where they went first, only a measure that settles early
        # can win.
        if system.plain or not (settles_early or self._suits_envelopes()):
            return
        codes = list(measure_set.of_state.values()) if settles_early else None
        if horizon := self._horizon(codes, budget):
            cost = costs.run_cost(system, measure_set, 1.2 * horizon + 4 * len(system.components), 2)
            yield self._entry(Choice("samples", cost=cost), _PILOT_SAMPLES, 1)
        if horizon and (horizon := self._horizon(None, budget)):
            stride = costs.stride(system, measure_set, _WINDOW * horizon)
            averaging = Averaging(window=max(_WINDOW * horizon // stride, 16) * stride, stride=stride)
            cost = costs.run_cost(system, measure_set, 1.2 * horizon + averaging.window, len(averaging.looks))
            yield self._entry(
                Choice("samples", averaging=averaging, cost=cost), _PILOT_RUNS, len(averaging.looks)
            )

    def _skipping(self, budget: float) -> Iterator[Entry]:
        if UNLIMITED not in self.facts.extent.cuts and not jump_spec(self.facts).system.reactions:
            with contextlib.suppress(CouplingError):
                found = choice.skipping(self.facts, self.measure_set, self.options, int(budget / 2e4))
                yield self._entry(found, _PILOT_SAMPLES, 1)

    def _event_cost(self) -> float:
        if is_cheaper(self.facts):
            return step_cost(measured_paths(self.measure_set, jump_spec(self.facts).system).single)
        return costs.event_cost(pilot.pairs_spec(self.facts).system)

    def _pairs(self, budget: float) -> Iterator[Entry]:
        events = budget / (_PAIR_PILOT * watched(self.options, "analysing", self._event_cost))
        limit = min(4 ** int(math.log(max(events, 256), 4) + 0.5), pilot.LIMIT)
        try:
            found = choice.pairs(self.facts, self.measure_set, self.options, limit)
        except CouplingError:
            return
        if found.warning or not (lengths := found.lengths):
            return
        # Shorter pairs waste more on their warm-up, but the fewest that give an interval must be affordable.
        excess = 2 * _PILOT_RUNS * found.cost / min(self.request.budget / 2, 2 * _COMPILING)
        if excess > 1:
            length: Any = max(int(lengths.length / excess // lengths.warm_up), _SHORTEST) * lengths.warm_up
            found = choice.with_lengths(found, lengths._replace(length=length), self.measure_set)
        yield self._entry(found, _PILOT_RUNS, max(int(found.cost / _LOOK_COST), 1))
