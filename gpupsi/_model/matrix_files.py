"""Matrix Market and MARCA files.

SciPy's reader is not used: it takes "1/3" for 1 and "0,5" for 0 without a word, and knows no MARCA.
"""

import math
from array import array
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from gpupsi import _limits
from gpupsi._errors import ModelError

_Line = tuple[int, list[str]]


def read_marca(text: str) -> Any:
    return _coordinates(_lines(text), symmetric=False)


def read_matrix_market(text: str) -> Any:
    banner = text.lstrip().partition("\n")[0].lower().split()
    if len(banner) != 5 or banner[:2] != ["%%matrixmarket", "matrix"]:
        _fail(1, "expected a banner such as '%%MatrixMarket matrix coordinate real general'.")
    layout, field, symmetry = banner[2:]
    if layout not in ("coordinate", "array") or field not in ("real", "double", "integer"):
        _fail(1, f"a chain needs real entries, in coordinate or array form, not '{layout} {field}'.")
    if symmetry not in ("general", "symmetric"):
        _fail(1, f"a chain's matrix is 'general' or 'symmetric', not {symmetry!r}.")
    return (_coordinates if layout == "coordinate" else _dense)(_lines(text), symmetry == "symmetric")


def _fail(line: int, problem: str) -> NoReturn:
    raise ModelError(f"line {line}: {problem}")


def _lines(text: str) -> Iterator[_Line]:
    for number, line in enumerate(text.split("\n"), 1):
        words = line.replace('"', " ").replace("−", "-").split()
        if words and words[0][0] not in "%#":
            yield number, words


def _number(word: str, line: int) -> float:
    top, slash, bottom = word.lower().replace("d", "e").partition("/")  # Fortran writes 1.0D-3
    try:
        value = float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        _fail(line, f"{word[:40]!r} is not a finite number. Write it like 0.25, 2.5e-1 or 1/4.")
    return value


def _whole(word: str, line: int, what: str, most: int, least: int = 1) -> int:
    value = _number(word, line)
    if not value.is_integer() or not least <= value <= most:
        _fail(line, f"{what} must be a whole number from {least} to {most:,}, but it is {word[:40]!r}.")
    return int(value)


def _header(lines: Iterator[_Line], names: list[str]) -> tuple[int, _Line]:
    line, words = next(lines, (1, []))
    if len(words) != len(names):
        _fail(line, f"expected the numbers of {', '.join(names)}, separated by spaces.")
    rows, columns = (_whole(word, line, "the size", _limits.CHAIN_STATES) for word in words[:2])
    if rows != columns:
        _fail(line, f"the matrix must be square, but it is {rows} by {columns}.")
    return rows, (line, words)


def _coordinates(lines: Iterator[_Line], symmetric: bool) -> Any:
    from scipy import sparse

    size, (first, words) = _header(lines, ["rows", "columns", "non-zeros"])
    declared = _whole(words[2], first, "the number of non-zeros", size * size, least=0)
    places, rows, columns, values = array("q"), array("q"), array("q"), array("d")
    for line, words in lines:
        if len(words) != 3:
            _fail(line, "expected a row, a column and a value, separated by spaces.")
        row, column = _whole(words[0], line, "the row", size), _whole(words[1], line, "the column", size)
        for i, j in {(row, column), (column, row)} if symmetric else [(row, column)]:
            places.append(line)
            rows.append(i - 1)
            columns.append(j - 1)
            values.append(_number(words[2], line))
    if (found := len(np.unique(places))) != declared:
        _fail(first, f"{declared:,} entries are declared, but {found:,} follow. Is the file complete?")
    cells = np.asarray(rows) * size + np.asarray(columns)
    order = np.argsort(cells, kind="stable")
    for repeat in order[1:][np.diff(cells[order]) == 0][:1]:
        _fail(
            places[repeat], f"row {rows[repeat] + 1}, column {columns[repeat] + 1} is given twice. Keep one."
        )
    return sparse.coo_array((np.asarray(values), (np.asarray(rows), np.asarray(columns))), shape=(size, size))


def _dense(lines: Iterator[_Line], symmetric: bool) -> Any:
    size, (first, _) = _header(lines, ["rows", "columns"])
    values = np.fromiter((_number(word, line) for line, words in lines for word in words), float)
    wanted = size * (size + 1) // 2 if symmetric else size * size
    if len(values) != wanted:
        _fail(
            first, f"this size calls for {wanted:,} values, but {len(values):,} follow. Is the file complete?"
        )
    if not symmetric:
        return values.reshape(size, size).T
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = values
    return matrix + np.triu(matrix, 1).T
