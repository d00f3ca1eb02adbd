"""Results of a model with fitted laws: extrapolated over the orders of fit, and widened by the fit's
error."""

import math
from collections.abc import Mapping

import numpy as np

from gpupsi._analysis.facts import facts_of
from gpupsi._expressions import intervals
from gpupsi._methods.customers.question import extent_of
from gpupsi._model.derived import AnyMeasure, Personal
from gpupsi._model.fitting import FINE, ROUGH, WIDER, WIDEST
from gpupsi._model.model import Model
from gpupsi._results.confidence import Estimate, within
from gpupsi._results.distribution import Distribution

EXTRAPOLATING = 2.5  # the error of twice one run less another, over that of each
_SAME = 2e-5  # to which fits keep the moments
_SLOW = 3  # where a result goes as the root of the order, what is left is 2.4 times the bend between three


def orders(model: Model) -> dict[int, Model]:
    """Those that differ from the finest, and that one."""
    others = {fit: model._refitted(fit) for fit in (WIDER, WIDEST, ROUGH) if model._scope.fitted}
    return {FINE: model} | {fit: other for fit, other in others.items() if other._network != model._network}


def _half(estimate: Estimate) -> float:
    return (estimate.high - estimate.low) / 2


def combined(
    runs: Mapping[int, Estimate], extent: tuple[float, float] = (-math.inf, math.inf), misfit: float = 0.0
) -> Estimate:
    """A difference between two runs counts as the fit's error as far as their own errors do not explain
    it."""
    fine = runs[FINE]
    if not all(math.isfinite(each.value + each.low + each.high) for each in runs.values()):
        return fine
    value, noise, error = fine.value, _half(fine), 0.0
    if WIDER in runs:
        wider, widest = runs[WIDER], runs.get(WIDEST, runs[WIDER])
        step, bend = fine.value - wider.value, abs(2 * fine.value - 3 * wider.value + widest.value)
        # A tail falls by factors.
        value = fine.value**2 / wider.value if 0 <= 1.5 * fine.value < wider.value else fine.value + step
        noise = math.hypot(2 * _half(fine), _half(wider))
        error = max(
            abs(step) / 4, _SLOW * (bend - math.hypot(2 * _half(fine), 3 * _half(wider), _half(widest)))
        )
    if ROUGH in runs:
        gap = abs(fine.value - runs[ROUGH].value)
        error += max(gap / 2, 2 * (gap - math.hypot(_half(fine), _half(runs[ROUGH])))) + 1e-3 * abs(value)
    # A sharp edge is missed alike at every order. But two fits agree to the last digits only if the result
    # goes by the two moments that both have.
    if ROUGH not in runs or abs(fine.value - runs[ROUGH].value) + _half(fine) > _SAME * abs(value):
        error = max(error, misfit * abs(value))
    error = max(error, 1e-4 * abs(value)) if len(runs) > 1 else 0.02 * abs(value)
    least = 0.0 if all(each.low >= 0 for each in runs.values()) else -math.inf
    return within(
        within(Estimate(value, value - noise - error, value + noise + error), (least, math.inf)), extent
    )


def extent_for(model: Model, name: str, measure: AnyMeasure | None) -> tuple[float, float]:
    if isinstance(measure, tuple):
        return intervals.extent(measure, facts_of(model._network).static_extent.ranges)
    if isinstance(measure, Personal):
        return extent_of(measure.code)
    return (
        (0, 1)
        if measure is None and name.endswith((".utilisation", ".empty", ".full"))
        else (-math.inf, math.inf)
    )


def combined_distribution(runs: Mapping[int, Distribution], misfit: float) -> Distribution:
    times = runs[FINE].times
    bands = {
        fit: [np.interp(times, each.times, own) for own in (each.tail, each.low, each.high)]
        for fit, each in runs.items()
    }
    found = [
        combined(
            {fit: Estimate(*(float(own[k]) for own in band)) for fit, band in bands.items()}, (0, 1), misfit
        )
        for k in range(len(times))
    ]
    return Distribution(runs[FINE].name, times, *np.array([(e.value, e.low, e.high) for e in found]).T)
