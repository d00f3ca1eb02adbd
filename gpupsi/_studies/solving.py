"""The exact steady state of a small model, by sparse linear algebra."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._driver.diagnosis import describe_classes
from gpupsi._errors import GpupsiError, ModelError
from gpupsi._events.generator import all_states, rates_between
from gpupsi._events.lowering import lower
from gpupsi._model import intervals
from gpupsi._model.chain import Chain, closed_classes
from gpupsi._model.model import Model
from gpupsi._results.confidence import Estimate
from gpupsi._results.exact import Solution
from gpupsi._runs.threads import interruptibly
from gpupsi._studies.common import checked_model, chosen_measures
from gpupsi._studies.jobs import reward_vectors
from gpupsi._studies.report import report_names, report_values, with_times
from gpupsi._types import Array

_WIDEST_DIRECT = 1500  # states in a cut through the middle; factorising costs about its cube
_RESIDUAL = 1e-10


def solve(
    model: Model | Chain,
    *,
    measures: Mapping[str, Any] | Iterable[str] | str | None = None,
    report: bool = False,
) -> Solution:
    """Compute the steady state of a model of up to five million states.

    Where the state space is narrow enough to factorise, as with two queues, tiny probabilities keep
    their relative precision. Otherwise the solver iterates, and those below about 1e-10 do not.

    Parameters
    ----------
    model : Model or Chain
    measures, report : optional
        As in `estimate`.

    Returns
    -------
    Solution
    """
    model = checked_model(model)
    if isinstance(model, Chain):
        return _solve_chain(model, measures)
    system = lower(model._network, phase_sets=False)
    codes = {} if report else chosen_measures(model, measures)
    if system.size > _limits.SOLVER_STATES:
        raise GpupsiError(
            f"the solver takes up to {_limits.SOLVER_STATES:,} states, and this model has more. Use estimate."
        )
    states = all_states(system)
    rates = rates_between(system, states)
    classes = closed_classes(rates)
    if reason := describe_classes(system, states, classes):
        raise ModelError(f"this model cannot be solved: {reason}")
    closed, queues = classes[0], len(model.queues)
    chances = _steady_state(rates[closed][:, closed])
    if codes:
        values = {
            name: float(intervals.values(code, states[:, closed]) @ chances) for name, code in codes.items()
        }
        for name in (name for name, value in values.items() if np.isnan(value)):
            raise intervals.undefined(name)
    else:
        means = (float(row @ chances) for row in report_values(system, states[:, closed]))
        points = {
            name: Estimate(mean, mean, mean) for name, mean in zip(report_names(system), means, strict=True)
        }
        values = {name: point.value for name, point in with_times(points, model.queues).items()}
    phases = int(np.prod([top + 1 for top, _ in system.components[queues:]]))
    probabilities = np.bincount(closed // phases, chances, system.size // phases)
    return Solution(values, model.queues, np.ascontiguousarray(states[:queues, ::phases].T), probabilities)


def _solve_chain(chain: Chain, measures: Any) -> Solution:
    probabilities = np.zeros(chain.size)
    rewards = reward_vectors(chain, measures or {})
    probabilities[chain._recurrent] = _steady_state(chain._moves())
    values = {name: float(vector @ probabilities) for name, vector in rewards.items()}
    return Solution(values, ("state",), np.arange(chain.size)[:, None], probabilities)


def _steady_state(rates: Any) -> Array:
    """Of an irreducible chain, from the rates between its distinct states."""
    from scipy import sparse
    from scipy.sparse import csgraph

    if rates.shape[0] == 1:
        return np.ones(1)
    leaving = rates.sum(axis=1)
    balance = sparse.csc_array(sparse.diags_array(leaving) - rates.T) / leaving.max()
    distance = csgraph.dijkstra(rates, directed=False, indices=0, unweighted=True).astype(int)
    method = _by_factorising if np.bincount(distance).max() <= _WIDEST_DIRECT else _by_iterating
    return interruptibly(lambda _: method(balance))


def _by_factorising(balance: Any) -> Array:
    """Inverse iteration. Without pivoting the factors keep their signs, so solving only ever adds."""
    from scipy import sparse
    from scipy.sparse import linalg

    shifted = sparse.csc_array(balance + sparse.diags_array(1e-12 * balance.diagonal()))
    factors = linalg.splu(
        shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    chances = np.full(balance.shape[0], 1 / balance.shape[0])
    for _ in range(200):
        chances, previous = factors.solve(chances * balance.diagonal()), chances
        chances /= chances.sum()
        if np.allclose(chances, previous, rtol=1e-10, atol=1e-250):
            return np.abs(chances)
    raise GpupsiError(
        "the solver did not converge: the model's rates are too far apart for it. Use estimate."
    )


def _by_iterating(balance: Any) -> Array:
    from scipy.sparse import linalg

    size, diagonal = balance.shape[0], balance.diagonal()
    balance, chances = balance.tocsr(), np.full(size, 1 / size)
    # Adding the total to every equation makes the matrix regular, and the solution sum to one.
    matrix = linalg.LinearOperator((size, size), lambda x: balance @ x + x.sum() / size, dtype=float)
    scaling = linalg.LinearOperator((size, size), lambda x: x / diagonal, dtype=float)
    for method in (linalg.bicgstab, linalg.bicgstab, linalg.lgmres):
        found, _ = method(matrix, np.full(size, 1 / size), chances, rtol=1e-12, maxiter=5000, M=scaling)
        if np.isfinite(found).all() and found.max() > 0:
            chances = np.maximum(found, 0) / np.maximum(found, 0).sum()
        if np.abs(balance @ chances).sum() < _RESIDUAL:
            return chances
    raise GpupsiError(
        "the solver did not converge: the model is too large or too stiff for it. Use estimate."
    )
