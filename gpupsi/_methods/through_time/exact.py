"""Questions about time, by the solver."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpupsi import _limits
from gpupsi._analysis.facts import Facts
from gpupsi._analysis.reachable import reached_from
from gpupsi._budget import Budget
from gpupsi._errors import TooLarge
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import Code
from gpupsi._methods.solver import spaces
from gpupsi._methods.solver.periodic import Course
from gpupsi._methods.solver.run import steady_state
from gpupsi._model.derived import OfPath
from gpupsi._types import Array

_EDGE_SHARE = 1e-9  # of the smallest answer, that the chance of meeting a cut may be
_MOST_STATES = 2**21


class Solved(NamedTuple):
    values: Array
    states: int
    error: float  # a bound on the chance that a path met a cut


def within_cuts(
    facts: Facts,
    budget: Budget,
    work: Callable[[spaces.Space], tuple[Array, Course]],
    only: Iterable[int] = (),
    is_final: Code = (),
    starts: spaces.Starts | None = None,
) -> Solved:
    """`work` gives the answers, and the course that led to them."""
    for space in spaces.from_start(
        facts, min(_limits.SOLVER_STATES, _MOST_STATES), budget, False, only, is_final, starts
    ):
        values, course = work(space)
        at_edge = np.zeros(space.states.shape[1], bool)
        at_edge[space.edge] = True
        pace = course.all_rates.sum(axis=1).max(initial=0)
        error = float(course.stretched(course.spent)[at_edge].sum() * pace) if len(space.edge) else 0.0
        sizes = np.abs(values[np.isfinite(values) & (values != 0)])
        if not len(space.edge) or error < _EDGE_SHARE * max(min(sizes.min(initial=1), 1), 1e-30):
            return Solved(values, space.states.shape[1], error)
    raise TooLarge(
        "this model's unlimited queues cannot be cut off far enough out, within the states that the "
        "solver takes."
    )


def mean(code: Code, states: Array, law: Array) -> float:
    return float(intervals.values(code, states[:, law > 0]) @ law[law > 0])


def to_the_end(course: Course, final: Array, budget: Budget) -> float:
    """Moves the course on for ever, and gives the chance that it never gets to a final state. The times
    spent come from the steady state of a chain that begins again whenever it ends, so stiffness costs no
    digits."""
    if course.timetable:
        return _by_periods(course, final)
    rates, size = course.rates, len(final)
    backward = rates.T.tocsr(copy=True)
    backward.eliminate_zeros()
    live = reached_from(backward, np.flatnonzero(final))
    live = live[~final[live]]
    live = live[reached_from(rates[live][:, live], np.flatnonzero(course.law[live]))]
    if len(live):
        is_over, inner = np.ones(size), rates[live][:, live]
        is_over[live] = 0
        inner.setdiag(0)
        chain = sparse.block_array(
            [
                [None, sparse.csr_array(course.law[None, live])],
                [sparse.csr_array((rates[live] @ is_over)[:, None]), inner],
            ]
        ).tocsr()
        chain.eliminate_zeros()
        shares, _ = steady_state(chain, {"the end": np.arange(len(live) + 1) == 0}, budget)
        course.spent[live] += (spent := shares[1:] / shares[0])
        course.law = (course.law + spent @ rates[live]) * is_over
    return float(course.law[~final].sum())


def _by_periods(course: Course, final: Array) -> float:
    assert course.timetable
    step = (
        course.timetable.period
        if math.isfinite(course.timetable.period)
        else course.timetable.repeats_from or 1
    )
    for turn in range(10_000):
        left = course.law[~final].sum()
        course.go_to(
            course.time + step * (1 if math.isfinite(course.timetable.period) else 2 ** min(turn, 40))
        )
        if (now := course.law[~final].sum()) < 1e-13:
            return 0.0
        if turn > 50 and left - now < 1e-15 < 1 - now:
            return float(now)
    raise TooLarge("under these schedules the target is reached too slowly for the solver.")


def stopped_at(code: Code, space: spaces.Space) -> Array:
    return (
        np.nan_to_num(intervals.values(code, space.states)) != 0
        if code
        else np.zeros(space.states.shape[1], bool)
    )


def of_path(facts: Facts, measure: OfPath, budget: Budget) -> Solved:
    def work(space: spaces.Space) -> tuple[Array, Course]:
        course = Course(space, budget, final=(final := stopped_at(measure.stop, space)))
        if measure.after:
            fails = ~stopped_at(measure.hold or algebra.number(1), space)
            (early := Course(space, budget, final=fails)).go_to(measure.after)
            course.take_over(early, ~fails)
        never = 0.0
        if math.isinf(measure.time):
            never = to_the_end(course, final[course.is_timed], budget)
        else:
            course.go_to(measure.time)
        goes_on = ~final[course.is_timed]
        value = mean(measure.code, course.states, course.spent * goes_on if measure.is_total else course.law)
        return np.array([math.inf if measure.is_total and never else value]), course

    named = algebra.components_in(measure.code + measure.stop + measure.hold)
    return within_cuts(facts, budget, work, named, () if measure.after else measure.stop)


def passage(facts: Facts, target: Code, times: Sequence[float], budget: Budget) -> Solved:
    """The mean time, the chance of ever, and the chance by each time."""

    def work(space: spaces.Space) -> tuple[Array, Course]:
        final = stopped_at(target, space)
        course, whole = (Course(space, budget, final=final) for _ in range(2))
        never, within = to_the_end(whole, final := final[course.is_timed], budget), {}
        for time in sorted(times):
            course.go_to(time)
            within[time] = course.law[final].sum()
        ever = float(whole.law[final].sum()) if never else 1.0
        return np.array(
            [math.inf if never else whole.spent[~final].sum(), ever, *map(within.get, times)]
        ), whole

    return within_cuts(facts, budget, work, algebra.components_in(target), target)
