"""Samples as CSV. The table stays plain, so any tool reads it; its header goes in a file beside it."""

import contextlib
import csv
import json
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpupsi._checks import check_memory
from gpupsi._errors import GpupsiError
from gpupsi._expressions.names import tidy
from gpupsi._results import layout as layouts
from gpupsi._results.display import csv_text
from gpupsi._results.layout import IDLE, Arrays, Layout
from gpupsi._runs.atomic import replacing
from gpupsi._runs.provenance import check_format
from gpupsi._text import read_text
from gpupsi._types import Array

_CHUNK_CELLS = 2**19


def _sidecar(path: Path) -> Path:
    return path.with_name(path.name + ".json")


def _checksum(layout: Layout, arrays: Arrays, so_far: int = 0) -> int:
    """Of the values, not of their spelling, so that a file saved again by a spreadsheet still matches."""
    return zlib.crc32(layouts.as_records(layout, arrays), so_far)


def write_table(file: BinaryIO, layout: Layout, parts: Iterable[Arrays]) -> int:
    """Returns the checksum."""
    names, checksum = layouts.column_names(layout), 0
    head, rows = csv_text([names]).encode(), max(1, _CHUNK_CELLS // len(names))
    for arrays in parts:
        checksum = _checksum(layout, arrays, checksum)
        for at in range(0, layouts.length(arrays), rows):
            file.write(
                head
                + _lines(layouts.columns({name: array[at : at + rows] for name, array in arrays.items()}))
            )
            head = b""
    file.flush()
    return checksum


def write(path: Path, header: dict[str, Any], layout: Layout, parts: Iterable[Arrays]) -> None:
    # Two files cannot be renamed at once. So the header goes first and keeps the one that it replaces.
    with replacing(path) as table, replacing(_sidecar(path)) as beside:
        checksum = write_table(table, layout, parts)
        headers = [{**header, "crc32": checksum}]
        with contextlib.suppress(GpupsiError, OSError, ValueError, KeyError, TypeError):
            headers += _headers(path)[:3] if path.exists() else []
        beside.write(json.dumps({"gpupsi_samples": headers}, indent=1).encode())


def _lines(columns: list[tuple[Array, Array | None]]) -> bytes:
    """Digits are laid out at full width, and the leading zeros then dropped: ten times faster than csv."""
    if columns[0][0].dtype.kind == "f":
        return csv_text(list(zip(*(values.tolist() for values, _ in columns), strict=True))).encode()
    planes = []
    for values, missing in columns:
        rest, digits = np.maximum(values, 0).astype(np.uint32), []
        is_present = np.ones(len(values), bool) if missing is None else ~missing
        for place in range(len(str(rest.max()))):
            shown = rest > 0 if place else is_present
            rest, digit = np.divmod(rest, 10)
            digits.append((digit.astype(np.uint8) + ord("0")) * shown)
        planes += [*reversed(digits), np.full(len(values), ord(","), np.uint8)]
    planes[-1][:] = ord("\n")
    return np.stack(planes, axis=1).tobytes().replace(b"\0", b"")


def _headers(path: Path) -> list[dict[str, Any]]:
    if not _sidecar(path).exists():
        raise GpupsiError(
            f"{path}: its model and seed are kept in {_sidecar(path).name}, which is missing. Put it back."
        )
    return list(json.loads(_sidecar(path).read_bytes())["gpupsi_samples"])


def read(path: Path) -> tuple[dict[str, Any], Arrays]:
    headers = _headers(path)
    check_format(headers[0], path)
    size = path.stat().st_size
    check_memory(30 * size, "Read it in parts, with pandas, or write .parquet.")
    first, _, body = read_text(path, size).strip().partition("\n")
    problem = ValueError(f"its rows are not those that {_sidecar(path).name} describes")
    for header in headers:
        layout = layouts.layout_of(header)
        try:
            arrays = layouts.from_columns(layout, list(_cells(first, body, layout).T))
        except ValueError as error:
            problem = error if header is headers[0] else problem
            continue
        if layouts.length(arrays) == header["count"] and _checksum(layout, arrays) == header["crc32"]:
            return header, arrays
    raise problem


def _cells(first: str, body: str, layout: Layout) -> Array:
    """Columns go by name and blank rows are skipped, as a spreadsheet may have moved or added some."""
    delimiter = next((mark for mark in ",;\t" if mark in body.lstrip().partition("\n")[0]), ",")
    found = [tidy(name).removeprefix("'") for name in next(csv.reader([first], delimiter=delimiter), [])]
    names = [name.removeprefix("'") for name in layouts.column_names(layout)]
    if missing := [name for name in names if name not in found]:
        if len(found) != len(names):
            raise ValueError(f"its first line has no column {missing[0]!r}")
        found = names  # only the spelling changed, or else the checksum will tell
    lines = [line for line in body.split("\n") if line.strip(f' \t"{delimiter}')]
    if not lines:
        raise ValueError("it has no rows")
    used = [found.index(name) for name in names] if len(set(names)) == len(names) else range(len(names))
    converters: Any = (lambda cell: float(cell) if cell.strip() else IDLE) if "phases" in layout else None
    return np.loadtxt(lines, delimiter=delimiter, quotechar='"', ndmin=2, usecols=used, converters=converters)
