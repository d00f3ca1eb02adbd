"""The checked arguments of a run."""

import numbers
import os
import secrets
from dataclasses import dataclass, field
from typing import Any

from gpupsi import _limits
from gpupsi._backends.base import Tuning
from gpupsi._backends.places import BACKENDS, Device
from gpupsi._driver.settings import Settings
from gpupsi._errors import GpupsiError, suggestion

LAST_INDEX = 2**62  # pilots use the indices from here on


def whole(name: str, value: Any, low: int = 1, high: int = LAST_INDEX) -> int:
    """A whole number, which may be spelt 1e8."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not low <= value <= high or value != int(value):
        raise GpupsiError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(value)


def optional_whole(name: str, value: Any, low: int = 1, high: int = LAST_INDEX) -> int | None:
    return None if value is None else whole(name, value, low, high)


def within(name: str, value: Any, low: float, high: float) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not low < float(value) < high:
        raise GpupsiError(f"{name} must be a number above {low:g} and below {high:g}, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, *options: str) -> str:
    word = str(value).strip().lower()
    if word not in options:
        raise GpupsiError(f"{name} cannot be {value!r}. {suggestion(word, options)}")
    return word


def seed_or_fresh(seed: Any) -> int:
    # 53 bits survive a JSON reader that holds numbers as doubles.
    return secrets.randbits(53) if seed is None else whole("seed", seed, 0, 2**64 - 1)


def index_range(n: Any, start: Any, fewest: int = 1) -> range:
    first = whole("start", start, 0, LAST_INDEX - 1)
    return range(first, first + whole("n", n, fewest, LAST_INDEX - first))


def check_memory(needed: float, cure: str) -> None:
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return
    if needed > 0.8 * memory:
        raise GpupsiError(
            f"this needs {needed / 1e9:,.1f} GB of memory, and the machine has {memory / 1e9:,.1f}. {cure}"
        )


@dataclass(frozen=True)
class Options:
    backend: str = "auto"
    threads: int | None = None
    device: Device = None
    client: Any = None
    progress: bool | None = None
    phase_sets: bool = True
    settings: Settings = field(default_factory=Settings)
    tuning: Tuning = field(default_factory=Tuning)


def checked_options(
    backend: str,
    threads: int | None,
    device: Device,
    client: Any,
    progress: bool | None,
    phase_bounds: str = "set",
    split: int | None = None,
    max_horizon: int | None = None,
    unfinished: str = "error",
) -> Options:
    if client is not None and not hasattr(client, "scheduler_info"):
        raise GpupsiError(f"client must be a dask.distributed.Client, not {client!r}.")
    if client is not None and (threads is not None or device is not None):
        raise GpupsiError(
            "on a cluster each worker has its own threads and device. Set them there, not here."
        )
    return Options(
        backend=choice("backend", backend, *BACKENDS),
        threads=optional_whole("threads", threads, 1, 4096),
        device=device,
        client=client,
        progress=progress,
        phase_sets=choice("phase_bounds", phase_bounds, "set", "interval") == "set",
        settings=Settings(
            split=optional_whole("split", split, 0),
            max_horizon=optional_whole("max_horizon", max_horizon, 1, _limits.HORIZON),
            accept_unfinished=choice("unfinished", unfinished, "error", "bounds") == "bounds",
        ),
    )
