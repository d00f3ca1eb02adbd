"""Estimates of several measures, and their sweeps over parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

import numpy as np

from gpupsi._analysis.compatibility import EXACT_FORMAT, PAIRS_FORMAT
from gpupsi._errors import GpupsiError, suggestion
from gpupsi._model.chain import Chain
from gpupsi._model.matrices import label_text
from gpupsi._model.model import Model
from gpupsi._results import plots
from gpupsi._results.confidence import Estimate
from gpupsi._results.display import Result, Table, finite
from gpupsi._results.distribution import Distribution, drawn
from gpupsi._results.report import impossible, report_cells
from gpupsi._runs.provenance import provenance
from gpupsi._types import Array

Item = TypeVar("Item")
# What each method counts, and what it guarantees.
_METHODS = {
    "exact": ("", "exact"),
    "samples": ("samples", "exact samples"),
    "pairs": ("coupled pairs", "unbiased"),
    "forward": ("forward runs", "none"),
    "runs": ("runs", "unbiased"),
    "ensemble": ("replicates of a weighted ensemble", "none"),
}


_FORMATS = {"samples": 1, "pairs": PAIRS_FORMAT, "forward": PAIRS_FORMAT}


class UnknownName(GpupsiError, KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


def look_up(items: Mapping[str, Item], name: str, what: str) -> Item:
    if name not in items:
        raise UnknownName(f"no {what} is named {name!r}. {suggestion(str(name), items)}")
    return items[name]


def percent(confidence: float) -> str:
    return f"{100 * confidence:g} %"


@dataclass(frozen=True, repr=False, eq=False)
class Estimates(Result, Mapping[str, Estimate]):
    """A mapping from each measure's name to its `Estimate`.

    In a report the names are ``"<queue>.<quantity>"``, for the quantities ``mean``, ``utilisation``,
    ``empty``, ``full``, ``throughput``, ``loss_rate``, ``time``, ``waiting``, ``wait``
    and, where customers balk, ``balk_rate``. For a chain without measures they
    are ``"state == 0"`` and so on, and a state's label finds its estimate too.

    Attributes
    ----------
    model : Model or Chain
    seed, start : int
        The seed, and the index of the first sample.
    samples : int
        How many samples, pairs or runs were drawn; 0 for an exact answer.
    confidence : float
        The level of the intervals.
    split, unfinished : int
        How many samples needed splitting, and how many count only by their bounds.
    backend : str
    distributions : dict
        In a report, each queue's marginal distribution: an array up to the largest count seen.
    notes : tuple of str
        Assumptions that were only measured, and reasons for doubt.
    method : {'exact', 'samples', 'pairs', 'forward', 'runs'}
        The one that was used. Plain runs answer properties of paths.
    tuning : dict or None
        For pairs, forward runs and a window that gpupsi chose, their lengths in events.
    short : tuple of str
        The measures that fell short of the relative error that was aimed at.
    unstable : bool
        In a sweep, whether this point has no steady state. Its values are then NaN.
    times : dict
        The `Distribution` of each wait and sojourn that a measure names, as under ``"wait(agents)"``.
    """

    _measures: dict[str, Estimate]
    model: Model | Chain
    seed: int
    start: int
    samples: int
    confidence: float
    split: int
    unfinished: int
    backend: str
    distributions: dict[str, Array] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    method: str = "samples"
    tuning: dict[str, Any] | None = None
    _cuts: dict[str, Any] = field(default_factory=dict)
    short: tuple[str, ...] = ()
    unstable: bool = False
    times: dict[str, Distribution] = field(default_factory=dict)
    _how: str = ""  # an exact answer was got

    @property
    def guarantee(self) -> str:
        """What the method promises: ``"exact"``, ``"exact samples"``, ``"unbiased"``, ``"fitted"`` or
        ``"none"``. See also `notes`."""
        if self.unstable or self.method == "forward":
            return "none"
        return "fitted" if self._is_fitted else _METHODS[self.method][1]

    @property
    def _is_fitted(self) -> bool:
        return isinstance(self.model, Model) and bool(self.model._scope.fitted)

    @property
    def _is_exact(self) -> bool:
        return self.method == "exact" and not self._is_fitted

    def __getitem__(self, name: str) -> Estimate:
        if name not in self._measures and label_text(name) in (states := self._states()):
            name = f"state == {states.index(label_text(name))}"
        return look_up(self._measures, name, "measure")

    def _states(self) -> list[str]:
        """The names of a chain's states, if the measures are their probabilities."""
        if not isinstance(self.model, Chain) or list(self) != [f"state == {k}" for k in range(len(self))]:
            return []
        return self.model._names() if len(self) == self.model.size else []

    def __iter__(self) -> Iterator[str]:
        return iter(self._measures)

    def __len__(self) -> int:
        return len(self._measures)

    def _remarks(self) -> list[str]:
        split = [f"{self.split:,} samples needed splitting."] if self.split else []
        unfinished = [f"{self.unfinished:,} samples are unfinished; their bounds widen the intervals."]
        return [*split, *(unfinished if self.unfinished else []), *self.notes]

    def _title(self) -> str:
        if self.method == "exact":
            return self._how.replace("exact, ", "with fitted laws, ") if self._is_fitted else self._how
        drawn = f"{self.samples:,} {_METHODS[self.method][0]}"
        if self.tuning and "window" in self.tuning:
            drawn += f", each averaged over {self.tuning['window']:,} events"
        return f"{drawn}, seed {self.seed}, {percent(self.confidence)} intervals"

    def _data(self) -> Table:
        title = self._title()
        rows: list[tuple[Any, ...]] = [(name, e.value, e.low, e.high) for name, e in self.items()]
        table = Table(title, ["measure", "value", "low", "high"], rows, self._remarks())
        if getattr(self.model, "labels", None) is None or not (states := self._states()):
            return table
        rows = [(*row, state) for row, state in zip(table.rows, states, strict=True)]
        return table._replace(columns=[*table.columns, "label"], rows=rows)

    def _table(self) -> Table:
        table = self._data()
        if self.distributions:
            columns, rows = report_cells(self, self.short)
            return table._replace(columns=columns, rows=rows)
        if self._is_exact:
            return table._replace(
                columns=[*table.columns[:2], *table.columns[4:]],
                rows=[(*row[:2], *row[4:]) for row in table.rows],
            )
        return table._replace(
            rows=[(f"{name} *" if name in self.short else name, *rest) for name, *rest in table.rows]
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON data, with the model, the seed and the versions."""
        counts = {
            "start": self.start,
            "samples": self.samples,
            "split": self.split,
            "unfinished": self.unfinished,
        }
        data = {**counts, "confidence": self.confidence, "backend": self.backend, "notes": list(self.notes)}
        data["measures"] = finite({name: asdict(estimate) for name, estimate in self.items()})
        data |= {
            "method": self.method,
            "guarantee": self.guarantee,
            "tuning": self.tuning,
            "cuts": self._cuts,
            "short": list(self.short),
            "unstable": self.unstable,
        }
        if self.distributions:
            data["distributions"] = {queue: shares.tolist() for queue, shares in self.distributions.items()}
        if self.times:
            data["times"] = {
                name: dict(
                    zip(
                        ("time", "tail", "low", "high"),
                        map(list, zip(*each._data().rows, strict=True)),
                        strict=True,
                    )
                )
                for name, each in self.times.items()
            }
        return data | provenance(self.model, self.seed, _FORMATS.get(self.method, EXACT_FORMAT))

    def plot(self) -> Any:
        """Return a matplotlib figure of the intervals, or of a report's or a customer's distributions."""
        if self.times:
            return drawn(list(self.times.values()))
        if self.distributions:
            return plots.distributions(
                {name: (np.arange(len(p)), p) for name, p in self.distributions.items()}
            )
        if states := self._states():
            values, lows, highs = np.array([(e.value, e.low, e.high) for e in self.values()]).T
            title = (
                "steady state"
                if self.method == "exact"
                else f"estimates and {percent(self.confidence)} intervals"
            )
            return plots.states(states, values, np.array([values - lows, highs - values]), title)
        return plots.intervals(self, None if self._is_exact else percent(self.confidence))


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """Estimates over a grid of parameter values. Iterating gives ``(point, estimates)`` pairs.

    Attributes
    ----------
    points : list of dict
        The parameters' values at each point.
    estimates : list of Estimates
        The result at each point. One that has no steady state is marked ``unstable``.
    """

    points: list[dict[str, float]]
    estimates: list[Estimates]

    def __iter__(self) -> Iterator[tuple[dict[str, float], Estimates]]:
        return zip(self.points, self.estimates, strict=True)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, measure: str) -> list[Estimate]:
        """One measure's estimate at each point."""
        return [estimates[measure] for estimates in self.estimates]

    def _data(self) -> Table:
        rows = [(*point.values(), *row) for point, estimates in self for row in estimates._data().rows]
        stable = [each for each in self.estimates if not each.unstable]
        shared = [
            note for each in stable[:1] for note in each.notes if all(note in other.notes for other in stable)
        ]
        notes = [
            f"At {_name(point)}: {note}"
            for point, each in self
            for note in each._remarks()
            if note not in shared
        ]
        first, methods = self.estimates[0], sorted({each.method for each in stable})
        title = f"{len(self)} points"
        if methods not in ([], ["samples"]):
            title += ", " + " or ".join(
                _METHODS[method][0] or ("solved" if first._is_fitted else "exact") for method in methods
            )
        if not self._is_exact:
            title += f", seed {first.seed}, {percent(first.confidence)} intervals"
        return Table(
            title, [*self.points[0], *first._data().columns], rows, shared + notes, len(self.points[0]) + 1
        )

    @property
    def _is_exact(self) -> bool:
        return all(each._is_exact for each in self.estimates)

    def _table(self) -> Table:
        table, rows = self._data(), list[Sequence[Any]]()
        for point, each in self:
            if each.unstable:
                rows.append((*point.values(), "", "unstable", None, None))
                continue
            hidden = impossible(each) if each.distributions else ()
            for name, *rest in (row for row in each._data().rows if row[0] not in hidden):
                rows.append((*point.values(), f"{name} *" if name in each.short else name, *rest))
        end = -2 if self._is_exact else None
        return table._replace(columns=table.columns[:end], rows=[row[:end] for row in rows])

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON data, with the model, the seed and the versions."""
        shared = provenance(
            self.estimates[0].model,
            self.estimates[0].seed,
            EXACT_FORMAT if any(each.method == "exact" for each in self.estimates) else 1,
        )
        own = [
            {key: value for key, value in each.to_dict().items() if key not in shared}
            for each in self.estimates
        ]
        return {
            "points": [{"parameters": point, **data} for point, data in zip(self.points, own, strict=True)]
        } | shared

    def plot(self) -> Any:
        """Return a matplotlib figure: each measure against the first parameter, with its intervals."""
        across, *others = self.points[0]
        lines: dict[str, list[int]] = {}
        for number, point in sorted(enumerate(self.points), key=lambda item: item[1][across]):
            lines.setdefault(_name({name: point[name] for name in others}), []).append(number)
        hidden = frozenset.intersection(*(impossible(each) for each in self.estimates))
        shown = [name for name in self.estimates[0] if all(name in each for each in self.estimates)]
        if any(each.distributions for each in self.estimates):
            shown = [name for name in shown if name not in hidden]
        figure, axes = plots.panels(shown)
        for panel, measure in zip(axes, shown, strict=False):
            for numbers in lines.values():
                plots.curve(
                    panel,
                    [self.points[k][across] for k in numbers],
                    [self.estimates[k][measure] for k in numbers],
                )
            panel.set_xlabel(plots.literal(across))
        if others:
            axes[0].legend(
                axes[0].containers, [f" {plots.literal(name)}" for name in lines], fontsize="small"
            )
        return figure


def _name(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in point.items())


def marginals(
    names: Sequence[str], counts: Array, weights: Array | None = None
) -> dict[str, tuple[Array, Array]]:
    """For the columns that a figure can show, the values that occur and their shares."""
    shares = dict.fromkeys(names, (np.zeros(1), np.zeros(1)))
    for column, name in enumerate(names[: plots.MOST_PANELS]):
        values, which = np.unique(counts[:, column], return_inverse=True)
        mass = np.bincount(which, weights)
        shares[name] = values, mass / mass.sum()
    return shares


def column_of(model: Model, name: str, counts: Array, classes: Array | None) -> Array:
    """A queue's column, or that of "queue.class"."""
    queues = len(model.queues)
    columns = {f"{queue}.{kind}": k for k, queue in enumerate(model.queues) for kind in model.classes[:1]}
    if model._network.counted_classes:
        names = (f"{queue}.{kind}" for queue in model.queues for kind in model.classes)
        columns = {name: column for column, name in enumerate(names, queues)}
    column = look_up(columns | model._scope.queues, name, "queue")
    return counts[:, column] if column < queues or classes is None else classes[:, column - queues]
