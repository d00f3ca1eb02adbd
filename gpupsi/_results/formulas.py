"""The interval of a formula of several means, such as a ratio.

Each mean has its own interval, which may be skewed. Moving one to an end of it moves the formula by some
step, and the steps are added up as correlated errors (Zou and Donner 2008). With many samples this is the
delta method.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpupsi._expressions import intervals
from gpupsi._expressions.code import Code, Op
from gpupsi._results.confidence import Estimate, within
from gpupsi._types import Array

_NUDGE = 1e-4  # of the way to an end, for a slope
_KEEP_SIGN = (Op.ADD, Op.MUL, Op.DIV, Op.MIN, Op.IF, Op.POW, Op.FLOOR, Op.CEIL)
_NEVER_NEGATIVE = (Op.ABS, Op.SQRT, Op.EXP)


def worked_out(
    code: Code, means: Sequence[Estimate], correlations: Array | None, extents: Sequence[tuple[float, float]]
) -> Estimate:
    """Without `correlations`, by interval arithmetic, which errs on the wide side."""
    values, lows, highs = np.array([(each.value, each.low, each.high) for each in means]).reshape(-1, 3).T
    value, extent = float(intervals.values(code, values)), _extent(code, extents)
    if math.isnan(value):
        is_unseen = ((values == 0) & (highs > 0)).any()  # more samples may yet give it a value
        return Estimate(value, extent[0] if is_unseen and extent[0] == 0 else math.nan, math.nan)
    least, most = map(float, intervals.bounds(code, lows, highs))
    if correlations is None and not math.isnan(least):
        return within(Estimate(value, least, most), extent)

    def steps(ends: Array) -> Array:
        """Where the formula has a pole on the way, along its slope."""
        moves = np.diag(ends - values)
        whole, slight = (
            intervals.values(code, values[:, None] + share * moves) - value for share in (1, _NUDGE)
        )
        return np.nan_to_num(np.where(np.isnan(whole) | (whole * slight < 0), slight / _NUDGE, whole))

    def reach(down: Array, up: Array) -> float:
        sizes = np.maximum(np.maximum(down, up), 0)
        if correlations is None:
            return float(sizes.sum())
        signed = np.where(up > down, sizes, -sizes)
        return math.sqrt(max(math.fsum((np.outer(signed, signed) * correlations).ravel()), 0))

    down, up = steps(lows), steps(highs)
    return within(Estimate(value, value - reach(-down, -up), value + reach(down, up)), extent)


def _extent(code: Code, extents: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Where a divisor's range holds zero, only the sign may be known."""
    least, most = map(float, intervals.bounds(code, *np.array(extents).reshape(-1, 2).T))
    if not math.isnan(least):
        return least, most
    signs: list[bool] = []  # of being zero or more
    for op, value in code:
        parts = [signs.pop() for _ in range(op.operands)]
        if not parts:
            signs.append((value if op is Op.NUMBER else extents[int(value)][0]) >= 0)
        else:
            signs.append(
                op in _NEVER_NEGATIVE or (op is Op.MAX and any(parts)) or (op in _KEEP_SIGN and all(parts))
            )
    return (0.0 if signs[0] else math.nan), math.nan
