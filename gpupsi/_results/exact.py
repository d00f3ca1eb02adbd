"""Exact solutions and simulated trajectories."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupsi._model.chain import Chain
from gpupsi._model.model import Model
from gpupsi._results import plots
from gpupsi._results.display import MOST_ROWS, Result, Table, finite
from gpupsi._results.estimates import column_of, look_up, marginals
from gpupsi._runs.provenance import provenance
from gpupsi._types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result, Mapping[str, float]):
    """The exact steady state. As a mapping, the value of each measure.

    Attributes
    ----------
    queues : tuple of str
        The names of the columns of `counts`; for a chain, ``("state",)``.
    counts : ndarray
        Every combination of counts, one in each row, the last queue changing fastest. For a model that
        goes by its start or has unlimited queues, only those that can occur.
    probabilities : ndarray
        The probability of each row, over all phases.
    model : Model or Chain
    error : float
        0 after elimination. After iterating, a proved bound on the sum of the probabilities' errors.
    notes : tuple of str
    """

    _measures: dict[str, float]
    queues: tuple[str, ...]
    counts: Array
    probabilities: Array
    model: Model | Chain
    error: float = 0.0
    notes: tuple[str, ...] = ()
    _states: int = 0  # with their classes and phases
    _hidden: frozenset[str] = frozenset()  # the rows of a report that cannot happen

    @property
    def labels(self) -> tuple[Any, ...] | None:
        """A chain's labels, one for each probability, if it has some."""
        return self.model.labels if isinstance(self.model, Chain) else None

    def __getitem__(self, name: str) -> float:
        return look_up(self._measures, name, "measure")

    def __iter__(self) -> Iterator[str]:
        return iter(self._measures)

    def __len__(self) -> int:
        return len(self._measures)

    def distribution(self, queue: str) -> Array:
        """Return one queue's marginal distribution, from 0 to its capacity."""
        column = look_up({name: k for k, name in enumerate(self.queues)}, queue, "queue")
        return np.bincount(self.counts[:, column], self.probabilities)

    def _remarks(self) -> tuple[str, ...]:
        bound = f"The probabilities' errors add up to at most {self.error:.1e}: smaller ones are not known."
        return (bound, *self.notes) if self.error else self.notes

    def _rows(self, most: int | None) -> Table:
        title = f"{'iterative' if self.error else 'exact'} solution over {self._states:,} states"
        if isinstance(self.model, Model) and self.model._scope.fitted:
            title = f"solution over {self._states:,} states, with fitted laws"
        notes = self._remarks()
        if self._measures or not isinstance(self.model, Chain):
            return Table(title, ["measure", "value"], list(self.items()), notes)
        states = range(self.model.size) if self.labels is None else self.labels
        rows = list(zip(states, self.probabilities[:most].tolist(), strict=False))
        return Table(title, ["state", "probability"], rows, notes)

    def _table(self) -> Table:
        table = self._rows(MOST_ROWS + 1)
        return table._replace(rows=[row for row in table.rows if row[0] not in self._hidden])

    def _data(self) -> Table:
        return self._rows(None)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON data, with the model and the versions; for a chain, the probabilities."""
        data = {
            "states": self._states,
            "error": self.error,
            "notes": list(self.notes),
            "measures": finite(self._measures),
        }
        if isinstance(self.model, Chain):
            data["probabilities"] = self.probabilities.tolist()
        return data | provenance(self.model, None)

    def plot(self) -> Any:
        """Return a matplotlib figure of each queue's marginal distribution, or of a chain's states."""
        if isinstance(self.model, Chain):
            return plots.states(self.model._names(), self.probabilities, title="steady state")
        return plots.distributions(marginals(self.queues, self.counts, self.probabilities))


@dataclass(frozen=True, repr=False, eq=False)
class Trajectory(Result):
    """A forward run. Row k is the state after k events, some of which change nothing.

    ``trajectory["name"]`` is one queue's column.

    Attributes
    ----------
    queues : tuple of str
    times : ndarray
        When each row's state begins, from 0.
    counts : ndarray
        An array (rows, queues).
    phases : dict
        For each phase-type queue, its phase from 0, or -1 where it is idle.
    seed : int
    model : Model
    """

    queues: tuple[str, ...]
    times: Array
    counts: Array
    phases: dict[str, Array]
    seed: int
    model: Model
    _classes: Array

    def __getitem__(self, queue: str) -> Array:
        return column_of(self.model, queue, self.counts, self._classes)

    def _table(self) -> Table:
        title = f"{len(self.times) - 1:,} events up to time {self.times[-1]:.6g}, seed {self.seed}"
        rows = [
            (name, int(self[name][0]), int(self[name][-1]), float(self[name].mean())) for name in self.queues
        ]
        return Table(title, ["queue", "first", "last", "mean"], rows)

    def _data(self) -> Table:
        columns = [
            self.times,
            *self.counts.T,
            *self._classes.T,
            *(np.ma.masked_less(phase, 0) for phase in self.phases.values()),
        ]
        names = [
            "time",
            *self.queues,
            *(f"{q}.{kind}" for q in self.queues for kind in self.model._network.counted_classes),
            *(f"{name}.phase" for name in self.phases),
        ]
        return Table("", names, list(zip(*(column.tolist() for column in columns), strict=True)))

    def plot(self) -> Any:
        """Return a matplotlib figure of each queue's count over time."""
        figure, axes = plots.panels(self.queues, columns=2, size=(5, 2))
        for panel, name in zip(axes, self.queues, strict=False):
            panel.step(self.times, self[name], where="post", color=plots.BLUE, linewidth=0.8)
            panel.set(xlabel="time", ylabel="customers")
        return figure
