"""Files of samples. Each carries a header: the model, the seed, the index range and the versions."""

import json
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from gpupsi._checks import check_memory
from gpupsi._errors import GpupsiError, ModelError, import_extra
from gpupsi._results import csv_files
from gpupsi._results import layout as layouts
from gpupsi._results.layout import IDLE, Arrays, Layout
from gpupsi._runs.atomic import replacing
from gpupsi._runs.provenance import check_format
from gpupsi._types import PathLike

_Header = dict[str, Any]
_ROW_GROUP_CELLS = 2**22


def _write_npz(path: Path, header: _Header, layout: Layout, parts: Iterable[Arrays]) -> None:
    check_memory(
        header["count"] * layouts.record_type(layout).itemsize, "Write .parquet or .csv, which stream."
    )
    with replacing(path) as file:
        arrays: dict[str, Any] = layouts.gather(layout, header["count"], parts)
        if "counts" in layout:
            arrays["queues"] = np.array(layout["counts"].columns)
        flat = {name: arrays[name][:, 0] for name in ("states", "rewards", "finished") if name in arrays}
        np.savez(file, header=json.dumps(header), **arrays | flat)


def _read_npz(path: Path) -> tuple[_Header, Arrays]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        header = json.loads(str(stored["header"]))
        check_format(header, path)
        return header, {name: stored[name].reshape(header["count"], -1) for name in header["arrays"]}


def _write_parquet(path: Path, header: _Header, layout: Layout, parts: Iterable[Arrays]) -> None:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    names = layouts.column_names(layout)
    types = [arrow.from_numpy_dtype(np.dtype(dtype)) for dtype, columns in layout.values() for _ in columns]
    schema = arrow.schema(zip(names, types, strict=True), metadata={"gpupsi": json.dumps(header)})
    with replacing(path) as file, parquet.ParquetWriter(file, schema, write_page_checksum=True) as writer:
        # The footer is kept in memory and grows with each row group, so small parts are pooled.
        pooled: list[Any] = []
        for arrays in parts:
            cells = [arrow.array(values, mask=missing) for values, missing in layouts.columns(arrays)]
            pooled.append(arrow.table(cells, schema=schema))
            if sum(map(len, pooled)) * len(names) >= _ROW_GROUP_CELLS:
                writer.write_table(arrow.concat_tables(pooled))
                pooled = []
        if pooled:
            writer.write_table(arrow.concat_tables(pooled))


def _read_parquet(path: Path) -> tuple[_Header, Arrays]:
    with import_extra("pyarrow.parquet", "parquet").ParquetFile(
        path, page_checksum_verification=True
    ) as file:
        header = json.loads(file.schema_arrow.metadata[b"gpupsi"])
        check_format(header, path)
        layout = layouts.layout_of(header)
        if file.metadata.num_rows != header["count"]:
            raise ValueError(f"it has {file.metadata.num_rows:,} rows, not {header['count']:,}")
        check_memory(
            header["count"] * layouts.record_type(layout).itemsize, "Read it in batches, with pyarrow."
        )
        batches = (
            [
                (cells.fill_null(IDLE) if cells.null_count else cells).to_numpy(zero_copy_only=False)
                for cells in batch.columns
            ]
            for batch in file.iter_batches(columns=layouts.column_names(layout))
        )
        return header, layouts.gather(
            layout, header["count"], (layouts.from_columns(layout, cells) for cells in batches)
        )


_FORMATS: dict[str, tuple[Callable[..., None], Callable[[Path], tuple[_Header, Arrays]]]] = {
    ".npz": (_write_npz, _read_npz),
    ".csv": (csv_files.write, csv_files.read),
    ".parquet": (_write_parquet, _read_parquet),
}


def check_suffix(path: PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in _FORMATS:
        raise GpupsiError(
            f"{path}: samples are kept as {', '.join(_FORMATS)}. End the name with one of these."
        )
    return suffix


def write(path: PathLike, header: _Header, layout: Layout, parts: Iterable[Arrays]) -> None:
    """The destination is opened before the first part is asked for."""
    _FORMATS[check_suffix(path)][0](Path(path), header, layout, parts)


def read(path: PathLike) -> tuple[_Header, Arrays]:
    reader = _FORMATS[check_suffix(path)][1]
    if not Path(path).is_file():
        raise GpupsiError(f"{path}: there is no such file. Check the path.")
    try:
        return reader(Path(path))
    except (
        ModelError,
        OSError,
        EOFError,
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        zipfile.BadZipFile,
    ) as error:
        raise GpupsiError(
            f"{path}: this is damaged, or gpupsi did not write it ({error}). Draw the samples again."
        ) from error
