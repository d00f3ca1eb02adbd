"""A customer's times by the solver. From the steady state, the tagged customer's stay is a chain that ends,
and after uniformisation its length is a mixture of Erlang laws."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gpupsi import _limits
from gpupsi._analysis.reachable import explore
from gpupsi._budget import Budget
from gpupsi._errors import ModelError, TooLarge
from gpupsi._events.system import ENTRY, INSIDE, SERVED, UNSERVED, UNTAGGED, System
from gpupsi._events.transition import firing, following
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.algebra import apply, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._methods.customers.question import Answer, Question, at_times, kinks
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.solver.evolution import Evolution, erlang_tails, passing, poisson_means
from gpupsi._methods.solver.run import steady_law
from gpupsi._model.derived import IS_SERVED, SOJOURN, WAIT
from gpupsi._model.model import Model
from gpupsi._results.confidence import exactly
from gpupsi._results.distribution import Distribution
from gpupsi._types import Array

_MOST_STATES, _MOST_STEPS = 2**21, 2**22
_SMALLEST = 1e-4  # of the measures, at first; a smaller one is worked out again with further cuts
_STAY_FACTOR = 4  # a stay's chain has a customer's place too, and costs many times the steady state
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(10)


def obstacle(question: Question) -> str:
    """Why the solver cannot answer it, if so."""
    if question.network.timetable:
        return "the solver follows no customer under a schedule"
    for name, each in question.measures.items():
        is_stepped = any(op in (Op.FLOOR, Op.CEIL, Op.FLOORDIV, Op.MOD) for op, _ in each.code)
        if {WAIT, SOJOURN} <= algebra.components_in(each.code) or is_stepped:
            return f"{name!r} joins a wait and a sojourn, or rounds a time, which the solver cannot"
        form = algebra.linear(each.code)
        if each.share and not (
            form and form.weights.keys() <= {WAIT, SOJOURN} and sum(form.weights.values()) > 0
        ):
            return f"{name!r} is no quantile of a time alone, which the solver needs"
    return ""


def no_entries(question: Question) -> ModelError:
    return ModelError(
        f"measures: no customer enters {question.place!r} in the long run, so none can be followed there."
    )


class _Length:
    """weights[k, served]: the chance that the time takes k steps at this pace, and that the customer is
    served."""

    def __init__(self, weights: Array, pace: float) -> None:
        self.weights, self.pace, self.longest = (
            weights,
            pace,
            (len(weights) + 8 * math.sqrt(len(weights)) + 40) / pace,
        )

    def tails(self, times: Array) -> Array:
        return erlang_tails(self.weights.sum(axis=1), self.pace, times)

    def quantile(self, share: float) -> float:
        low, high = 0.0, self.longest if self.tails(np.zeros(1))[0] > 1 - share else 0.0
        for _ in range(52 if high else 0):
            middle = (low + high) / 2
            low, high = (middle, high) if self.tails(np.array([middle]))[0] > 1 - share else (low, middle)
        return high

    def mean(self, code: Code) -> float:
        """By Gauss's rule, between the kinks, and on pieces over which the density is smooth."""
        bends = kinks(code, self.longest)
        ends = np.unique(
            [*np.linspace(0, self.longest, 129), *np.geomspace(0.2 / self.pace, self.longest, 48), *bends]
        )
        halves = np.diff(ends)[:, None] / 2
        times, widths = (ends[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _NODE_WEIGHTS).ravel()
        masses = self.pace * poisson_means(self.weights[1:], self.pace * times) * widths[:, None]
        masses, times = np.vstack([self.weights[:1], masses]), np.append(0, times)
        return math.fsum(
            float(at_times(code, times[own > 0], k) @ own[own > 0]) for k, own in enumerate(masses.T)
        )


class _Stay:
    """The chain of a tagged customer, from its entry."""

    def __init__(self, system: System, states: Array, chances: Array, bounds: Any, budget: Budget) -> None:
        entered, weights = [states[:, :0]], [np.zeros(0)]
        for position, event in ((k, each) for k, each in enumerate(system.events) if each.role == ENTRY):
            after, weight = following(system, position, states), chances * event.rate * firing(event, states)
            tags = (
                (after[system.stage] > UNTAGGED)
                & (weight > 0)
                & (after[: len(bounds)] <= np.array(bounds)[:, None]).all(axis=0)
            )
            entered.append(after[:, tags])
            weights.append(weight[tags])
        starts, which = np.unique(np.concatenate(entered, axis=1), axis=1, return_inverse=True)
        stage = count(system.stage)
        is_gone = apply(Op.OR, apply(Op.GT, stage, number(INSIDE)), apply(Op.EQ, stage, number(UNTAGGED)))
        space = explore(system, _MOST_STATES, bounds, starts, budget, is_gone)
        if not space.is_whole:
            raise TooLarge("following a customer takes more states than the solver can. Use estimate.")
        self.size, stages, rates = space.states.shape[1], space.states[system.stage], space.rates(system)
        law = np.bincount(which.ravel(), np.concatenate(weights), self.size)
        # The clock stands during immediate events, and while the customer is held before it enters.
        is_timed = (stages == INSIDE) & (True if system.level is None else space.states[system.level] == 0)
        counts = is_timed | (stages > INSIDE) | (stages == UNTAGGED) | (rates.sum(axis=1) == 0)
        if not counts.all():
            onto = passing(rates, counts)
            law, rates = law @ onto, rates[counts] @ onto
        self.stages, self.rates, self.budget = stages[counts], rates, budget
        self.has_server = intervals.values(system.is_served, space.states[:, counts]) > 0
        self.entering = float(law[self.stages >= INSIDE].sum())
        self.law = law * (self.stages >= INSIDE) / (self.entering or 1)

    def _served(self) -> Array:
        """The chance of that, from each state."""
        inside, found = self.stages == INSIDE, 1.0 * (self.stages != UNSERVED)
        if (self.stages == UNSERVED).any():
            rates = self.rates[inside]
            self.budget.spend(2e4 * rates.shape[0])
            matrix = sparse.diags_array(rates.sum(axis=1) + 1e-300) - rates[:, inside]
            found[inside] = np.clip(spsolve(matrix.tocsc(), rates @ (self.stages == SERVED)), 0, 1)
        return found

    def length(self, which: int, smallest: float, horizon: float) -> _Length:
        """Followed until what is left is nothing beside `smallest`, and at least up to the horizon."""
        goes_on = (self.stages == INSIDE) & ~(self.has_server & (which == WAIT))
        served = self._served() if which == WAIT else 1.0 * (self.stages == SERVED)
        outcomes, rates = np.stack([1 - served, served], axis=1) * ~goes_on[:, None], self.rates[goes_on]
        leaks = rates @ outcomes
        evolution = Evolution(rates[:, goes_on], self.budget, leaks.sum(axis=1))
        weights = [self.law @ outcomes]
        for steps, law in enumerate(evolution.steps(self.law[goes_on])):
            if (left := law.sum()) < 1e-12 * smallest and (steps > horizon * evolution.pace or left < 1e-290):
                break
            if steps > _MOST_STEPS:
                raise TooLarge(
                    "a customer may stay for ever, or far longer than an event takes. Use estimate."
                )
            self.budget.spend(2 * evolution.cost)
            weights.append(law @ leaks / evolution.pace)
        return _Length(np.array(weights), evolution.pace)


def solved(
    model: Model, question: Question, budget: Budget, smallest: float = _SMALLEST
) -> tuple[Answer, int]:
    """And the number of states."""
    if problem := obstacle(question):
        raise TooLarge(f"{problem}. Use estimate.")
    facts = question.facts
    counting = MeasureSet({"": number(1)}, facts.static_extent)
    share = Budget(allowed := budget.left / (_STAY_FACTOR if smallest == _SMALLEST else 1))
    _, space, chances = steady_law(
        model, facts, [counting], _limits.SOLVER_STATES, share, min(1e4 * smallest, 1)
    )
    budget.spend(allowed - share.left if math.isfinite(allowed) else 0)
    stay = _Stay(space.system, space.states, chances, space.bounds, budget)
    if not stay.entering:
        raise no_entries(question)
    lengths, values = dict[int, _Length](), dict[str, float]()
    horizon = max((t for each in question.measures.values() for t in kinks(each.code, 1e9)), default=0)
    for name, each in question.measures.items():
        which = min(algebra.components_in(each.code) - {IS_SERVED}, default=SOJOURN)
        length = lengths[which] = lengths.get(which) or stay.length(which, smallest, horizon)
        values[name] = (
            float(at_times(each.code, np.array([length.quantile(each.share)]), 1)[0])
            if each.share
            else length.mean(each.code)
        )
        if math.isnan(values[name]):
            raise intervals.undefined(name)
    least = min(
        [
            1,
            *(abs(value) for value in values.values() if value),
            *(1 - (each.share or 0) for each in question.measures.values()),
        ]
    )
    if least < smallest / 10:
        return solved(model, question, budget, least)
    distributions = {}
    for name, code in question.times.items():
        length = lengths[int(code[0].value)]
        times = np.linspace(0, length.quantile(1 - 1e-6), 200)
        distributions[name] = Distribution(name, times, *[length.tails(times)] * 3)
    return Answer({name: exactly(value) for name, value in values.items()}, distributions), stay.size
