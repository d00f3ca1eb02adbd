"""Checks of the numbers, words and lists that a user passes."""

import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any

from gpupsi._errors import GpupsiError, suggestion

LARGEST = 2**62  # of any count, so that sums of two still fit a kernel's integers


def whole(name: str, value: Any, low: int = 1, high: int = LARGEST) -> int:
    """A whole number, which may be spelt 1e8."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not low <= value <= high or value != int(value):
        raise GpupsiError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(value)


def within(name: str, value: Any, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not low < float(value) < high:
        raise GpupsiError(f"{name} must be a number above {low:g} and below {high:g}, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, *options: str) -> str:
    word = str(value).strip().lower()
    if word not in options:
        raise GpupsiError(f"{name} cannot be {value!r}. {suggestion(word, options)}")
    return word


def is_listing(value: Any) -> bool:
    """Whether it can stand for a list, as a dict's keys, a generator or an array can."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping)
        and getattr(value, "ndim", 1) > 0
    )


def check_memory(needed: float, cure: str) -> None:
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return
    if needed > 0.8 * memory:
        raise GpupsiError(
            f"this needs {needed / 1e9:,.1f} GB of memory, and the machine has {memory / 1e9:,.1f}. {cure}"
        )
