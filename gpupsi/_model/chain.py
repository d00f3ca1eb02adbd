"""Markov chains given by a matrix."""

import hashlib
from typing import Any

import numpy as np

from gpupsi._errors import ModelError, abridged, enough_memory
from gpupsi._model.matrices import Matrix, as_matrix, checked_rows, label_text
from gpupsi._types import Array


class Chain:
    """A finite Markov chain given by its transition matrix or its generator.

    Parameters
    ----------
    matrix : array_like, scipy.sparse matrix, pandas.DataFrame or networkx.Graph
        Square, with rows that all sum to 1 (a transition matrix) or all to 0 (a generator), but for
        rounding. States are numbered from 0, in the order of the rows. A DataFrame's columns are matched
        to its rows by label. A graph's edges have a ``weight``, a ``probability`` or a ``rate``.
    transpose : bool
        Read the matrix by columns.
    generator : bool
        The entries are rates, and the diagonal may be left out.

    Raises
    ------
    ModelError
        If a row is wrong, or the chain has several closed classes and so no single steady state.

    Examples
    --------
    >>> Chain([[0, 2], [1, 0]], generator=True)
    <gpupsi.Chain with 2 states and 4 entries>
    """

    def __init__(self, matrix: Any, *, transpose: bool = False, generator: bool = False) -> None:
        with enough_memory("Give the matrix in a sparse form."):
            entries, self._labels, holds_rates = as_matrix(matrix)
            entries = entries.T.tocsr() if transpose else entries
            self._matrix = checked_rows(Matrix(entries, self._labels, holds_rates or generator))
            count, classes = closed_classes(self._matrix)
        if count > 1:
            names = ["{" + abridged(map(self._name, each), 6) + "}" for each in classes]
            if count > len(names):
                names.append("...")
            raise ModelError(
                f"the chain has {count:,} closed classes, so no single steady state. "
                f"{'They' if self._labels else 'With states numbered from 0, they'} are "
                f"{', '.join(names)}. Sample one of them, or connect them."
            )
        self._recurrent = classes[0]

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """The states' labels, in the order of their numbers. None if the matrix had none."""
        return self._labels

    def _name(self, state: int) -> str:
        return str(state) if self._labels is None else label_text(self._labels[state])

    @property
    def size(self) -> int:
        """The number of states."""
        return int(self._matrix.shape[0])

    def _names(self) -> list[str]:
        return [self._name(state) for state in range(self.size)]

    def _moves(self) -> Any:
        """The rates or probabilities between distinct states of the closed class."""
        from scipy import sparse

        inner = self._matrix[self._recurrent][:, self._recurrent]
        moves = sparse.csr_array(inner - sparse.diags_array(inner.diagonal()))
        moves.eliminate_zeros()
        moves.sort_indices()
        return moves

    def _digest(self) -> str:
        parts = (self._matrix.indptr.astype("<i8"), self._matrix.indices.astype("<i8"), self._matrix.data)
        return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()

    def __repr__(self) -> str:
        return f"<gpupsi.Chain with {self.size:,} states and {self._matrix.nnz:,} entries>"


def class_numbers(matrix: Any) -> Array:
    """For each state of a sparse matrix's graph, its closed communicating class; -1 if it is transient."""
    from scipy.sparse import csgraph

    count, labels = csgraph.connected_components(matrix, connection="strong")
    rows, columns = matrix.nonzero()
    closed = np.ones(count, bool)
    closed[labels[rows[labels[rows] != labels[columns]]]] = False
    firsts, numbers = np.sort(np.unique(labels, return_index=True)[1][closed]), np.full(count, -1)
    numbers[labels[firsts]] = range(len(firsts))
    return numbers[labels]


def closed_classes(matrix: Any) -> tuple[int, list[Array]]:
    """How many there are, and the states of the first six."""
    numbers = class_numbers(matrix)
    count = int(numbers.max()) + 1
    return count, [np.flatnonzero(numbers == k) for k in range(min(count, 6))]
