"""A file of measured times, as people save it. Its values go into the model, so a stored result needs no
file."""

import csv
import re
from pathlib import Path
from typing import Any

from gpupsi import _limits
from gpupsi._errors import ModelError, notice, suggestion
from gpupsi._text import read_text

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_SKIPPED = re.compile(r"""\s*([#%`]|"?sep=|[-=+|:;, \t"]*$)""", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?total:?|sum:?|mean:?|average:?", re.IGNORECASE)
_MISSING = ("", "-", "na", "n/a", "#n/a", "nan", "null")


def with_measurements(value: Any, folder: Path, place: str = "") -> Any:
    """A model's data, with `values` in place of each law's `file`."""
    if isinstance(value, list):
        return (
            [with_measurements(item, folder, place) for item in value]
            if value and isinstance(value[0], dict)
            else value
        )
    if not isinstance(value, dict):
        return value
    keys = {key.lower(): item for key, item in value.items()}
    if (
        str(keys.get("kind")).lower() != "empirical"
        or not isinstance(keys.get("file"), str)
        or "values" in keys
    ):
        return {
            key: with_measurements(item, folder, f"{place}.{key}".lstrip(".")) for key, item in value.items()
        }
    try:
        times = read_times(folder / keys["file"], keys.get("column"))
    except ModelError as error:
        raise ModelError(f"{place}: {keys['file']}: {error}") from None
    return {key: item for key, item in value.items() if key.lower() not in ("file", "column")} | {
        "values": times
    }


def read_times(path: Path, column: Any) -> list[float]:
    numbered = enumerate(read_text(path, _limits.MODEL_BYTES).split("\n"), 1)
    lines = [
        (at, line) for at, line in numbered if not _SKIPPED.match(line) or line.strip().lower() == "#n/a"
    ]
    if not lines:
        raise ModelError("the file has no times. Is it the right one?")
    separator = _separator([line for _, line in lines], column)
    try:
        rows = [(at, _cells(line, separator)) for at, line in lines]
    except csv.Error as error:
        raise ModelError(f"{error}. Check its quotes.") from None
    first = next((k for k, (_, cells) in enumerate(rows) if any(map(_NUMBER.fullmatch, cells))), len(rows))
    index, times, missing = _column(rows[first - 1][1] if first else [], rows[first:], column), [], 0
    has_points = any("." in "".join(cells[index : index + 1]) for _, cells in rows[first:])
    for at, cells in rows[first:]:
        if any(map(_SUMMARY.fullmatch, cells)):
            notice(f"{path}: line {at} sums up the others, and is left out.")
        elif (cell := cells[index] if index < len(cells) else "").lower() in _MISSING:
            missing += 1
        elif (
            not _NUMBER.fullmatch(cell)
            or (has_points and "," in cell)  # which then marks thousands, or is a slip
            or not 0 <= (time := float(cell.replace(",", "."))) < _limits.MAGNITUDE
        ):
            raise ModelError(
                f"line {at}: expected a time of zero or more, but found {cell[:40]!r}. Correct or remove it."
            )
        else:
            times.append(time)
    if missing:
        notice(f"{path}: lines with no time are left out, {missing:,} in all.")
    return times


def _separator(lines: list[str], column: Any) -> str:
    """A comma alone between digits may be a decimal one. A heading with several cells says that it is not."""
    for mark in "\t;|":
        if mark in lines[-1].strip():
            return mark
    words = [line for line in lines if not any(map(_NUMBER.fullmatch, re.split(r"[\s,\"]+", line)))]
    is_decimal = all(_NUMBER.fullmatch(line.strip(' ",')) for line in lines[-20:] if line not in words)
    if "," in lines[-1] and (
        not is_decimal or isinstance(column, int) or any("," in line for line in words[-1:])
    ):
        return ","
    return " " if all(len(line.split()) > 1 for line in lines[-20:] if line not in words) else "\t"


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    return [cell.rstrip(",;") for cell in cells]


def _column(heading: list[str], rows: list[tuple[int, list[str]]], column: Any) -> int:
    if not rows:
        raise ModelError("the file has no numbers. Give one time on each line.")
    if isinstance(column, int) and 1 <= column <= len(rows[0][1]):
        return column - 1
    if column is not None:
        names = [name.casefold() for name in heading]
        if names.count(wanted := str(column).strip().casefold()) != 1:
            raise ModelError(f"not just one column is named {column!r}. {suggestion(str(column), heading)}")
        return names.index(wanted)
    numeric = [
        k for k, cell in enumerate(rows[0][1]) if _NUMBER.fullmatch(cell) and heading[k : k + 1] != [""]
    ]
    if len(numeric) != 1:
        known = f": {', '.join(map(repr, heading))}" if heading else ", by its number from 1"
        raise ModelError(f"the file has several columns of numbers. Say which with 'column'{known}.")
    return numeric[0]
