"""The result of a study of coupling or meeting times."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpupsi._checks import within
from gpupsi._errors import GpupsiError
from gpupsi._model.model import Model
from gpupsi._results import plots
from gpupsi._results.confidence import Estimate, mean_of
from gpupsi._results.display import Result, Table, finite
from gpupsi._results.estimates import percent
from gpupsi._runs.provenance import provenance
from gpupsi._types import Array

_SHOWN_QUANTILES = (0.1, 0.5, 0.9, 0.99)


@dataclass(frozen=True, repr=False, eq=False)
class CouplingTimes(Result):
    """Coupling times, in events.

    Attributes
    ----------
    times : ndarray
        One for each sample. A censored one holds the horizon at which it was given up.
    censored : ndarray
        Whether each sample was given up.
    direction : str
        ``"backward"`` or ``"forward"``.
    bounds : dict
        The published upper bounds on the mean that apply to this model.
    model : Model
    seed, start : int
    confidence : float
    notes : tuple of str
    lag : int
        For pairs, the events by which the second trajectory starts later. Times count from its start.
    total_rate : float
        The events in a unit of model time.
    """

    times: Array
    censored: Array
    direction: str
    bounds: dict[str, float]
    model: Model
    seed: int
    start: int
    confidence: float
    notes: tuple[str, ...] = ()
    lag: int = 0
    total_rate: float = math.nan

    @property
    def method(self) -> str:
        """``"samples"`` or ``"pairs"``."""
        return "pairs" if self.lag else "samples"

    def distance(self, events: Any) -> Any:
        """Return an estimated upper bound on the total variation distance from steady state, this many
        events after the model's start. It needs ``method="pairs"``, and no censored run."""
        if not self.lag or self.censored.any():
            raise GpupsiError(
                "the distance from steady state needs method='pairs', and a max_horizon that censors no run."
            )
        times, events = np.sort(self.times), np.asarray(events)
        later = (
            len(times) - times.searchsorted(events + k, "right")
            for k in range(0, int(times[-1]) + 1, self.lag)
        )
        return np.minimum(sum(later) / len(times), 1)

    def warm_up(self, distance: float = 0.01) -> float:
        """Return the model time after which that bound is at most `distance`, for a run from the start."""
        events = np.unique([0, *self.times])
        return float(
            events[np.argmax(self.distance(events) <= within("distance", distance, 0, 1))] / self.total_rate
        )

    def _warm_ups(self) -> dict[float, float]:
        """As far as ten or more runs can show."""
        shown = [distance for distance in (0.1, 0.01, 0.001) if distance * len(self.times) >= 10]
        return {
            distance: self.warm_up(distance) for distance in shown if self.lag and not self.censored.any()
        }

    @cached_property
    def mean(self) -> Estimate:
        """The mean. If any run is censored, it is a lower bound and its interval has no upper end."""
        mean = mean_of(self.times.tolist(), (0, math.inf), self.confidence)
        return Estimate(mean.value, mean.low, math.inf) if self.censored.any() else mean

    def quantile(self, share: float) -> float:
        """Return the least time within which this share of the runs coupled; infinite if fewer did."""
        share = within("share", share, -1e-12, 1 + 1e-12)
        return float(np.quantile(np.where(self.censored, np.inf, self.times), share, method="inverted_cdf"))

    def _kind(self) -> str:
        return "meeting times of pairs" if self.lag else f"{self.direction} coupling times"

    def _table(self) -> Table:
        mean, censored = self.mean, int(self.censored.sum())
        rows: list[tuple[Any, ...]] = [
            ("mean, at least" if censored else "mean", mean.value, mean.low, mean.high)
        ]
        for name, share in [
            *((f"{percent(share)} quantile", share) for share in _SHOWN_QUANTILES),
            ("longest", 1),
        ]:
            time = self.quantile(share)
            rows.append((name, int(time) if math.isfinite(time) else f"> {self.times.max()}", None, None))
        rows += [(f"bound on the mean, {name}", bound, None, None) for name, bound in self.bounds.items()]
        notes = [f"{censored:,} runs are censored at {self.times.max():,} events."] if censored else []
        notes += [
            f"Within {d:g} of steady state after a warm-up of {time:.3g} units of time."
            for d, time in self._warm_ups().items()
        ]
        title = f"{len(self.times):,} {self._kind()}, seed {self.seed}"
        title += f", {percent(self.confidence)} interval"
        return Table(title, ["", "events", "low", "high"], rows, [*notes, *self.notes])

    def _data(self) -> Table:
        rows = zip(range(self.start, 2**63), self.times.tolist(), self.censored.tolist(), strict=False)
        return Table("", ["sample", "time", "censored"], list(rows))

    def to_dict(self) -> dict[str, Any]:
        """Return the summary as JSON data, with the model, the seed and the versions."""
        quantiles = {str(share): self.quantile(share) for share in _SHOWN_QUANTILES}
        run = {
            "start": self.start,
            "samples": len(self.times),
            "direction": self.direction,
            "confidence": self.confidence,
        }
        summary = {"mean": asdict(self.mean), "quantiles": quantiles, "censored": int(self.censored.sum())}
        return {
            **run,
            **finite(summary),
            "bounds": self.bounds,
            "method": self.method,
            "lag": self.lag,
            "total_rate": self.total_rate,
            "warm_up": {str(distance): time for distance, time in self._warm_ups().items()},
            "notes": list(self.notes),
            **provenance(self.model, self.seed, bool(self.lag)),
        }

    def plot(self) -> Any:
        """Return a matplotlib figure of the histogram, and the tail or the distance from steady state."""
        is_bound = self.lag and not self.censored.any()
        figure, (bars, tail) = plots.panels(
            [self._kind(), "distance from steady state" if is_bound else "tail"], size=(4.6, 3.2)
        )
        seen, censored, size = np.sort(self.times[~self.censored]), int(self.censored.sum()), len(self.times)
        low, high = int(seen[0]) if len(seen) else 0, int(self.times.max())
        width = max(1, (high - low) // 40)
        bars.hist(seen, np.arange(low - 0.5, high + width, width), color=plots.BLUE)
        bars.axvline(
            self.mean.value, color="black", linewidth=1, label="mean, at least" if censored else "mean"
        )
        events = np.array([0, *seen, high])
        tail.step(
            events / (self.total_rate if is_bound else 1),
            self.distance(events)
            if is_bound
            else 1 - np.array([0, *range(1, len(seen) + 1), len(seen)]) / size,
            where="post",
            color=plots.BLUE,
        )
        if censored:
            bars.bar(high + width, censored, width, color=plots.ORANGE, label="censored")
            tail.plot(high, censored / size, ">", color=plots.ORANGE)
        for name, bound in self.bounds.items():
            if bound <= 1.5 * high:
                bars.axvline(bound, color=plots.GREY, linestyle="--", linewidth=1, label=f"bound, {name}")
        bars.set(xlabel="events", ylabel="samples")
        bars.legend(fontsize="small", frameon=False)
        tail.set(xlabel="events", ylabel="share not yet coupled", yscale="log", ylim=(0.5 / size, 1.3))
        if is_bound:
            tail.set(xlabel="model time since the start", ylabel="bound on the total variation")
        return figure
