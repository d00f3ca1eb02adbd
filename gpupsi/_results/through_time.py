"""Means at given times, and the time until a target is first reached."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from gpupsi._expressions import algebra, intervals
from gpupsi._model.model import Model
from gpupsi._results import plots
from gpupsi._results.confidence import Estimate
from gpupsi._results.display import Result, Table, finite
from gpupsi._results.estimates import Estimates, look_up, percent
from gpupsi._results.report import impossible
from gpupsi._types import Array

MEAN, EVER = "mean time", "chance of ever"


def at_name(name: str, time: float) -> str:
    return f"{name} at {time!r}".removesuffix(".0")


def within_name(time: float) -> str:
    return f"chance by {time!r}".removesuffix(".0")


@dataclass(frozen=True, repr=False, eq=False)
class _InTime(Result):
    times: Array
    _found: Estimates

    @property
    def model(self) -> Model:
        """The model."""
        assert isinstance(self._found.model, Model)
        return self._found.model

    @property
    def seed(self) -> int:
        """The seed."""
        return self._found.seed

    @property
    def samples(self) -> int:
        """How many runs or replicates were drawn; 0 for an exact answer."""
        return self._found.samples

    @property
    def method(self) -> str:
        """``"exact"``, ``"runs"`` or ``"ensemble"``."""
        return self._found.method

    @property
    def guarantee(self) -> str:
        """As for `Estimates`."""
        return self._found.guarantee

    @property
    def notes(self) -> tuple[str, ...]:
        """Assumptions that were only measured, and reasons for doubt."""
        return self._found.notes

    def _shown(self, table: Table) -> Table:
        end = -2 if self._found._is_exact else None
        return table._replace(columns=table.columns[:end], rows=[row[:end] for row in table.rows])

    def _as_dict(self, **own: Any) -> dict[str, Any]:
        shared = {
            k: v
            for k, v in self._found.to_dict().items()
            if k not in ("measures", "split", "unfinished", "cuts", "unstable")
        }
        return shared | {"times": self.times.tolist(), **finite(own)}


@dataclass(frozen=True, repr=False, eq=False)
class Transient(_InTime, Mapping[str, list[Estimate]]):
    """A mapping from each measure's name to its `Estimate` at each of the `times`.

    Attributes
    ----------
    times : ndarray
    """

    _names: tuple[str, ...]
    _begins: float = 0.0  # the time in the schedules at time 0

    def __getitem__(self, name: str) -> list[Estimate]:
        look_up(dict.fromkeys(self._names), name, "measure")
        return [self._found[at_name(name, time)] for time in self.times.tolist()]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def _possible(self) -> list[str]:
        return [name for name in self if not all(impossible({name: each}) for each in self[name])]

    def _data(self) -> Table:
        rows = [
            (name, time, e.value, e.low, e.high)
            for name in self
            for time, e in zip(self.times.tolist(), self[name], strict=True)
        ]
        return Table(self._found._title(), ["measure", "time", "value", "low", "high"], rows, self.notes, 2)

    def _table(self) -> Table:
        table, shown = self._data(), self._possible()
        rows = [
            (f"{name} *" if at_name(name, time) in self._found.short else name, time, *rest)
            for name, time, *rest in table.rows
            if name in shown
        ]
        return self._shown(table._replace(rows=rows))

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON data, with the model, the seed and the versions."""
        return self._as_dict(measures={name: [asdict(each) for each in own] for name, own in self.items()})

    def plot(self) -> Any:
        """Return a matplotlib figure: each measure against time with its band, and the schedules beneath."""
        schedules, order = list(self.model._data.get("schedules", ())), np.argsort(self.times)
        names = self._possible()[: max(plots.MOST_PANELS - len(schedules), 1)]
        is_stacked = len(names) + len(schedules) <= 5
        figure, axes = plots.panels([*names, *schedules], *((1, (6, 2)) if is_stacked else (4, (3.4, 2.6))))
        for name, panel in zip(names, axes, strict=False):
            plots.band(
                panel, self.times[order], *np.array([(e.value, e.low, e.high) for e in self[name]])[order].T
            )
        for name, panel in zip(schedules, axes[len(names) :], strict=False):
            times = np.linspace(self.times.min(), self.times.max(), 2000)
            panel.step(times, self._scheduled(name, times + self._begins), where="post", color=plots.ORANGE)
            panel.sharex(axes[0])
        for panel in axes[-1:] if is_stacked else axes:
            panel.set_xlabel("time")
        return figure

    def _scheduled(self, name: str, times: Array) -> Array:
        timetable = self.model._network.timetable
        assert timetable
        if math.isfinite(timetable.period):
            times = np.minimum(
                times, timetable.repeats_from + (times - timetable.repeats_from) % timetable.period
            )
        code = algebra.substituted(self.model._scope.formulas[name.strip()], lambda _: algebra.count(0))
        return intervals.values(code, np.searchsorted(timetable.ends, times, "right")[None])


@dataclass(frozen=True, repr=False, eq=False)
class Passage(_InTime):
    """The time until a target is first reached.

    Attributes
    ----------
    times : ndarray
    target : str
    """

    target: str

    @property
    def mean(self) -> Estimate:
        """The mean time. It is infinite if the target may never be reached."""
        return self._found[MEAN]

    @property
    def ever(self) -> Estimate:
        """The chance that it is reached at all."""
        return self._found[EVER]

    @property
    def within(self) -> list[Estimate]:
        """The chance that it is reached by each of the `times`."""
        return [self._found[within_name(time)] for time in self.times.tolist()]

    def _data(self) -> Table:
        named = [
            (MEAN, self.mean),
            (EVER, self.ever),
            *zip(map(within_name, self.times.tolist()), self.within, strict=True),
        ]
        never = (
            ["The target may never be reached, so the mean time is infinite."]
            if math.isinf(self.mean.value)
            else []
        )
        notes = self.notes if any("may never" in note for note in self.notes) else [*never, *self.notes]
        rows = [(name, e.value, e.low, e.high) for name, e in named]
        return Table(
            f"until {self.target}: {self._found._title()}", ["measure", "value", "low", "high"], rows, notes
        )

    def _table(self) -> Table:
        table = self._data()
        rows = [
            (f"{name} *" if name in self._found.short else name, *rest)
            for name, *rest in table.rows
            if name != EVER or self.ever.value < 1
        ]
        return self._shown(table._replace(rows=rows))

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON data, with the model, the seed and the versions."""
        return self._as_dict(
            target=self.target,
            mean=asdict(self.mean),
            ever=asdict(self.ever),
            within=[asdict(each) for each in self.within],
        )

    def plot(self) -> Any:
        """Return a matplotlib figure of the chance by each time; without times, of the mean."""
        if not len(self.times):
            return plots.intervals(
                {f"{MEAN} until {self.target}": self.mean},
                None if self._found._is_exact else percent(self._found.confidence),
            )
        (figure, (panel,)), order = plots.panels([f"until {self.target}"]), np.argsort(self.times)
        plots.band(
            panel, self.times[order], *np.array([(e.value, e.low, e.high) for e in self.within])[order].T
        )
        panel.set(xlabel="time", ylabel="chance by then")
        return figure
