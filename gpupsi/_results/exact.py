"""Exact solutions and simulated trajectories."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupsi._results import plots
from gpupsi._results.display import Result, Table
from gpupsi._results.estimates import look_up, marginals
from gpupsi._types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result, Mapping[str, float]):
    """The exact steady state. As a mapping, the value of each measure.

    Attributes
    ----------
    queues : tuple of str
        The names of the columns of `counts`; for a chain, ``("state",)``.
    counts : ndarray
        Every combination of counts, one in each row, the last queue changing fastest.
    probabilities : ndarray
        The probability of each row, over all phases.
    """

    _measures: dict[str, float]
    queues: tuple[str, ...]
    counts: Array
    probabilities: Array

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

    def _table(self) -> Table:
        return Table(
            f"exact solution over {len(self.counts):,} states", ["measure", "value"], list(self.items())
        )

    def plot(self) -> Any:
        """Return a matplotlib figure of each queue's marginal distribution."""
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
    """

    queues: tuple[str, ...]
    times: Array
    counts: Array
    phases: dict[str, Array]
    seed: int

    def __getitem__(self, queue: str) -> Array:
        return look_up(dict(zip(self.queues, self.counts.T, strict=True)), queue, "queue")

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
            *(np.ma.masked_less(phase, 0) for phase in self.phases.values()),
        ]
        names = ["time", *self.queues, *(f"{name}.phase" for name in self.phases)]
        return Table("", names, list(zip(*(column.tolist() for column in columns), strict=True)))

    def plot(self) -> Any:
        """Return a matplotlib figure of each queue's count over time."""
        figure, axes = plots.panels(self.queues, columns=2, size=(5, 2))
        for panel, name in zip(axes, self.queues, strict=False):
            panel.step(self.times, self[name], where="post", color=plots.BLUE, linewidth=0.8)
            panel.set(xlabel="time", ylabel="customers")
        return figure
