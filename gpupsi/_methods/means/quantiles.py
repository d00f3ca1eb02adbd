"""A quantile of an expression of the state. Its tail is estimated at some points, and then between the two
that hold the quantile."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpupsi._expressions import algebra
from gpupsi._expressions.algebra import apply, number
from gpupsi._expressions.code import Code, Op
from gpupsi._model.derived import Quantile
from gpupsi._results.confidence import Estimate
from gpupsi._results.estimates import Estimates

_POINTS, _STAGES = 32, 3
Means = Callable[
    [dict[str, Code], str, str], Estimates
]  # given the measures, the one to aim at, and a stage's name


def quantile_of(name: str, quantile: Quantile, means: Means) -> Estimates:
    code, beyond, is_whole = quantile.code, 1 - quantile.share, algebra.is_whole(quantile.code)
    found = means({name: code, "": apply(Op.MUL, code, code)}, "", "moments")
    mean = found[name].value
    # Cantelli's bounds, with room for the moments' own errors.
    spread = (
        1.2 * math.sqrt(max(found[""].high - mean**2, 0))
        + found[name].high
        - found[name].low
        + 1e-9 * abs(mean)
        + 1e-12
    )
    low, high = (
        mean - spread * math.sqrt(beyond / quantile.share),
        mean + spread * math.sqrt(quantile.share / beyond),
    )
    low, guess = min(low, math.ceil(low) - 1) if is_whole else low, (low + high) / 4 if low > 0 else mean
    for stage in range(_STAGES):
        points = np.linspace(low, high, _POINTS)
        points = np.unique(np.ceil(points) if is_whole else points).tolist()
        measures = {f"{k}": apply(Op.GT, code, number(point)) for k, point in enumerate(points)}
        measures |= {
            f"{k} part": apply(Op.MUL, code, measures[f"{k}"]) for k in range(0 if is_whole else len(points))
        }
        found = means(measures, f"{max(np.searchsorted(points, guess) - 1, 0)}", f"stage {stage}")
        tails = np.array(
            [(found[f"{k}"].value, found[f"{k}"].low, found[f"{k}"].high) for k in range(len(points))]
        )
        at, first, last = (
            min(int(np.sum(column > beyond * (1 + 1e-9))), len(points) - 1) for column in tails.T
        )
        below, mass = max(at - 1, 0), tails[max(at - 1, 0), 0] - tails[at, 0]
        # The mean between two points is the one value there, once they are near enough.
        guess = (
            points[at]
            if is_whole or mass <= 0
            else (found[f"{below} part"].value - found[f"{at} part"].value) / mass
        )
        guess, low, high = min(max(guess, points[below]), points[at]), points[max(first - 1, 0)], points[last]
        if (is_whole and points[-1] - points[0] < len(points)) or last - first > _POINTS // 4:
            break
    ends = (
        (guess, guess) if first == last and not is_whole else (low + 1 if is_whole and first else low, high)
    )
    return replace(
        found,
        _measures={name: Estimate(guess, min(ends[0], guess), max(ends[1], guess))},
        short=(),
        notes=found.notes[:-1] if found.short else found.notes,
    )
