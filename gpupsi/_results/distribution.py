"""The whole distribution of a customer's time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupsi._results import plots
from gpupsi._results.display import Result, Table
from gpupsi._types import Array


@dataclass(frozen=True, repr=False, eq=False)
class Distribution(Result):
    """The distribution of a wait or a sojourn, over the customers who enter.

    Attributes
    ----------
    name : str
        Such as ``"wait(agents)"``.
    times : ndarray
    tail, low, high : ndarray
        The share of customers whose time is longer than each of `times`, and its interval.
    """

    name: str
    times: Array
    tail: Array
    low: Array
    high: Array

    def _table(self) -> Table:
        table = self._data()
        return table._replace(rows=table.rows[:: -(-len(table.rows) // 20)])

    def _data(self) -> Table:
        rows = np.column_stack([self.times, self.tail, self.low, self.high]).tolist()
        return Table(f"the share with a longer {self.name}", ["time", "tail", "low", "high"], rows)

    def plot(self) -> Any:
        """Return a matplotlib figure: the share within each time, and the tail on a log scale, with their
        bands."""
        return drawn([self])


def drawn(distributions: Sequence[Distribution]) -> Any:
    figure, axes = plots.panels(
        [title for each in distributions for title in (each.name, "its tail")], columns=2, size=(4.4, 3)
    )
    for each, within, beyond in zip(distributions, axes[::2], axes[1::2], strict=False):
        body, seen = np.append(True, each.tail[:-1] > 0.002), each.tail > 0
        plots.band(
            within, each.times[body], *(1 - shares[body] for shares in (each.tail, each.high, each.low))
        )
        within.set(xlabel="time", ylabel="share within", ylim=(0, 1.02))
        plots.band(beyond, each.times[seen], each.tail[seen], each.low[seen], each.high[seen])
        beyond.set(xlabel="time", ylabel="share beyond", yscale="log" if seen.any() else "linear")
    return figure
