"""The least or greatest value of a parameter at which a measure meets a target, by bisection."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gpupsi._errors import GpupsiError, ModelError, UnstableError, suggestion
from gpupsi._methods.means.request import Request
from gpupsi._methods.means.run import run
from gpupsi._model.model import Model
from gpupsi._results.confidence import Estimate
from gpupsi._results.estimates import Estimates
from gpupsi._results.staffing import Staffing, Target
from gpupsi._runs.options import Options, seed_or_fresh

_MOST_DOUBLINGS, _PRECISION = 12, 1e-3  # the latter of a parameter that need not be whole
_CLOSER = 4  # times finer, where an interval holds the target


class _Search:
    def __init__(
        self, model: Model, parameter: str, target: Target, request: Request, options: Options
    ) -> None:
        self.model, self.parameter, self.target, self.request = model, parameter, target, request
        self.options, self.tried = (
            replace(options, seed=seed_or_fresh(options.seed)),
            dict[float, Estimates | None](),
        )

    def at(self, value: float, request: Request | None = None) -> Estimate | None:
        """None where there is no steady state."""
        if request or value not in self.tried:
            try:
                self.tried[value] = run(
                    self.model.with_parameters({self.parameter: value}), request or self.request, self.options
                )
            except UnstableError:
                self.tried[value] = None
        found = self.tried[value]
        return None if found is None else found[self.target.measure]

    def meets(self, value: float) -> bool:
        return (found := self.at(value)) is not None and self.target.is_met(found.value)

    def is_valid(self, value: float) -> bool:
        try:
            return bool(self.model.with_parameters({self.parameter: value}))
        except ModelError:
            return False

    def bracket(self, start: float, is_whole: bool) -> tuple[float, float]:
        """Two values of which one meets the target. It goes the way in which the measure nears it."""

        def moved(value: float, way: int, size: float) -> float:
            step = max(abs(start), 1 if is_whole or not start else 0) * size
            found = value + way * (math.ceil(step) if is_whole else step)
            if found <= 0 < value:
                found = value // 2 if is_whole else value / 2
            return found if self.is_valid(found) else value

        def gap(value: float) -> float:
            return math.inf if (found := self.at(value)) is None else abs(found.value - self.target.bound)

        ends = {1: start, -1: start}
        for doubling in range(_MOST_DOUBLINGS):
            for way in sorted(ends, key=lambda way: gap(ends[way]))[
                : 1 if doubling and gap(ends[1]) != gap(ends[-1]) else 2
            ]:
                before, ends[way] = ends[way], moved(ends[way], way, 2.0**doubling / 8)
                if self.meets(before) != self.meets(ends[way]):
                    return min(before, ends[way]), max(before, ends[way])
        raise self.no_crossing(ends[-1], ends[1])

    def no_crossing(self, low: float, high: float) -> GpupsiError:
        which = "every value that was tried" if self.meets(low) else "none that was tried"
        return GpupsiError(
            f"{self.target} holds at {which}, from {self.parameter} = {low:g} to {high:g}. Give another "
            "range with between, or another target."
        )


def find(
    model: Model,
    parameter: str,
    target: Target,
    between: Sequence[float] | None,
    request: Request,
    options: Options,
) -> Staffing:
    if (name := model._scope.spelling(parameter)) not in model.parameters or name is None:
        raise ModelError(
            f"the model has no parameter {parameter!r}. {suggestion(parameter, model.parameters)}"
        )
    search, start = _Search(model, name, target, request, options), model.parameters[name]
    is_whole = start == int(start) and not search.is_valid(start + 0.5)
    low, high = sorted(between) if between else search.bracket(start, is_whole)
    if search.meets(low) == search.meets(high):
        raise search.no_crossing(low, high)
    while high - low > (1 if is_whole else _PRECISION * max(abs(low), abs(high), 1e-9)):
        middle = (low + high) // 2 if is_whole else float(f"{(low + high) / 2:.6g}")
        if is_whole and target.is_open(search.at(middle)) and request.is_aimless:
            search.at(middle, replace(request, runs=_CLOSER))
        low, high = (middle, high) if search.meets(middle) == search.meets(low) else (low, middle)
    is_least = search.meets(high)
    for value, way in (low, -1), (high, 1):  # until a value on each side is beyond doubt
        step = 1 if is_whole else 4 * (high - low)
        for _ in range(6):
            if not target.is_open(search.at(value)) or not search.is_valid(value + way * step):
                break
            value, step = value + way * step, 2 * step
    return Staffing(
        name, high if is_least else low, is_least, is_whole, target, dict(sorted(search.tried.items()))
    )
