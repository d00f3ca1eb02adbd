"""A matrix as a table of text: CSV, TSV or plain, with or without labels."""

import csv
import itertools
import re

import numpy as np

from gpupsi._errors import ModelError, notice
from gpupsi._formats.matrix.words import Line, fail, number
from gpupsi._model.matrices import Matrix, labelled
from gpupsi._types import Array

_SEPARATORS = "\t;|, "  # in the order of trial: a comma may be a decimal one, and a space mere padding
_NUMERIC = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([ed][-+]?\d+)?(\s*%|\s*/\s*[\d.,]+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
# Comments and rules.
_SKIPPED = re.compile(r"""\s*([#%](?![,;\t]\S|[A-Z/0]+[!?]|N/A)|"?sep=|[-=+|: ]*$)""", re.IGNORECASE)
_MOST_CAPTIONS = 3  # lines above the table, and below it
_BLANKS = ("", "-", "–")


def read_table(text: str) -> Matrix:
    numbered = enumerate(text.replace("−", "-").split("\n"), 1)
    lines = [(at, line) for at, line in numbered if not _SKIPPED.match(line) and line.strip('\t;|, "')]
    if lines and lines[0][1].lstrip().startswith("["):  # as NumPy, Python and MATLAB print it
        lines = [(at, row) for at, line in lines for row in re.split(r"\]\s*,?\s*\[|;", line)]
        lines = [(at, bare) for at, line in lines if (bare := line.strip("[], \t"))]
    if not lines:
        raise ModelError("the file has no rows. Is it the right one?")
    try:
        return _read(lines)
    except ModelError:
        if (found := _between_captions(lines)) is None:
            raise
        return found


def _between_captions(lines: list[tuple[int, str]]) -> Matrix | None:
    """A title or a footnote that has separators and numbers looks like a row. It is taken for what it is if
    it has words, none of them a state's label, and a blank line or its number of cells sets it apart."""
    for above, below in sorted(itertools.product(range(_MOST_CAPTIONS + 1), repeat=2), key=sum)[1:]:
        end = len(lines) - below
        if end - above < 2:
            continue
        captions, separator = lines[:above] + lines[end:], _separator(lines[above:end])
        outer = [*lines[: above + 1], *lines[end - 1 :]]
        cells = {at: [cell for cell in _cells(line, separator) if cell] for at, line in outer}
        width = len(cells[lines[end - 1][0]])
        borders = [
            (lines[k][0], lines[inner][0])
            for k, inner in ((above - 1, above), (end, end - 1))
            if 0 <= k < len(lines)
        ]
        if any(abs(at - inner) == 1 and len(cells[at]) >= width for at, inner in borders) or any(
            all(cell in _BLANKS or _NUMERIC.fullmatch(cell) for cell in cells[at]) for at, _ in captions
        ):
            continue
        try:
            found = _read(lines[above:end])
        except ModelError:
            continue
        labels = {label.casefold() for label in found.labels or () if not _NUMERIC.fullmatch(label)}
        if not any(cell.casefold() in labels for at, _ in captions for cell in cells[at]):
            for at, line in captions:
                notice(
                    f"line {at}, {line.strip()[:40]!r}, is taken for a caption, and left out of the matrix."
                )
            return found
    return None


def _separator(lines: list[tuple[int, str]]) -> str:
    sample = [line for _, line in lines[-3:]]
    return max(_SEPARATORS, key=lambda mark: _likeness(sample, mark))


def _read(lines: list[tuple[int, str]]) -> Matrix:
    separator = _separator(lines)
    for at, _ in (line for line in lines if line[1].count('"') % 2):
        fail(at, "a quote is not closed. Keep each label on one line.")
    return _matrix(_tidied(_trimmed([(at, _cells(line, separator, at)) for at, line in lines])))


def _cells(line: str, separator: str, at: int = 0) -> list[str]:
    line = line.strip().replace("\t", " ") if separator == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        if at:
            fail(at, f"{error}. Check its quotes.")
        return []


def _likeness(lines: list[str], separator: str) -> tuple[bool, float]:
    """Whether the separator leaves only numbers after the first cell; else what share of them."""
    cells = [cell for line in lines for cell in _cells(line, separator)[1:]]
    share = sum(cell in _BLANKS or bool(_NUMERIC.fullmatch(cell)) for cell in cells) / max(len(cells), 1)
    return share > 0 and (share == 1 or separator in "\t;") and all(
        separator in line for line in lines
    ), share


def _trimmed(rows: list[Line]) -> list[Line]:
    """Without a title above, notes below, or empty columns at the sides."""
    filled = [[k for k, cell in enumerate(cells) if cell] for _, cells in rows]
    has_numbers = [any(_NUMERIC.fullmatch(cell) for cell in cells) for _, cells in rows]
    if not any(has_numbers):
        fail(rows[0][0], "no numbers follow. Separate them by commas, semicolons, tabs or spaces.")
    widest, size = (
        max(len(cells) for (_, cells), has in zip(rows, has_numbers, strict=True) if has),
        len(rows),
    )
    last = size - has_numbers[::-1].index(True)
    first = max(has_numbers.index(True) - 1, 0)
    if not has_numbers[first] and (
        len(filled[first]) < widest - 2 or len(filled[first]) == 1 < last - first - 1
    ):
        first += 1
    rows, filled = rows[first:last], filled[first:last]
    left, right = min(each[0] for each in filled), max(each[-1] for each in filled) + 1
    if (
        right - left < len(rows) - 1 + has_numbers[first]
    ):  # an empty column is then a state that nothing enters
        left, right = 0, min(widest, max(right, len(rows)))
    return [(at, cells[left:right]) for at, cells in rows]


def _tidied(rows: list[Line]) -> list[Line]:
    """With the labels first, and without spacer columns or columns of remarks."""
    if len({len(cells) for _, cells in rows}) > 1 or len(rows) < 2:
        return rows
    columns = list(zip(*(cells for _, cells in rows), strict=True))
    if sum(map(any, columns)) >= len(rows):
        columns = [column for column in columns if any(column)]
    texts = [
        c for c in columns if any(c[1:]) and not any(map(_NUMERIC.fullmatch, c)) and set(c[1:]) - {*_BLANKS}
    ]
    if texts and len(columns) - len(texts) == len(rows) - 1:
        heads = {column[0].casefold() for column in columns}
        labels = max(texts, key=lambda column: sum(cell.casefold() in heads for cell in column[1:]))
        for column in (column for column in texts if column is not labels):
            notice(f"the column {column[0]!r} holds text, and is left out of the matrix.")
        columns = [labels, *(column for column in columns if column not in texts)]
    return [(at, [column[k] for column in columns]) for k, (at, _) in enumerate(rows)]


def _is_labels(cells: list[str]) -> bool:
    counting = [[str(k + base) for k in range(len(cells))] for base in (0, 1)]
    return cells in counting or all(cell not in _BLANKS and not _NUMERIC.fullmatch(cell) for cell in cells)


def _matrix(rows: list[Line]) -> Matrix:
    (first, head), width = rows[0], len(rows[-1][1])
    if len(head) == width - 1 == len(rows) - 1:  # R and pandas print no corner
        head = ["", *head]
    for at, cells in [(first, head), *rows[1:]]:
        if len(cells) != width:
            fail(
                at, f"there are {len(cells)} cells here and {width} in the last row. Give every row as many."
            )
    side = [cells[0] for _, cells in rows[1:]]
    if len(rows) == width > 1 and not _NUMERIC.fullmatch(head[0]):
        is_named = not any(cell in _BLANKS or _NUMERIC.fullmatch(cell) for cell in side)
        if is_named or (set(side) == set(head[1:]) and len(set(side)) == len(side)):
            if not is_named and all(cells[k] in _BLANKS for k, (_, cells) in enumerate(rows)):
                fail(first, "these numbers may be labels or rates. Write 0 on the diagonal.")
            return labelled(_values([(at, cells[1:]) for at, cells in rows[1:]]), side, head[1:])
    if len(rows) == width + 1 and _is_labels(head):
        return labelled(_values(rows[1:]), None, head)
    if len(rows) == width - 1 and _is_labels([head[0], *side]):
        return labelled(_values([(at, cells[1:]) for at, cells in rows]), [head[0], *side], None)
    if len(rows) != width and _is_labels(head[1:]) and _is_labels(side):
        labelled(None, side, head[1:])  # which names the label that only one of them has
    if len(rows) != width:
        fail(
            first,
            f"the matrix must be square, but there are {len(rows):,} rows of {width:,} cells, labels "
            "included.",
        )
    return Matrix(_values(rows))


def _values(rows: list[Line]) -> Array:
    commas = [(at, cell) for at, cells in rows if "," in "".join(cells) for cell in cells if "," in cell]
    if commas and (
        any("." in "".join(cells) for _, cells in rows) or all(_GROUPED.fullmatch(c) for _, c in commas)
    ):
        fail(
            commas[0][0],
            f"the comma in {commas[0][1]!r} may mark decimals or thousands. Write every number like 1234.5.",
        )

    def value(cell: str, at: int) -> float:
        if cell in _BLANKS:
            return 0.0
        return number(cell.replace(",", ".").rstrip("% "), at) / (100 if cell.endswith("%") else 1)

    return np.array([[0.0 if cell == "0" else value(cell, at) for cell in cells] for at, cells in rows])
