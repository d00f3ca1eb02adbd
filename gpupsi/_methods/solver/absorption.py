"""Which closed class a chain ends in.

Send the chain back to its start whenever it enters a closed class. That chain is irreducible, and the flow
into each class is in proportion to the chance of ending there. So the steady-state solver does the work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpupsi._analysis.reachable import reached_from
from gpupsi._types import Array


class Absorption(NamedTuple):
    shares: Array  # the chance of ending in each class
    visits: Array  # to each transient state, on average; 0 for the others
    error: float  # a bound on the sum of the shares' errors


def absorb(
    rates: Any, classes: Array, start: Array, steady_state: Callable[[Any], tuple[Array, float]]
) -> Absorption:
    """`classes` numbers each state's closed class, or is -1. `start` is a probability for each state."""
    from scipy import sparse

    transient, count = np.flatnonzero(classes < 0), int(classes.max()) + 1
    # The new states: the transient ones, one for each class, and one from which the chain starts again.
    new, again = classes + len(transient), len(transient) + count
    new[transient] = range(len(transient))
    moves, starts, leaving = rates[transient].tocoo(), np.flatnonzero(start), rates[transient].sum(axis=1)
    rows = np.concatenate([moves.row, np.arange(len(transient), again), np.full(len(starts), again)])
    columns = np.concatenate([new[moves.col], np.full(count, again), new[starts]])
    chances = np.concatenate([moves.data / leaving[moves.row], np.ones(count), start[starts]])
    restarted = sparse.csr_array((chances, (rows, columns)), shape=(again + 1,) * 2)
    kept, found = reached_from(restarted, np.array([again])), np.zeros(again + 1)
    found[kept], error = steady_state(restarted[kept][:, kept])
    visits = np.zeros(len(classes))
    visits[transient] = found[: len(transient)] / found[again]
    shares = found[len(transient) : again]
    return Absorption(shares / shares.sum(), visits, 2 * error / shares.sum())
