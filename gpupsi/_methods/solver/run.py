"""Which way to solve, and the values of the measures."""

import math
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._backends.base import Stop
from gpupsi._checks import check_memory
from gpupsi._driver.diagnosis import describe_classes
from gpupsi._errors import GpupsiError, ModelError
from gpupsi._events.generator import all_states, rates_between
from gpupsi._events.lowering import lower
from gpupsi._events.report import report_names, report_values
from gpupsi._methods.solver import dissection, elimination, iteration
from gpupsi._model import intervals
from gpupsi._model.chain import Chain, closed_classes
from gpupsi._model.measures import chosen_measures
from gpupsi._model.model import Model
from gpupsi._model.rewards import reward_vectors
from gpupsi._results.confidence import Estimate
from gpupsi._results.exact import Solution
from gpupsi._results.report import with_times
from gpupsi._runs.threads import interruptibly
from gpupsi._types import Array

_QUICK_OPERATIONS = 5e11  # some seconds; a dearer elimination waits until iterating has failed
_MOST_OPERATIONS = 2e13  # some minutes
_LARGEST_ERROR = 1e-6  # of an iterative answer's probabilities, added up
_LARGEST_SHARE = 1e-3  # of a measure, that its error may be


def solve_network(model: Model, measures: Any, report: bool) -> Solution:
    system = lower(model._network, phase_sets=False)
    codes = {} if report and measures is None else chosen_measures(model, measures)
    if system.size > _limits.SOLVER_STATES:
        raise GpupsiError(
            f"the solver takes up to {_limits.SOLVER_STATES:,} states, and this model has more. Use estimate."
        )
    states = all_states(system)
    rates = rates_between(system, states)
    count, classes = closed_classes(rates)
    if reason := describe_classes(system, states, count, classes):
        raise ModelError(f"this model cannot be solved: {reason}")
    closed, queues = classes[0], len(model.queues)
    rewards = {name: intervals.values(code, states[:, closed]) for name, code in codes.items()}
    for name in (name for name, row in rewards.items() if np.isnan(row).any()):
        raise intervals.undefined(name)
    chances, error = _steady_state(rates[closed][:, closed], rewards)
    values = {name: float(row @ chances) for name, row in rewards.items()}
    if report or not codes:
        means = (float(row @ chances) for row in report_values(system, states[:, closed]))
        points = {
            name: Estimate(mean, mean, mean) for name, mean in zip(report_names(system), means, strict=True)
        }
        values = {name: point.value for name, point in with_times(points, model.queues).items()} | values
    phases = math.prod(top + 1 for top, _ in system.components[queues:])
    probabilities = np.bincount(closed // phases, chances, system.size // phases)
    counts = np.ascontiguousarray(states[:queues, ::phases].T)
    return Solution(values, model.queues, counts, probabilities, model, error)


def solve_chain(chain: Chain, measures: Any) -> Solution:
    probabilities, closed, rewards = np.zeros(chain.size), chain._recurrent, reward_vectors(chain, measures)
    probabilities[closed], error = _steady_state(
        chain._moves(), {name: row[closed] for name, row in rewards.items()}
    )
    values = {name: float(vector @ probabilities) for name, vector in rewards.items()}
    return Solution(values, ("state",), np.arange(chain.size)[:, None], probabilities, chain, error)


def _steady_state(rates: Any, rewards: dict[str, Array]) -> tuple[Array, float]:
    """Of an irreducible chain, from the rates between its distinct states; and the bound on its error."""
    if rates.shape[0] == 1:
        return np.ones(1), 0.0
    return interruptibly(lambda stop: _by_best_method(rates, rewards, stop))


def _by_best_method(rates: Any, rewards: dict[str, Array], stop: Stop) -> tuple[Array, float]:
    leaving, jumps = rates.sum(axis=1), rates.copy()
    jumps.data /= np.repeat(leaving, np.diff(jumps.indptr))
    links = (rates + rates.T).tocsr()

    def planned(operations: float) -> tuple[list[Array], dissection.Dissection] | None:
        groups = dissection.dissect(links, widest=(operations / 8) ** (1 / 3))  # a front and its two halves
        plan = groups and dissection.arrange(links, groups, [0])
        return (groups, plan) if groups and plan and plan.operations <= operations else None

    if not (found := planned(_QUICK_OPERATIONS)):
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
            raise GpupsiError(f"this model is too large to solve by elimination, and {problem}")
    groups, plan = found
    check_memory(16 * plan.stored, "Use estimate.")
    chances = elimination.steady_state(jumps, links, groups, stop) * (leaving.min() / leaving)
    return chances / chances.sum(), 0.0
