"""The value of a parameter at which a measure meets a target."""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from gpupsi._results import plots
from gpupsi._results.confidence import Estimate
from gpupsi._results.display import Result, Table, finite
from gpupsi._results.estimates import Estimates, percent
from gpupsi._runs.provenance import provenance
from gpupsi._version import FORMAT_VERSION


class Target(NamedTuple):
    measure: str
    bound: float
    is_floor: bool

    def is_met(self, value: float) -> bool:
        return value >= self.bound if self.is_floor else value <= self.bound

    def is_open(self, estimate: Estimate | None) -> bool:
        return estimate is not None and self.is_met(estimate.low) != self.is_met(estimate.high)

    def __str__(self) -> str:
        return f"{self.measure} at {'least' if self.is_floor else 'most'} {self.bound:g}"


@dataclass(frozen=True, repr=False, eq=False)
class Staffing(Result):
    """What `staff` found.

    Attributes
    ----------
    parameter : str
    value : float
        The least value at which the target is met if `is_least`, and else the greatest.
    is_least : bool
    """

    parameter: str
    value: float
    is_least: bool
    _is_whole: bool
    _target: Target
    _tried: dict[float, Estimates | None]

    @property
    def tried(self) -> dict[float, Estimate | None]:
        """The measure at each value that was tried; None where there is no steady state."""
        return {
            value: None if each is None else each[self._target.measure] for value, each in self._tried.items()
        }

    @property
    def between(self) -> tuple[float, float]:
        """Where the true answer lies, by the intervals of the values that were tried."""
        sides = {
            v: e is not None and self._target.is_met(e.value)
            for v, e in self.tried.items()
            if not self._target.is_open(e)
        }
        low = max(
            (v for v, meets in sides.items() if meets != self.is_least and v <= self.value), default=-math.inf
        )
        high = min(
            (v for v, meets in sides.items() if meets == self.is_least and v >= self.value), default=math.inf
        )
        if not self._is_whole:
            return low, high
        return (low + 1, high) if self.is_least else (low, high - 1)

    @property
    def _answer(self) -> Estimates:
        found = self._tried[self.value]
        assert found is not None
        return found

    def _table(self) -> Table:
        end = "least" if self.is_least else "greatest"
        title = f"{self.parameter} = {self.value:g} is the {end} with {self._target}"
        rows = [
            (v, "no steady state", None, None, None)
            if e is None
            else (v, "yes" if self._target.is_met(e.value) else "no", e.value, e.low, e.high)
            for v, e in self.tried.items()
        ]
        (low, high), is_exact = (
            self.between,
            all(each is None or each._is_exact for each in self._tried.values()),
        )
        sure = "That is sure" if low == high else f"It lies between {low:g} and {high:g}"
        basis = "exact answers" if is_exact else f"{percent(self._answer.confidence)} intervals"
        notes = [f"{sure}, by {basis}, if the measure passes the target once."]
        last = -2 if is_exact else None
        columns = [self.parameter, "meets it", self._target.measure, "low", "high"]
        return Table(title, columns[:last], [row[:last] for row in rows], [*notes, *self._answer.notes])

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON data, with the model, the seed and the versions."""
        tried = [{"parameter": v, "measure": e and asdict(e)} for v, e in self.tried.items()]
        data = {
            "parameter": self.parameter,
            "value": self.value,
            "is_least": self.is_least,
            "between": self.between,
        }
        data |= {"target": str(self._target), "tried": tried, "guarantee": self._answer.guarantee}
        return dict(finite(data)) | provenance(self._answer.model, self._answer.seed, FORMAT_VERSION)

    def plot(self) -> Any:
        """Return a matplotlib figure: the measure at the values that were tried, the target and the
        answer."""
        figure, (panel,) = plots.panels([f"{self.parameter} = {self.value:g} meets the target"])
        stable = {value: each for value, each in self.tried.items() if each}
        plots.curve(panel, list(stable), list(stable.values()))
        panel.axhline(self._target.bound, color=plots.GREY, linestyle="--", linewidth=1)
        panel.plot(self.value, stable[self.value].value, "o", color=plots.ORANGE, zorder=3)
        panel.locator_params(axis="x", integer=self._is_whole)
        panel.set(xlabel=plots.literal(self.parameter), ylabel=plots.literal(self._target.measure))
        return figure
