"""One exact solution: the choice between elimination and iteration, and the values of the measures."""

import math
from typing import Any

import numpy as np

from gpupsi._analysis import structure
from gpupsi._analysis.facts import Facts
from gpupsi._analysis.faults import timeless
from gpupsi._analysis.ordered_forks import in_counts
from gpupsi._budget import Budget
from gpupsi._checks import check_memory
from gpupsi._errors import TooLarge
from gpupsi._expressions import intervals
from gpupsi._methods.forward.cuts import measured_extent
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.solver import dissection, elimination, iteration, periodic, spaces
from gpupsi._methods.solver.absorption import Absorption, absorb
from gpupsi._model.chain import Chain, class_numbers
from gpupsi._model.model import Model
from gpupsi._results.confidence import exactly
from gpupsi._results.exact import Solution
from gpupsi._results.report import impossible
from gpupsi._stop import Stop
from gpupsi._types import Array

_QUICK_OPERATIONS = 5e11  # some seconds; a dearer elimination waits until iterating has failed
_MOST_OPERATIONS = 2e13  # some minutes
_EDGE_SHARE = (
    1e-12  # of a measure, that the states at a cut may have: they shift it by some hundred times that
)
_DOUBTFUL_GROWTH = 3  # times that the cuts have grown, after which much probability at them calls for a test
# In the units of a budget: for a state, for an entry, and for one operation of a measure in one state.
_ELIMINATION_COST, _ITERATION_COST, _OPERATION_COST = 15_000, 1500, 15
_OPERATIONS_A_UNIT = 15
_LARGEST_ERROR = 1e-6  # of an iterative answer's probabilities, added up
_LARGEST_SHARE = 1e-3  # of a measure, that its error may be


def steady_law(
    model: Model, facts: Facts, measure_sets: list[MeasureSet], most: int, budget: Budget, smallest: float = 1
) -> tuple[Solution, spaces.Space, Array]:
    """With the probability of each state, as if immediate events took time at their weights. The cuts allow
    for a probability as small as `smallest`."""
    if not facts.goes_by_start:
        space = spaces.whole_box(facts, most, budget)
        solution, _, chances = _solution(model, facts, space, measure_sets, budget)
        return solution, space, chances
    # An unlimited queue is cut off. That is only right if what reaches the cut is nothing beside each
    # measure.
    codes = {name: code for each in measure_sets for name, code in each.of_state.items()}
    for growth, space in enumerate(spaces.from_start(facts, most, budget)):
        solution, edge, chances = _solution(model, facts, space, measure_sets, budget)
        ranges = space.system.extent.ranges
        sizes = [
            abs(solution[name]) for name, code in codes.items() if intervals.extent(code, ranges) != (0, 0)
        ]
        if not len(space.edge) or edge < _EDGE_SHARE * min([smallest, *sizes]):
            return solution, space, chances
        if (
            growth == _DOUBTFUL_GROWTH
            and edge > 1e-3
            and math.isinf(budget.left)
            and not facts.network.needs_jumps
        ):
            measured_extent(facts)  # which refuses an unstable queue, and says why
    raise TooLarge(
        "this model's unlimited queues cannot be cut off far enough out for its measures, within the "
        "states that the solver takes. Use estimate, or rare_event for a tiny probability."
    )


def _solution(
    model: Model, facts: Facts, space: spaces.Space, measure_sets: list[MeasureSet], budget: Budget
) -> tuple[Solution, float, Array]:
    """And the probability of the states at the cut, and of each."""
    system, states, queues = space.system, space.states, len(model.queues)
    budget.spend(
        _OPERATION_COST * states.shape[1] * sum(len(c) for each in measure_sets for c in each.codes(system))
    )
    is_timed = np.ones(states.shape[1], bool) if system.level is None else states[system.level] == 0
    rewards = {
        name: np.where(is_timed, intervals.values(code, states), 0)
        for each in measure_sets
        for name, code in each.of_state.items()
    }
    if system.network.timetable:
        chances, visits, error, endings = periodic.mean_over_period(space, budget), 0.0, 0.0, 1
    else:
        chances, visits, error, endings = _long_run(space, is_timed, rewards, budget)
    closed = np.flatnonzero(chances)
    for name in (name for name, row in rewards.items() if np.isnan(row[closed]).any()):
        raise intervals.undefined(name)
    stretched, timed, values = chances, closed[is_timed[closed]], dict[str, float]()
    for measure_set in measure_sets:
        where = (closed if is_flow else timed for is_flow in measure_set.flows)
        means = [
            float(intervals.values(code, states[:, own]) @ chances[own])
            for code, own in zip(measure_set.codes(system), where, strict=True)
        ]
        values |= measure_set.values(means)
    states, chances = states[:, is_timed], chances[is_timed]
    if (reduced := in_counts(model._network)).formulas and reduced.network == facts.network:
        reduced.fill(states)
    order = np.lexsort(states[:queues][::-1])
    firsts = np.flatnonzero(np.diff(states[:queues, order], prepend=-1).any(axis=0))
    counts, probabilities = (
        np.ascontiguousarray(states[:queues, order[firsts]].T),
        np.add.reduceat(chances[order], firsts),
    )
    edge, notes = float((stretched + visits)[space.edge].sum()), []
    if endings > 1:
        notes.append(
            f"The model has {endings:,} closed classes of states, so no single steady state. This is the "
            "long run of its start, averaged over the classes that it may end in."
        )
    if hint := facts.forgotten_start:
        notes.append(f"It starts empty, and {hint}")
    if len(space.edge):
        notes.append(f"Unlimited queues are cut off, at states whose probability is {edge:.1e} in all.")
    hidden = impossible(
        {name: exactly(values[name]) for each in measure_sets if each.is_report for name in each.names}
    )
    return (
        Solution(
            values,
            model.queues,
            counts,
            probabilities,
            model,
            error,
            (*model._notes, *notes),
            states.shape[1],
            hidden,
        ),
        edge,
        stretched,
    )


