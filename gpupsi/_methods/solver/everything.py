"""The solver's answer for every kind of measure, and for fitted laws."""

from dataclasses import replace
from typing import Any

from gpupsi import _limits
from gpupsi._analysis.facts import facts_of
from gpupsi._budget import Budget
from gpupsi._expressions import intervals
from gpupsi._expressions.algebra import number
from gpupsi._methods.customers import exact as customers
from gpupsi._methods.customers.question import questions
from gpupsi._methods.means import fitted
from gpupsi._methods.means.quantities import MeasureSet, without_forks
from gpupsi._methods.solver.run import steady_law
from gpupsi._methods.through_time.exact import of_path
from gpupsi._model.derived import OfPath, Quantile
from gpupsi._model.fitting import FINE
from gpupsi._model.measures import chosen_measures, means_among
from gpupsi._model.model import Model
from gpupsi._results.confidence import exactly
from gpupsi._results.exact import Solution


def solve_model(model: Model, measures: Any, report: bool) -> Solution:
    runs = {fit: _solved(each, measures, report) for fit, each in fitted.orders(model).items()}
    if not model._scope.fitted:
        return runs[FINE]
    own = chosen_measures(model, measures)
    found = {
        name: fitted.combined(
            {fit: exactly(run[name]) for fit, run in runs.items()},
            fitted.extent_for(model, name, own.get(name)),
            model._scope.misfit,
        )
        for name in runs[FINE]
    }
    errors = {
        name: (each.high - each.low) / 2 / abs(each.value)
        for name, each in found.items()
        if abs(each.value) > 0
    }
    worst = max(errors, key=errors.__getitem__, default=None)
    notes = (
        [
            f"The fit's error may be {100 * errors[worst]:.2g} % in {worst!r}, and is less in the others. "
            "estimate gives each one's."
        ]
        if worst
        else []
    )
    return replace(
        runs[FINE],
        _measures={name: each.value for name, each in found.items()},
        notes=(*runs[FINE].notes, *notes),
    )


def _solved(model: Model, measures: Any, report: bool) -> Solution:
    own, facts = (
        {} if report and measures is None else chosen_measures(model, measures),
        facts_of(model._network),
    )
    means = means_among(own) or {"": number(1)}
    sets = [MeasureSet({}, facts.static_extent)] if report or not own else []
    sets += [MeasureSet(means, facts.static_extent)] if own else []
    if len(sets) == 1 and not any(isinstance(each, OfPath | Quantile) for each in own.values()):
        facts, sets[0] = without_forks(facts, sets[0])
    solution, space, chances = steady_law(model, facts, sets, _limits.SOLVER_STATES, Budget())
    values = dict(solution)
    for question in questions(model._network, own):
        values |= {
            name: each.value
            for name, each in customers.solved(model, question, Budget())[0].estimates.items()
        }
    chances = chances if space.system.level is None else chances * (space.states[space.system.level] == 0)
    for name, each in own.items():
        if isinstance(each, OfPath):
            values[name] = float(of_path(facts, each, Budget()).values[0])
        elif isinstance(each, Quantile):
            levels = intervals.values(each.code, space.states)
            order = levels.argsort()
            values[name] = float(levels[order][chances[order].cumsum().searchsorted(each.share * (1 - 1e-9))])
    rows = [name for name in solution if name and name not in own]
    return replace(solution, _measures={name: values[name] for name in (*rows, *own)})
