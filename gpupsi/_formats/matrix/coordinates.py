"""Matrix Market and MARCA files.

SciPy's reader is not used: it takes "1/3" for 1 and "0,5" for 0 without a word, and knows no MARCA.
"""

from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._formats.matrix.words import Line, fail, lines_of, number, whole


def read_marca(text: str) -> Any:
    return _coordinates(lines_of(text), symmetric=False)


def read_matrix_market(text: str) -> Any:
    banner = text.lstrip().partition("\n")[0].lower().split()
    if len(banner) != 5 or banner[:2] != ["%%matrixmarket", "matrix"]:
        fail(1, "expected a banner such as '%%MatrixMarket matrix coordinate real general'.")
    layout, field, symmetry = banner[2:]
    if layout not in ("coordinate", "array") or field not in ("real", "double", "integer"):
        fail(1, f"a chain needs real entries, in coordinate or array form, not '{layout} {field}'.")
    if symmetry not in ("general", "symmetric"):
        fail(1, f"a chain's matrix is 'general' or 'symmetric', not {symmetry!r}.")
    return (_coordinates if layout == "coordinate" else _dense)(lines_of(text), symmetry == "symmetric")


def _header(lines: Iterator[Line], names: list[str]) -> tuple[int, Line]:
    line, words = next(lines, (1, []))
    if len(words) != len(names):
        fail(line, f"expected the numbers of {', '.join(names)}, separated by spaces.")
    rows, columns = (whole(word, line, "the size", _limits.CHAIN_STATES) for word in words[:2])
    if rows != columns:
        fail(line, f"the matrix must be square, but it is {rows} by {columns}.")
    return rows, (line, words)


def _coordinates(lines: Iterator[Line], symmetric: bool) -> Any:
    from scipy import sparse

    size, (first, words) = _header(lines, ["rows", "columns", "non-zeros"])
    declared = whole(words[2], first, "the number of non-zeros", size * size, least=0)
    places, rows, columns, values = array("q"), array("q"), array("q"), array("d")
    for line, words in lines:
        if len(words) != 3:
            fail(line, "expected a row, a column and a value, separated by spaces.")
        row, column = whole(words[0], line, "the row", size), whole(words[1], line, "the column", size)
        for i, j in {(row, column), (column, row)} if symmetric else [(row, column)]:
            places.append(line)
            rows.append(i - 1)
            columns.append(j - 1)
            values.append(number(words[2], line))
    if (found := len(np.unique(places))) != declared:
        fail(first, f"{declared:,} entries are declared, but {found:,} follow. Is the file complete?")
    cells = np.asarray(rows) * size + np.asarray(columns)
    order = np.argsort(cells, kind="stable")
    for repeat in order[1:][np.diff(cells[order]) == 0][:1]:
        fail(
            places[repeat], f"row {rows[repeat] + 1}, column {columns[repeat] + 1} is given twice. Keep one."
        )
    return sparse.coo_array((np.asarray(values), (np.asarray(rows), np.asarray(columns))), shape=(size, size))


def _dense(lines: Iterator[Line], symmetric: bool) -> Any:
    size, (first, _) = _header(lines, ["rows", "columns"])
    values = np.fromiter((number(word, line) for line, words in lines for word in words), float)
    wanted = size * (size + 1) // 2 if symmetric else size * size
    if len(values) != wanted:
        fail(
            first, f"this size calls for {wanted:,} values, but {len(values):,} follow. Is the file complete?"
        )
    if not symmetric:
        return values.reshape(size, size).T
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = values
    return matrix + np.triu(matrix, 1).T
