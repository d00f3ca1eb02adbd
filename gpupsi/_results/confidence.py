"""Confidence intervals for a mean, which hold for small counts too (Korn and Graubard 1998)."""

import math
from dataclasses import dataclass
from fractions import Fraction

from gpupsi._results.special import functions

_MANY = 1e7  # hits and misses beyond which the normal interval is the exact one to three digits of its width


@dataclass(frozen=True)
class Estimate:
    """An estimated mean or probability.

    Attributes
    ----------
    value : float
        The estimate.
    low, high : float
        Its confidence interval.
    """

    value: float
    low: float
    high: float

    def __repr__(self) -> str:
        return f"{self.value:.6g} [{self.low:.6g}, {self.high:.6g}]"


def mean_interval(
    n: int, total: Fraction, squares: Fraction, extent: tuple[float, float], confidence: float
) -> Estimate:
    """The mean of n independent values that lie within `extent`, which may be NaN or infinite.

    Values that all sit at the ends are binomial, and get the exact interval of Clopper and Pearson. Other
    bounded values get the same interval at the number of trials that has their variance (Korn and
    Graubard 1998): Student's for large samples, and skewed as it should be near an end.
    """
    special = functions()
    tail, mean = (1 - confidence) / 2, total / n
    value, spread = float(mean), max(squares / n - mean**2, Fraction(0))
    least, most = (
        end if math.isfinite(end) else sign * math.inf for end, sign in zip(extent, (-1, 1), strict=True)
    )
    if not spread:  # anything that happens in a larger share of the samples would have been seen
        unseen = -math.expm1(math.log(tail) / n)
        return Estimate(value, value - (value - least) * unseen, value + (most - value) * unseen)
    student, normal = -special.stdtrit(n - 1, tail), -special.ndtri(tail)
    half = float(student) * math.sqrt(spread / (n - 1))
    if not math.isfinite(most - least):
        return Estimate(value, max(value - half, least), min(value + half, most))
    above, below = mean - Fraction(least), Fraction(most) - mean
    trials = (
        n if above * below <= spread else (n - 1) * (normal / student) ** 2 * float(above * below / spread)
    )
    hits, misses = trials * float(above / (above + below)), trials * float(below / (above + below))
    if min(hits, misses) > _MANY or min(hits, misses) <= 0:
        return Estimate(value, value - half, value + half)
    # Work from the nearer end, where floats are dense.
    few, many, end, sign = (hits, misses, least, 1) if hits <= misses else (misses, hits, most, -1)
    if many > 1e12:  # Poisson by now, and the beta quantile would lose its precision
        shares = special.gammaincinv(few, tail) / trials, special.gammainccinv(few + 1, tail) / trials
    else:
        shares = special.betaincinv(few, many + 1, tail), special.betainccinv(few + 1, many, tail)
    low, high = sorted(end + sign * (most - least) * float(share) for share in shares)
    return Estimate(value, min(low, value), max(high, value))


def mean_of(values: list[float] | list[int], extent: tuple[float, float], confidence: float) -> Estimate:
    exact = values if isinstance(values[0], int) else [Fraction(value) for value in values]
    return mean_interval(
        len(values), Fraction(sum(exact)), Fraction(sum(x * x for x in exact)), extent, confidence
    )


def within(estimate: Estimate, extent: tuple[float, float]) -> Estimate:
    """An end of the extent that is NaN does not bind."""
    least, most = extent

    def clipped(value: float) -> float:
        if value < least:
            return least
        return most if value > most else value

    return Estimate(*map(clipped, (estimate.value, estimate.low, estimate.high)))


def exactly(value: float) -> Estimate:
    return Estimate(value, value, value)
