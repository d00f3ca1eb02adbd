"""Laws that are not of phase type: their moments and tails, from which each is fitted."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpupsi import _limits
from gpupsi._model.fields import Field
from gpupsi._types import Array

_SPREAD = ("mean", "sd")
KEYS = {
    "deterministic": ("mean",),
    "uniform": ("low", "high"),
    "triangular": ("low", "high", "mode"),
    **dict.fromkeys(("normal", "lognormal", "gamma", "weibull"), _SPREAD),
    "pareto": ("shape", "scale"),
    "empirical": ("values",),
    "scipy": ("name", "arguments", "keywords"),
}
_MOST_VALUES = 10**7
_erfc = np.vectorize(math.erfc, otypes=[float])


class Shape(NamedTuple):
    mean: float
    variance: float
    tail: Callable[[Array], Array]  # P(X > t)
    remark: str = ""


def fit_notes(fitted: Mapping[str, str]) -> list[str]:
    names = ", ".join(list(fitted)[:4]) + (f" and {len(fitted) - 4} more" if len(fitted) > 4 else "")
    own = [f"{place}: {remark}" for place, remark in fitted.items() if remark]
    return [f"These laws are replaced by phase-type fits: {names}.", *own] if fitted else []


def read_shape(kind: str, table: dict[str, Field]) -> Shape:
    if kind in ("uniform", "triangular"):
        return _bounded(table)
    if kind == "pareto":
        shape, scale = table["shape"].positive(), table["scale"].positive()
        if shape <= 2:
            table["shape"].fail(
                "up to 2 the variance is infinite, which no phases can fit. Raise it, or give measured "
                "values."
            )
        mean = shape * scale / (shape - 1)
        return Shape(mean, mean**2 / shape / (shape - 2), lambda t: (scale / np.maximum(t, scale)) ** shape)
    if kind == "empirical":
        return _measured(table["values"])
    if kind == "scipy":
        return _of_scipy(table)
    mean, sd = table["mean"].positive(), table["sd"].rate() if "sd" in table else 0.0
    if sd < 1e-6 * mean:
        return Shape(mean, 0.0, lambda t: 1.0 * (t < mean))
    if sd > 1e3 * mean:
        table["sd"].fail("this is over a thousand times the mean, which no phases can fit. Check its unit.")
    return {"normal": _normal, "lognormal": _lognormal, "gamma": _gamma, "weibull": _weibull}[kind](mean, sd)


def _bounded(table: dict[str, Field]) -> Shape:
    low, high = table["low"].rate(), table["high"].positive()
    mode = table["mode"].rate() if "mode" in table else low
    if not low <= mode <= high:
        table.get("mode", table["high"]).fail(
            "low, the mode if any, and high must come in that order. Check them."
        )
    width = max(high - low, 1e-9 * high)
    if "mode" not in table:
        return Shape((low + high) / 2, width**2 / 12, lambda t: np.clip((high - t) / width, 0, 1))

    def tail(times: Array) -> Array:
        t, least = np.clip(times, low, high), 1e-12 * width
        return np.where(
            times < mode,
            1 - (t - low) ** 2 / width / max(mode - low, least),
            (high - t) ** 2 / width / max(high - mode, least),
        )

    return Shape((low + mode + high) / 3, (width**2 - (mode - low) * (high - mode)) / 18, tail)


def _normal(mean: float, sd: float) -> Shape:
    """Given that it is above zero."""
    kept = math.erfc(-mean / sd / math.sqrt(2)) / 2
    shift = sd * math.exp(-((mean / sd) ** 2) / 2) / math.sqrt(2 * math.pi) / kept
    remark = f"the normal law is cut off at zero, which leaves a mean of {mean + shift:.6g}."
    return Shape(
        mean + shift,
        sd**2 - shift * (mean + shift),
        lambda t: _erfc((t - mean) / sd / math.sqrt(2)) / 2 / kept,
        remark,
    )


def _lognormal(mean: float, sd: float) -> Shape:
    square = math.log1p((sd / mean) ** 2)
    return Shape(mean, sd**2, lambda t: _erfc((np.log(t / mean) + square / 2) / math.sqrt(2 * square)) / 2)


def _gamma(mean: float, sd: float) -> Shape:
    from scipy.special import gammaincc

    return Shape(mean, sd**2, lambda t: gammaincc((mean / sd) ** 2, t * mean / sd**2))


def _weibull(mean: float, sd: float) -> Shape:
    low, high = 0.0, 40.0  # of one over its shape
    for _ in range(80):
        middle = (low + high) / 2
        is_wider = math.lgamma(1 + 2 * middle) - 2 * math.lgamma(1 + middle) > math.log1p((sd / mean) ** 2)
        low, high = (low, middle) if is_wider else (middle, high)
    return Shape(
        mean, sd**2, lambda t: np.exp(-np.exp(np.minimum(np.log(t * math.gamma(1 + high) / mean) / high, 9)))
    )


def _measured(field: Field) -> Shape:
    given = field.value if isinstance(field.value, list) and len(field.value) <= _MOST_VALUES else None
    if given is None or not all(
        type(each) in (int, float) and 0 <= each < _limits.MAGNITUDE for each in given
    ):
        given = [item.rate() for item in field.items(_MOST_VALUES)]
    values = np.sort(np.array(given, float))
    if not len(values) or values[-1] < 1 / _limits.MAGNITUDE:
        field.fail("give at least one time above zero.")
    mean = math.fsum(values) / len(values)
    return Shape(
        mean,
        math.fsum((values - mean) ** 2) / len(values),
        lambda t: 1 - np.searchsorted(values, t, "right") / len(values),
    )


def _of_scipy(table: dict[str, Field]) -> Shape:
    from scipy import stats

    family: Any = vars(stats).get(str(table["name"].value))
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        table["name"].fail("scipy.stats has no such law. Give its values as an empirical one.")
    arguments = [item.number() for item in table["arguments"].items(16)]
    try:
        law = family(*arguments, **{name: item.number() for name, item in table["keywords"].named().items()})
        mean, variance, below = float(law.mean()), float(law.var()), float(law.cdf(-1e-300))
    except (TypeError, ValueError) as error:
        table["arguments"].fail(f"{error}. Check them against scipy.stats.")
    if table["name"].value == "norm" and mean > 0:
        return _normal(mean, math.sqrt(variance))
    if below > 1e-9 or not (mean > 0 and variance < 1e6 * mean**2):
        table["name"].fail(
            "a time is never negative, and a fit needs a finite variance. Use a truncated law."
        )
    return Shape(mean, variance, law.sf)
