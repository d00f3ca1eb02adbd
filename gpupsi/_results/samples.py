"""Exact samples, in memory."""

from typing import Any

import numpy as np

from gpupsi._errors import import_extra
from gpupsi._model.model import Model
from gpupsi._results import layout as layouts
from gpupsi._results import plots, storage
from gpupsi._results.display import Result, Table
from gpupsi._results.estimates import column_of, marginals
from gpupsi._results.layout import Arrays
from gpupsi._types import Array, PathLike

_SHOWN_ROWS, _SHOWN_COLUMNS = 10, 16


class _Drawn(Result):
    def __init__(self, header: dict[str, Any], arrays: Arrays) -> None:
        self._header, self._arrays = header, arrays

    @property
    def seed(self) -> int:
        """The seed."""
        return int(self._header["seed"])

    @property
    def start(self) -> int:
        """The index of the first sample."""
        return int(self._header["start"])

    def __len__(self) -> int:
        return int(self._header["count"])

    def _on_host(self, rows: slice = slice(None)) -> Arrays:
        return {
            name: a[rows] if isinstance(a, np.ndarray) else a[rows].get() for name, a in self._arrays.items()
        }

    def _names(self) -> list[str]:
        return layouts.column_names(layouts.layout_of(self._header))

    def _notes(self) -> list[str]:
        return []

    def _table(self) -> Table:
        names = self._names()
        columns = layouts.columns(self._on_host(slice(_SHOWN_ROWS)))[:_SHOWN_COLUMNS]
        cells = [
            (v if missing is None else np.ma.masked_array(v, missing)).tolist() for v, missing in columns
        ]
        rows = list(zip(range(self.start, self.start + len(self)), *cells, strict=False))
        hidden = [
            f"{count:,} more {what}"
            for count, what in [(len(self) - len(rows), "rows"), (len(names) - len(cells), "columns")]
            if count
        ]
        notes = [f"... and {' and '.join(hidden)}"] if hidden else []
        return Table(
            f"{len(self):,} samples, seed {self.seed}",
            ["index", *names[: len(cells)]],
            rows,
            notes + self._notes(),
        )

    def to_pandas(self) -> Any:
        """Return a ``pandas.DataFrame``, indexed by sample. An idle server's phase is missing."""
        pandas = import_extra("pandas", "pandas")
        columns = layouts.columns(self._on_host())
        cells = [
            v if missing is None else pandas.arrays.IntegerArray(v.copy(), missing) for v, missing in columns
        ]
        index = pandas.RangeIndex(self.start, self.start + len(self), name="sample")
        return pandas.DataFrame(dict(zip(self._names(), cells, strict=True)), index=index)

    def save(self, path: PathLike) -> None:
        """Write the samples to a file that `read_samples` reads back.

        Parameters
        ----------
        path : str or path
            Ending in ``.npz``, ``.csv`` or ``.parquet``.
        """
        storage.write(path, self._header, layouts.layout_of(self._header), [self._on_host()])


class Samples(_Drawn):
    """Independent samples of a network's steady state. ``samples["name"]`` is one queue's column, and
    ``samples["name.class"]`` that of one class in it.

    Attributes
    ----------
    model : Model
    split : int or None
        How many samples needed splitting. None when read from a file.
    """

    def __init__(
        self, header: dict[str, Any], arrays: Arrays, model: Model, split: int | None = None
    ) -> None:
        super().__init__(header, arrays)
        self.model, self.split = model, split

    @property
    def queues(self) -> tuple[str, ...]:
        """The queues' names, one for each column."""
        return self.model.queues

    @property
    def counts(self) -> Array:
        """An int32 array (samples, queues). For an unfinished sample, its lower bounds."""
        return self._arrays["counts"]

    @property
    def phases(self) -> dict[str, Array]:
        """For each phase-type queue, its phase from 0, or -1 where it is idle or the sample unfinished."""
        return {name: self._arrays["phases"][:, k] for k, name in enumerate(layouts.phase_queues(self.model))}

    @property
    def upper(self) -> Array:
        """The upper bounds of `counts`, which they equal in every finished sample."""
        return self._arrays.get("upper", self.counts)

    @property
    def finished(self) -> Array:
        """Whether each sample coupled. All do, unless bounds were accepted."""
        return self._arrays["finished"][:, 0] if "finished" in self._arrays else np.ones(len(self), bool)

    def __getitem__(self, queue: str) -> Array:
        return column_of(self.model, queue, self.counts, self._arrays.get("classes"))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the samples' exactness rests on that was only measured."""
        return tuple(self._header.get("notes", ()))

    def _notes(self) -> list[str]:
        counts = {"needed splitting": self.split, "are unfinished": len(self) - int(self.finished.sum())}
        return [f"{count:,} samples {what}." for what, count in counts.items() if count] + list(self.notes)

    def plot(self) -> Any:
        """Return a matplotlib figure of each queue's marginal distribution."""
        return plots.distributions(marginals(self.queues, self._on_host()["counts"]))


class ChainSamples(_Drawn):
    """Independent samples of an explicit chain's steady state."""

    @property
    def states(self) -> Array | None:
        """The states, from 0. None if the run stopped once a reward had coupled."""
        return self._arrays["states"][:, 0] if "states" in self._arrays else None

    @property
    def rewards(self) -> Array | None:
        """The reward of each sample, if a reward vector was given."""
        return self._arrays["rewards"][:, 0] if "rewards" in self._arrays else None

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The label of each state of the chain, as text, if it has some. `states` are places in this."""
        labels = self._header["chain"].get("labels")
        return None if labels is None else tuple(labels)

    def _table(self) -> Table:
        table, labels = super()._table(), self.labels
        if labels is None or self.states is None:
            return table
        return table._replace(
            columns=[*table.columns, "label"], rows=[(*row, labels[row[1]]) for row in table.rows]
        )

    def to_pandas(self) -> Any:
        """Return a ``pandas.DataFrame``, indexed by sample, with each state's label if there are any."""
        frame = super().to_pandas()
        if self.labels is not None and self.states is not None:
            frame["label"] = import_extra("pandas", "pandas").Categorical.from_codes(self.states, self.labels)
        return frame

    def plot(self) -> Any:
        """Return a matplotlib figure of the distribution of the states or the rewards."""
        title, size = f"{len(self):,} samples", self._header["chain"]["size"]
        if self.states is None:
            return plots.distributions(marginals([title], self._arrays["rewards"]), "reward")
        names = self.labels or [str(state) for state in range(size)]
        return plots.states(names, np.bincount(self.states, minlength=size) / len(self), title=title)


def stored(path: PathLike) -> Samples | ChainSamples:
    header, arrays = storage.read(path)
    return (
        Samples(header, arrays, Model(**header["model"]))
        if "model" in header
        else ChainSamples(header, arrays)
    )
