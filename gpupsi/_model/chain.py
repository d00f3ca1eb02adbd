"""Markov chains given by a matrix."""

import hashlib
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._types import Array

# Wide enough for single precision and for files written with six digits.
_ROUNDING = 1e-5


class Chain:
    """A finite Markov chain given by its transition matrix or its generator.

    Parameters
    ----------
    matrix : array_like or scipy.sparse matrix
        Square, with rows that all sum to 1 (a transition matrix) or all to 0 (a generator), to within
        1e-5. The diagonal takes up the difference. States are numbered from 0.

    Raises
    ------
    ModelError
        If a row is wrong, or the chain has several closed classes and so no single steady state.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix = _as_sparse(matrix)
        self._check_rows()
        classes = closed_classes(self._matrix)
        if len(classes) > 1:
            raise ModelError(
                f"the chain has {len(classes):,} closed classes, so no single steady state. With states "
                f"numbered from 0, they are {_name_classes(classes)}. Sample one of them, or connect them."
            )
        self._recurrent = classes[0]

    @property
    def size(self) -> int:
        """The number of states."""
        return int(self._matrix.shape[0])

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

    def _check_rows(self) -> None:
        entries = self._matrix.tocoo()
        diagonal = self._matrix.diagonal()
        generator = bool((diagonal < -_ROUNDING * abs(self._matrix).max()).any()) or entries.nnz == 0
        wrong = ~np.isfinite(entries.data) | ((entries.data < 0) & (entries.row != entries.col))
        for at in np.flatnonzero(wrong)[:1]:
            raise ModelError(
                f"{_name_row(entries.row[at])} has {entries.data[at]:g} in column {entries.col[at] + 1}. "
                "Entries must be finite, and only a generator's diagonal may be negative."
            )
        target, slack = (0, _ROUNDING * np.abs(diagonal)) if generator else (1, _ROUNDING)
        sums = self._matrix.sum(axis=1)
        for row in np.flatnonzero(np.abs(sums - target) > slack)[:1]:
            transposed = (np.abs(self._matrix.sum(axis=0) - target) <= slack).all()
            raise ModelError(
                f"{_name_row(row)} sums to {sums[row]:.10g}, but each row of a "
                f"{'generator' if generator else 'transition matrix'} sums to {target}. "
                + ("The columns do: the matrix looks transposed." if transposed else "Correct that row.")
            )

    def __repr__(self) -> str:
        return f"<gpupsi.Chain with {self.size:,} states and {self._matrix.nnz:,} entries>"


def closed_classes(matrix: Any) -> list[Array]:
    """The closed communicating classes of a sparse matrix's graph, by their first state."""
    from scipy.sparse import csgraph

    count, labels = csgraph.connected_components(matrix, connection="strong")
    rows, columns = matrix.nonzero()
    closed = np.ones(count, bool)
    closed[labels[rows[labels[rows] != labels[columns]]]] = False
    states = np.flatnonzero(closed[labels])
    states = states[np.argsort(labels[states], kind="stable")]
    return sorted(np.split(states, np.flatnonzero(np.diff(labels[states])) + 1), key=lambda group: group[0])


def _as_sparse(matrix: Any) -> Any:
    from scipy import sparse

    try:
        if not sparse.issparse(matrix):
            matrix = np.asarray(matrix)
        if np.iscomplexobj(matrix):
            raise TypeError("its entries are complex")
        matrix = matrix.astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"a chain needs a matrix of real numbers: {error}.") from None
    shape = matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or not 1 <= shape[0] <= _limits.CHAIN_STATES:
        raise ModelError(f"the matrix must be square, with 1 to {_limits.CHAIN_STATES:,} rows, not {shape}.")
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _name_row(row: int) -> str:
    return f"row {row + 1} (state {row})"


def _name_classes(classes: list[Array]) -> str:
    names = ["{" + ", ".join(map(str, group[:6])) + ", ..." * (len(group) > 6) + "}" for group in classes[:6]]
    return ", ".join(names) + ", ..." * (len(classes) > 6)
