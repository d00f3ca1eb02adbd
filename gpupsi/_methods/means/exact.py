"""Means with no sampling: by product form where that applies, and otherwise by the solver."""

import contextlib
import math
from typing import NamedTuple

from gpupsi import _limits
from gpupsi._analysis.facts import Facts
from gpupsi._budget import SECOND, Budget, OverBudget
from gpupsi._errors import UnstableError
from gpupsi._expressions import intervals
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.product_form.means import NeedsJointLaw, ProductSolution
from gpupsi._model.model import Model
from gpupsi._results.exact import Solution
from gpupsi._types import Array

_MOST_CONVOLVED = 100 * SECOND  # beyond, the arrays would not fit in memory either


class Exact(NamedTuple):
    values: dict[str, float]
    distributions: dict[str, Array]
    how: str
    notes: tuple[str, ...]


def by_product_form(model: Model, facts: Facts, measure_set: MeasureSet, budget: Budget) -> Exact | None:
    if (form := facts.product_form) is None:
        return None
    for queue, (times, speeds) in form.stations.items():
        work = sum(form.flows.get((queue, kind), 0) * time for kind, time in times.items())
        if speeds is not None and (load := work / speeds[-1]) >= 1 - 1e-9:
            raise UnstableError.at(model.queues[queue], f"its load is {load:.3g}, and must be below 1")
    with contextlib.suppress(NeedsJointLaw):
        solution = ProductSolution(facts, form, budget)
        rows = solution.rows()
        means = [rows[term] if isinstance(term, str) else solution.mean(term) for term in measure_set.terms]
        for label, mean in zip(measure_set.labels, means, strict=True):
            if math.isnan(mean):
                raise intervals.undefined(label)
        shown = enumerate(model.queues if measure_set.is_report else ())
        distributions = {name: solution.distribution(queue) for queue, name in shown}
        return Exact(measure_set.values(means), distributions, "exact, by product form", model._notes)
    return None


def by_solver(model: Model, facts: Facts, measure_set: MeasureSet, budget: Budget) -> Exact:
    from gpupsi._methods.solver.run import steady_law  # SciPy's sparse matrices take long to import

    solution = steady_law(model, facts, [measure_set], _limits.SOLVER_STATES, budget)[0]
    return of_solution(solution, model.queues if measure_set.is_report else ())


def at_any_cost(model: Model, facts: Facts, measure_set: MeasureSet) -> Exact:
    with contextlib.suppress(OverBudget):
        if found := by_product_form(model, facts, measure_set, Budget(_MOST_CONVOLVED)):
            return found
    return by_solver(model, facts, measure_set, Budget())


def of_solution(solution: Solution, queues: tuple[str, ...] = ()) -> Exact:
    distributions = {name: solution.distribution(name) for name in queues}
    return Exact(
        dict(solution), distributions, f"exact, by solving {solution._states:,} states", solution._remarks()
    )
