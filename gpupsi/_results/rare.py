"""The estimate of a rare event, and whether to believe it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpupsi._model.model import Model
from gpupsi._results import plots
from gpupsi._results.display import Result, Table, finite
from gpupsi._results.estimates import percent
from gpupsi._runs.provenance import provenance
from gpupsi._types import Array

_SETTINGS = ("level", "particles", "steps", "ramp", "rounds")


@dataclass(frozen=True, repr=False, eq=False)
class RareEvent(Result):
    """A weighted ensemble's estimate.

    Attributes
    ----------
    value, low, high : float
        The estimate and its confidence interval.
    warnings : tuple of str
        Why the interval cannot be trusted, and what to try. Empty if no sign of that was seen.
    replicates : ndarray
        Each independent replicate's estimate.
    history : ndarray
        The replicates' mean weight on the target, in each round. With a learnt level, of the first 256.
    measure : str
    level : tuple of str
    particles, steps, ramp, rounds : int
        The settings that were used, as `rare_event` takes them.
    model : Model
    seed : int
    confidence : float
    notes : tuple of str
        What the estimate rests on that was only measured.
    exact : float or None
        The solver's value, where the model is small enough to be solved at once.
    """

    value: float
    low: float
    high: float
    warnings: tuple[str, ...]
    replicates: Array
    history: Array
    measure: str
    level: tuple[str, ...]
    particles: int
    steps: int
    ramp: int
    rounds: int
    model: Model
    seed: int
    confidence: float
    notes: tuple[str, ...] = ()
    exact: float | None = None

    @property
    def trusted(self) -> bool:
        """Whether the diagnostics found nothing wrong."""
        return not self.warnings

    def _data(self) -> Table:
        title = f"{len(self.replicates):,} replicates, seed {self.seed}, {percent(self.confidence)} interval"
        settings = (
            f"Level {'; '.join(self.level)}. {self.particles} particles a bin, resampled every {self.steps} "
            f"events, for {self.rounds:,} rounds of which {self.ramp:,} are ramp."
        )
        exact = (
            [] if self.exact is None else [f"The model is small enough to solve: exactly {self.exact:.6g}."]
        )
        row, notes = (
            (self.measure, self.value, self.low, self.high, self.trusted),
            [*exact, *self.notes, *self.warnings],
        )
        return Table(title, ["measure", "value", "low", "high", "trusted"], [row], [settings, *notes])

    def _table(self) -> Table:
        if self.trusted:
            return self._data()
        if self.exact is not None:
            solved = [(self.measure, self.exact)]
            return Table(
                "exact, by solving; the ensemble gave no answer",
                ["measure", "value"],
                solved,
                [*self.warnings],
            )
        title = f"{len(self.replicates):,} replicates, seed {self.seed}: no answer"
        row = self.measure, f"{self.value:.0e}, perhaps far too low", False
        return self._data()._replace(title=title, columns=["measure", "seen", "trusted"], rows=[row])

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON data, with the model, the seed and the versions."""
        names = ("measure", "value", "low", "high", "confidence", "trusted", "warnings", *_SETTINGS)
        data: dict[str, Any] = finite({name: getattr(self, name) for name in names})
        data |= {"notes": list(self.notes)} if self.notes else {}
        data |= {"exact": self.exact}
        return data | {"replicates": self.replicates.tolist()} | provenance(self.model, self.seed)

    def plot(self) -> Any:
        """Return a matplotlib figure of the estimate by round and by replicate."""
        figure, (rounds, each) = plots.panels([f"{self.measure}, by round", "by replicate"], size=(4.6, 3.2))
        rounds.plot(np.arange(1, self.rounds + 1), self.history, color=plots.BLUE, linewidth=0.6)
        rounds.axvspan(0, self.ramp, color=plots.GREY, alpha=0.2, linewidth=0, label="ramp")
        each.plot(self.replicates, ".", color=plots.BLUE)
        each.axhspan(
            self.low,
            self.high,
            color=plots.ORANGE,
            alpha=0.3,
            linewidth=0,
            label=f"{percent(self.confidence)} interval",
        )
        for panel, across in ((rounds, "round"), (each, "replicate")):
            panel.axhline(self.value, color=plots.ORANGE, linewidth=1)
            panel.set(xlabel=across, ylabel="weight on the target")
            panel.legend(fontsize="small")
        if self.value > 0:
            rounds.set(yscale="log", ylim=(self.value / 1e3, max(self.history.max(), self.value) * 3))
        if not self.trusted:
            figure.suptitle("the interval cannot be trusted", color=plots.ORANGE)
        return figure


def diagnose(replicates: Array, hits: Array) -> tuple[str, ...]:
    """`hits` counts each replicate's particles on target, over the rounds that are averaged."""
    cure = "Try a level that also counts the queues feeding the target, two levels, more particles or rounds."
    sizes, count = np.abs(replicates), len(replicates)
    reached = int((hits > 0).sum())
    if reached < 0.9 * count or np.median(hits) < 30 or not sizes.any():
        problem = (
            f"the target was hardly reached: {int(hits.sum()):,} times, in {reached} of {count} replicates."
        )
    elif count < 10:
        problem, cure = f"{count} replicates are too few to show their own spread.", "Use at least 30."
    else:
        shares = sizes / sizes.sum()
        effective = 1 / (shares**2).sum()
        # Student's interval needs a mean that is nearly normal; Cochran's rule bounds the skew that allows.
        skew = np.mean((shares - shares.mean()) ** 3) / max(shares.std(), 1e-12) ** 3
        if effective >= count / 2 and (skew**2 < count / 5 or shares.max() < 3 / count):
            return ()
        largest = f"the largest of {count} holds {100 * shares.max():.0f} % of it"
        problem = f"a few replicates carry the estimate: {largest}."
    return (f"The interval cannot be trusted, as {problem} {cure}",)