def _long_run(
    space: spaces.Space, is_timed: Array, rewards: dict[str, Array], budget: Budget
) -> tuple[Array, Any, float, int]:
    """Each state's share, scaled so that those in which time passes add up to 1; the visits on the way; the
    bound on the error; and the number of closed classes."""
    classes = class_numbers(space.rates)
    shares, visits, error = _endings(space, classes, budget)
    closed, chances = np.flatnonzero((classes >= 0) & (shares[classes] > 0)), np.zeros(len(classes))
    chances[closed] = shares[classes[closed]]
    by_class = closed[np.argsort(classes[closed], kind="stable")]
    for own in np.split(by_class, np.flatnonzero(np.diff(classes[by_class])) + 1):
        if not is_timed[own].any():
            raise timeless(structure.state_name(space.system.network, space.states[:, own[0]]))
        if len(own) > 1:
            shown = {name: np.nan_to_num(row[own]) for name, row in rewards.items()}
            within, bound = steady_state(space.rates[own][:, own], shown, budget)
            passing = 1 if is_timed[own].all() else within[is_timed[own]].sum()
            error += bound * chances[own[0]] / passing
            chances[own] *= within / passing
    return chances, visits, error, len(shares)


def _endings(space: spaces.Space, classes: Array, budget: Budget) -> Absorption:
    if not classes.max():
        return Absorption(np.ones(1), np.zeros(len(classes)), 0.0)
    found = absorb(
        space.rates, classes, spaces.start_of(space), lambda rates: steady_state(rates, {}, budget)
    )
    if found.error > _LARGEST_ERROR:
        raise TooLarge(
            "this model has several closed classes, and too many states before them to find which it ends in."
        )
    return found


def solve_chain(chain: Chain, rewards: dict[str, Array], budget: Budget | None = None) -> Solution:
    probabilities, closed = np.zeros(chain.size), chain._recurrent
    probabilities[closed], error = steady_state(
        chain._moves(), {name: row[closed] for name, row in rewards.items()}, budget or Budget()
    )
    values = {name: float(vector @ probabilities) for name, vector in rewards.items()}
    return Solution(
        values, ("state",), np.arange(chain.size)[:, None], probabilities, chain, error, (), chain.size
    )


def steady_state(rates: Any, rewards: dict[str, Array], budget: Budget) -> tuple[Array, float]:
    """Of an irreducible chain, from the rates between its distinct states; and the bound on its error."""
    if rates.shape[0] == 1:
        return np.ones(1), 0.0
    stop = Stop.current()
    budget.spend(_ELIMINATION_COST * rates.shape[0])
    leaving, jumps = rates.sum(axis=1), rates.copy()
    jumps.data /= np.repeat(leaving, np.diff(jumps.indptr))
    links = (rates + rates.T).tocsr()

    def planned(operations: float) -> tuple[list[Array], dissection.Dissection] | None:
        operations = min(operations, budget.left * _OPERATIONS_A_UNIT)
        groups = dissection.dissect(links, widest=(operations / 8) ** (1 / 3))  # a front and its two halves
        plan = groups and dissection.arrange(links, groups, [0])
        return (groups, plan) if groups and plan and plan.operations <= operations else None

    if not (found := planned(_QUICK_OPERATIONS)):
        budget.spend(_ITERATION_COST * (rates.nnz + 4 * rates.shape[0]))
        chances, error = iteration.steady_state(jumps, leaving, stop)
        vague = [
            n
            for n, row in rewards.items()
            if error * np.ptp(row) / 2 > _LARGEST_SHARE * (np.abs(row) @ chances)
        ]
        if error > _LARGEST_ERROR:
            problem = "it mixes too slowly for an iterative answer to be checked. Use estimate."
        elif vague:
            problem = (
                f"iterating leaves an error of up to {error:.0e}, which drowns {vague[0]!r}. Use rare_event."
            )
        else:
            return chances, error
        if not (found := planned(_MOST_OPERATIONS)):
            raise TooLarge(f"this model is too large to solve by elimination, and {problem}")
    groups, plan = found
    budget.spend(plan.operations / _OPERATIONS_A_UNIT)
    check_memory(16 * plan.stored, "Use estimate.")
    chances = elimination.steady_state(jumps, links, groups, stop) * (leaving.min() / leaving)
    return chances / chances.sum(), 0.0
