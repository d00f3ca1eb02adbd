"""exp, log and powers from the four operations alone, so that every backend gets the same bits.

A library's functions differ in their last digit. kernels/common/elementary.h does these steps in this order.
"""

import math
from typing import Any

import numpy as np

_LN2_HIGH, _LN2_LOW = (
    0.6931471803691238,
    1.9082149292705877e-10,
)  # the first has 32 bits, so multiples are exact
LARGEST_EXPONENT = 700.0
MOST_MULTIPLIED = 64  # a whole power up to this is multiplied out, which keeps small ones exact


def exp(x: Any) -> Any:
    """Taylor's series, after whole multiples of log 2 are taken out."""
    bounded = np.minimum(np.maximum(np.nan_to_num(x), -LARGEST_EXPONENT), LARGEST_EXPONENT)
    doublings = np.floor(bounded * 1.4426950408889634 + 0.5)
    rest, total = bounded - doublings * _LN2_HIGH - doublings * _LN2_LOW, 0.0
    for k in range(13, -1, -1):
        total = total * rest + 1 / math.factorial(k)
    return np.where(x < -LARGEST_EXPONENT, 0.0, np.ldexp(total, doublings.astype(np.int32)))


def log(x: Any) -> Any:
    """The series of 2 atanh((m - 1) / (m + 1)), where m is x brought near 1. Smaller x count as 1e-300."""
    mantissa, doublings = np.frexp(np.maximum(x, 1e-300))
    is_low = mantissa < 0.7071067811865476
    mantissa, doublings = np.where(is_low, 2 * mantissa, mantissa), doublings - 1.0 * is_low
    ratio, total = (mantissa - 1) / (mantissa + 1), 0.0
    for k in range(21, 0, -2):
        total = total * (ratio * ratio) + 2 / k
    return doublings * _LN2_HIGH + (ratio * total + doublings * _LN2_LOW)


def is_multiplied(y: Any) -> Any:
    return (y == np.floor(y)) & (np.abs(y) <= MOST_MULTIPLIED)


def power(x: Any, y: Any) -> Any:
    """For x below zero, y must be one that is multiplied out."""
    bits, product, square = (
        np.where(is_multiplied(y), np.abs(y), 0).astype(np.int64),
        np.ones_like(x * y, float),
        x,
    )
    for bit in range(MOST_MULTIPLIED.bit_length()):
        product, square = np.where(bits >> bit & 1, product * square, product), square * square
    whole = np.where(y < 0, 1 / product, product)
    return np.where(is_multiplied(y), whole, np.where(x == 0, 0.0, exp(y * log(x))))
