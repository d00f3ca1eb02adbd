"""One table for each result, shown as text, HTML, CSV or a DataFrame."""

import csv
import html
import io
import math
import shutil
import sys
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from gpupsi._errors import import_extra

MOST_ROWS = 200  # that are shown; CSV and pandas get them all


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()
    keys: int = 1  # the columns that name a row

    def _cells(self) -> list[list[str]]:
        more = [["..."] * len(self.columns)] if len(self.rows) > MOST_ROWS else []
        return [list(self.columns), *([show(cell) for cell in row] for row in self.rows[:MOST_ROWS]), *more]

    def text(self) -> str:
        """Columns that do not fit the terminal go in further blocks below, beside the keys again."""
        cells, room = self._cells(), shutil.get_terminal_size().columns
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        is_text = [isinstance(cell, str) for cell in (self.rows[0] if self.rows else self.columns)]
        keys = self.keys if sum(widths[: self.keys]) + 2 * self.keys <= room // 2 else 1
        rest = sum(widths[1:]) + 2 * len(widths[1:])
        widths[0] = min(widths[0], max(room - rest, room // 3))
        blocks = [list(range(keys))]
        for column in range(keys, len(widths)):
            if len(blocks[-1]) > keys and sum(widths[k] + 2 for k in blocks[-1]) + widths[column] > room:
                blocks.append(list(range(keys)))
            blocks[-1].append(column)

        def lines(row: list[str], block: list[int]) -> list[str]:
            alone = textwrap.wrap(row[0], room) if len(row[0]) > widths[0] else []  # a long name gets a line
            row = ["", *row[1:]] if alone else row
            return [
                *alone,
                "  ".join(
                    (str.ljust if is_text[k] else str.rjust)(row[k], widths[k]) for k in block
                ).rstrip(),
            ]

        body = "\n\n".join("\n".join(line for row in cells for line in lines(row, block)) for block in blocks)
        return "\n".join([prose(self.title), body, *map(prose, self.notes)])

    def html(self) -> str:
        head, *body = self._cells()
        rows = [("th", head), *(("td", row) for row in body)]
        lines = [
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in rows
        ]
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<table><caption>{html.escape(self.title)}</caption>{''.join(lines)}</table>{notes}"

    def csv(self) -> str:
        return csv_text([self.columns, *self.rows])


def prose(text: str) -> str:
    """Broken between words on a terminal. A pipe gets whole lines, which can be searched."""
    if sys.stdout is None or not sys.stdout.isatty():
        return text
    return textwrap.fill(text, shutil.get_terminal_size().columns, break_on_hyphens=False)


def csv_text(rows: Sequence[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that keeps it text."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@")) else cell for cell in row]
        for row in rows
    )
    return out.getvalue()


def show(cell: Any) -> str:
    if isinstance(cell, float):
        return "n/a" if math.isnan(cell) else f"{cell:.6g}"
    return "" if cell is None else str(cell)


def finite(value: Any) -> Any:
    """JSON has no NaN or infinity; they become null."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Result(ABC):
    @abstractmethod
    def _table(self) -> Table:
        """The summary that is printed."""

    def _data(self) -> Table:
        """The rows that are exported."""
        return self._table()

    def to_pandas(self) -> Any:
        """Return the result as a ``pandas.DataFrame``. Needs the ``pandas`` extra."""
        table = self._data()
        return import_extra("pandas", "pandas").DataFrame(table.rows, columns=table.columns)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
