"""The arrays that make up samples, and the columns that those become in a table."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpupsi._model.model import Model
from gpupsi._types import Array

Arrays: TypeAlias = dict[str, Array]  # each [sample, column]
IDLE = -1  # the phase of an idle server


class Block(NamedTuple):
    dtype: str
    columns: tuple[str, ...]


Layout: TypeAlias = dict[str, Block]


def phase_queues(model: Model) -> list[str]:
    return [queue.name for queue in model._network.queues if queue.service is not None]


def network_layout(model: Model, bounds: bool) -> Layout:
    layout = {"counts": Block("<i4", model.queues)}
    if classes := model._network.counted_classes:
        layout["classes"] = Block(
            "<i4", tuple(f"{queue}.{kind}" for queue in model.queues for kind in classes)
        )
    if servers := phase_queues(model):
        layout["phases"] = Block("i1", tuple(f"{name}.phase" for name in servers))
    if bounds:
        layout["upper"] = Block("<i4", tuple(f"{name}.upper" for name in model.queues))
        layout["finished"] = Block("?", ("finished",))
    return layout


def chain_layout(rewards: bool) -> Layout:
    return {"rewards": Block("<f8", ("reward",))} if rewards else {"states": Block("<i4", ("state",))}


def layout_of(header: dict[str, Any]) -> Layout:
    if "model" in header:
        return network_layout(Model(**header["model"]), "upper" in header["arrays"])
    return chain_layout("rewards" in header["arrays"])


def record_type(layout: Layout) -> np.dtype[Any]:
    return np.dtype([(name, dtype, (len(columns),)) for name, (dtype, columns) in layout.items()])


def as_records(layout: Layout, arrays: Arrays) -> bytes:
    records = np.empty(length(arrays), record_type(layout))
    for name, array in arrays.items():
        records[name] = array
    return records.tobytes()


def column_names(layout: Layout) -> list[str]:
    """A name that a queue has taken already gets underscores, so that all differ."""
    names: dict[str, None] = {}
    for block in layout.values():
        for name in block.columns:
            while name in names:
                name += "_"
            names[name] = None
    return list(names)


def columns(arrays: Arrays) -> list[tuple[Array, Array | None]]:
    """Each column, with a mask of its missing values if it can have some."""
    return [
        (column, column == IDLE if name == "phases" else None)
        for name, array in arrays.items()
        for column in array.T
    ]


def from_columns(layout: Layout, cells: list[Array]) -> Arrays:
    rest = iter(cells)
    return {
        name: np.stack([next(rest) for _ in names], axis=1).astype(dtype)
        for name, (dtype, names) in layout.items()
    }


def allocate(layout: Layout, size: int) -> Arrays:
    return {name: np.empty((size, len(names)), dtype) for name, (dtype, names) in layout.items()}


def gather(layout: Layout, size: int, parts: Iterable[Arrays]) -> Arrays:
    whole, at = allocate(layout, size), 0
    for part in parts:
        for name, array in part.items():
            whole[name][at : at + len(array)] = array
        at += length(part)
    return whole


def length(arrays: Arrays) -> int:
    return int(next(iter(arrays.values())).shape[0])
