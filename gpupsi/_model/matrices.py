"""From the ways that people hold a matrix to a checked sparse one, with its states' labels."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupsi import _limits
from gpupsi._checks import is_listing
from gpupsi._errors import ModelError, abridged, notice
from gpupsi._expressions.names import tidy
from gpupsi._types import Array

_ROUNDING = 1e-5  # wide enough for single precision and for files written with six digits
_ROUND_OFF = 1e-12  # of a row's largest entry: what subtracting doubles leaves of a zero
_WIDEST_TYPED = 5e-3  # a row that misses by more has a mistake, however few digits it was typed with


class Matrix(NamedTuple):
    entries: Any
    labels: tuple[Any, ...] | None = None
    holds_rates: bool = False  # its source says so, and may have left out the diagonal


def label_text(label: Any) -> str:
    """Labels are matched as text, since a file gives the number 1 as "1" in one place and 1.0 in another."""
    return tidy(str(int(label) if isinstance(label, float) and label.is_integer() else label))


def shown(labels: Iterable[Any]) -> str:
    return abridged((repr(label_text(label)) for label in labels), 6)


def positions(labels: Sequence[Any], what: str) -> dict[str, int]:
    found: dict[str, int] = {}
    for position, label in enumerate(labels):
        if found.setdefault(label_text(label), position) != position:
            raise ModelError(f"the label {label_text(label)!r} is on two {what}. Give each state its own.")
    return found


def labelled(entries: Any, rows: Sequence[Any] | None, columns: Sequence[Any] | None) -> Matrix:
    """The columns are put in the order of the rows. Labels 0, 1, 2 and so on are only positions."""
    at_row, at_column = positions(rows or (), "rows"), positions(columns or (), "columns")
    spelling = {label.casefold(): label for label in at_row}
    if len(spelling) == len(at_row) == len(at_column) and spelling.keys() == set(
        map(str.casefold, at_column)
    ):
        at_column = {spelling[label.casefold()]: position for label, position in at_column.items()}
    named = [list(at) != list(map(str, range(len(at)))) for at in (at_row, at_column)]
    if at_row and at_row.keys() == at_column.keys():
        entries = entries[:, [at_column[label] for label in at_row]]
    elif all(named) or (any(named) and rows and columns and len(rows) != len(columns)):
        odd = [label for label in (*at_row, *at_column) if (label in at_row) != (label in at_column)]
        raise ModelError(
            f"the rows and the columns must have the same labels, but only one of them has {shown(odd)}. "
            "Give every state a row and a column."
        )
    labels = None
    if named[0]:
        labels = rows
    elif named[1] and at_row.keys() != at_column.keys():
        labels = columns
    return Matrix(entries, None if labels is None else tuple(labels))


def _of_graph(graph: Any) -> Matrix:
    from scipy import sparse

    edges, number = list(graph.edges(data=True)), {node: k for k, node in enumerate(graph)}
    keys = [key for key in ("weight", "probability", "rate") if any(key in data for *_, data in edges)]
    if len(keys) != 1 or not all(keys[0] in data for *_, data in edges):
        raise ModelError("give every edge of the graph one attribute: 'weight', 'probability' or 'rate'.")
    edges += [] if graph.is_directed() else [(b, a, data) for a, b, data in edges if a != b]
    cells = [number[a] for a, _, _ in edges], [number[b] for _, b, _ in edges]
    entries = sparse.coo_array(
        ([float(data[keys[0]]) for *_, data in edges], cells), shape=(len(number),) * 2
    )
    return labelled(entries, list(number), None)._replace(holds_rates=keys[0] == "rate")


def as_matrix(given: Any) -> Matrix:
    """Of an array, a SciPy matrix, a pandas DataFrame or a NetworkX graph. Its entries are in CSR form."""
    from scipy import sparse

    try:
        if hasattr(given, "is_directed"):
            given = _of_graph(given)
        elif hasattr(given, "columns") and hasattr(given, "index"):
            given = labelled(given.to_numpy(), given.index.tolist(), given.columns.tolist())
        found = given if isinstance(given, Matrix) else Matrix(given)
        entries = found.entries
        if not sparse.issparse(entries):
            entries = np.asarray(
                list(entries) if is_listing(entries) and not hasattr(entries, "shape") else entries
            )
        if np.iscomplexobj(entries):
            raise TypeError("its entries are complex")
        shape = entries.shape
        if len(shape) != 2 or shape[0] != shape[1] or not 1 <= shape[0] <= _limits.CHAIN_STATES:
            raise ModelError(
                f"the matrix must be square, with 1 to {_limits.CHAIN_STATES:,} rows, not {shape}."
            )
        entries = sparse.csr_array(entries.astype(float))
    except (TypeError, ValueError) as error:
        raise ModelError(f"a chain needs a matrix of real numbers: {error}.") from None
    entries.sum_duplicates()
    return found._replace(entries=entries)


def checked_rows(matrix: Matrix) -> Any:
    """A transition matrix or a whole generator, without round-off below zero."""
    from scipy import sparse

    def name(row: int) -> str:
        return f"row {row + 1} (state {row if matrix.labels is None else shown([matrix.labels[row]])})"

    entries = matrix.entries
    rows = np.repeat(np.arange(entries.shape[0]), np.diff(entries.indptr))
    if (below := (entries.data < 0) & (rows != entries.indices)).any():
        largest = abs(entries).max(axis=1).toarray().ravel()
        entries.data[below & (entries.data > -_ROUND_OFF * largest[rows])] = 0
    for at in np.flatnonzero(~np.isfinite(entries.data) | (below & (entries.data < 0)))[:1]:
        raise ModelError(
            f"{name(rows[at])} has {entries.data[at]:g} in column {entries.indices[at] + 1}. "
            "Entries must be finite, and only a generator's diagonal may be negative."
        )
    entries.eliminate_zeros()
    diagonal = entries.diagonal()
    is_generator = bool((diagonal < -_ROUNDING * abs(entries).max()).any()) or entries.nnz == 0
    if matrix.holds_rates and not is_generator:  # a rate from a state to itself changes nothing
        moves = entries - sparse.diags_array(diagonal)
        return sparse.csr_array(moves - sparse.diags_array(moves.sum(axis=1)))
    target, scale = (0, np.abs(diagonal)) if is_generator else (1, np.ones(len(diagonal)))
    sums = entries.sum(axis=1)
    off = np.flatnonzero(np.abs(sums - target) > _ROUNDING * scale)
    if not len(off):
        return entries
    across = np.abs(entries.sum(axis=0) - target)
    wrong = off[~_typed(entries[off], sums[off] - target, scale[off])]
    for row in (off if (across <= _ROUNDING * scale).all() else wrong)[:1]:
        if (across <= _WIDEST_TYPED * scale).all():
            cure = "The columns do: the matrix looks transposed. Pass transpose=True, or --transpose."
        else:
            cure = "Correct that row."
            if not diagonal.any():
                cure += " If the entries are rates, pass generator=True, or --generator."
        kind = "generator" if is_generator else "transition matrix"
        raise ModelError(
            f"{name(row)} sums to {sums[row]:.10g}, but each row of a {kind} sums to {target}. {cure}"
        )
    others = f" and {len(off) - 1:,} more" if len(off) > 1 else ""
    mended = "the diagonal takes up the difference" if is_generator else "scaled to sum to 1"
    notice(f"{name(off[0])} sums to {sums[off[0]]:.10g}. Taken as rounding, in that row{others}: {mended}.")
    if not is_generator:
        scale[off] = sums[off]
        entries.data /= np.repeat(scale, np.diff(entries.indptr))
    return entries


def _typed(rows: Any, misses: Array, scale: Array) -> Array:
    """Whether rounding each entry to the decimals that its row shows, three or more, explains the miss."""
    counts, slack = np.diff(rows.indptr), np.zeros(len(misses))
    for decimals in range(6, 2, -1):
        longer = np.abs(rows.data - rows.data.round(decimals)) > 1e-7 * np.abs(rows.data)
        fits = np.bincount(np.repeat(np.arange(len(counts)), counts), longer, len(counts)) == 0
        slack[fits] = 0.499 * counts[fits] * 10.0**-decimals
    return np.abs(misses) < np.minimum(slack, _WIDEST_TYPED * scale)
