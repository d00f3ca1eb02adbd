"""Elimination that never subtracts (Grassmann, Taksar and Heyman 1985), a dense front at a time.

Watching a chain only outside a group of states gives another chain. Its chances are sums of products of
the old ones, and the chance of leaving a state is the sum over the ways out, never one less the chance of
staying. So nothing cancels, and the smallest probability has the relative precision of the largest.
"""

from typing import Any

import numpy as np

from gpupsi._errors import TooLarge
from gpupsi._methods.solver.dissection import Dissection, arrange
from gpupsi._stop import Stop
from gpupsi._types import Array

_BLOCK = 32  # states; below this, products of matrices gain nothing on a loop
_MOST_WELLS = 8  # each costs a fresh start
_MOST_SLOW_OPERATIONS = 2e9  # in extended precision, which has no fast products
_WALK = 100_000  # steps, which take a fraction of what a fresh start on a large chain would


class _Well(Exception):
    """A state is left so seldom that the visits to it may overflow."""

    def __init__(self, position: int) -> None:
        self.position = position


def steady_state(jumps: Any, links: Any, groups: list[Array], stop: Stop) -> Array:
    """Of the chain with these chances of each jump. The likeliest states are kept to the end, so that the
    others' probabilities can underflow but not overflow."""
    kept = [_likely_state(jumps)]
    dtype: np.dtype[Any] = np.dtype(np.float64)
    while len(kept) <= _MOST_WELLS and (plan := arrange(links, groups, kept)):
        try:
            with np.errstate(all="ignore"):
                shares = _substitute(plan, _eliminate(jumps, plan, dtype, stop), dtype)
            return (shares / shares.sum()).astype(float)
        except _Well as well:
            if (state := int(plan.order[well.position])) not in kept:
                kept = [*kept, state]
            elif dtype != np.longdouble and plan.operations <= _MOST_SLOW_OPERATIONS:
                dtype = np.dtype(np.longdouble)
            else:
                break
    raise TooLarge(
        "this chain has groups of states between which it moves so seldom that their shares are beyond "
        "floating point. Solve each group by itself."
    )


def _likely_state(jumps: Any) -> int:
    state = 0
    if jumps.shape[0] > _WALK // 10:
        reach = np.concatenate([[0], np.cumsum(jumps.data)])
        for uniform in np.random.default_rng(0).random(_WALK).tolist():
            first, end = jumps.indptr[state], jumps.indptr[state + 1]
            state = jumps.indices[min(max(reach.searchsorted(reach[first] + uniform) - 1, first), end - 1)]
    return int(state)


def _eliminate(jumps: Any, plan: Dissection, dtype: np.dtype[Any], stop: Stop) -> list[Array]:
    """For each group, the visits to its states for each visit to a state of its border."""
    rows = jumps[plan.order][:, plan.order]
    columns, place = rows.T.tocsr(), np.zeros(len(plan.order), np.int64)
    passed: dict[int, list[tuple[Array, Array]]] = {}
    visits = []
    for group, border in enumerate(plan.borders):
        stop.check()
        first, end = plan.starts[group : group + 2]
        own = end - first
        place[first:end], place[border] = np.arange(own), own + np.arange(len(border))
        front = np.zeros((own + len(border),) * 2, dtype)
        for matrix, view in (rows, front), (columns, front.T):
            span = slice(matrix.indptr[first], matrix.indptr[end])
            mine, other = (
                np.repeat(np.arange(own), np.diff(matrix.indptr[first : end + 1])),
                matrix.indices[span],
            )
            later = other >= first
            view[mine[later], place[other[later]]] = matrix.data[span][later]
        for states, chances in passed.pop(group, []):
            front[np.ix_(place[states], place[states])] += chances
        visits.append(front[own:, :own] @ _visits(front[:own, :own], front[:own, own:].sum(axis=1), first))
        heir = int(np.searchsorted(plan.starts, border[0], "right")) - 1
        passed.setdefault(heir, []).append((border, front[own:, own:] + visits[-1] @ front[:own, own:]))
    return visits


def _visits(inner: Array, exits: Array, first: int) -> Array:
    """The mean visits to each state from each, before an exit. The diagonal of `inner` is never read."""
    size, most = len(exits), np.finfo(exits.dtype).max ** 0.8
    if size <= _BLOCK:
        table = np.hstack([inner, exits[:, None], np.eye(size, dtype=exits.dtype)])
        for k, row in enumerate(table):
            if not (leaving := row[k + 1 : size + 1].sum()) * most > 1:
                raise _Well(first + k)
            row /= leaving
            row[k] = 0
            table += table[:, k, None] * row
        visits = table[:, size + 1 :]
    else:
        a, b = slice(size // 2), slice(size // 2, None)
        early = _visits(inner[a, a], exits[a] + inner[a, b].sum(axis=1), first)
        out, back = early @ inner[a, b], inner[b, a] @ early
        late = _visits(inner[b, b] + inner[b, a] @ out, exits[b] + back @ exits[a], first + size // 2)
        across = out @ late
        visits = np.block([[early + across @ back, across], [late @ back, late]])
    if not visits.max() < most:
        raise _Well(first + int(np.nan_to_num(visits.diagonal()).argmax()))
    return visits


def _substitute(plan: Dissection, visits: list[Array], dtype: np.dtype[Any]) -> Array:
    shares, most = np.ones(len(plan.order), dtype), np.finfo(dtype).max ** 0.9
    for group in reversed(range(len(visits))):
        first, end = plan.starts[group : group + 2]
        shares[first:end] = shares[plan.borders[group]] @ visits[group]
        if not shares[first:end].max() < most:
            raise _Well(first + int(np.nan_to_num(shares[first:end]).argmax()))
    return shares[np.argsort(plan.order)]
