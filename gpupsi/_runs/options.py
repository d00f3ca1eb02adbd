"""The options that runs have in common."""

import secrets
from dataclasses import dataclass, field
from typing import Any

from gpupsi import _limits
from gpupsi._backends.base import Tuning
from gpupsi._backends.processors import BACKENDS, Device
from gpupsi._checks import whole
from gpupsi._declared import Choice, Declared, Whole, Within, option
from gpupsi._driver.settings import Settings
from gpupsi._errors import GpupsiError
from gpupsi._runs.time_limit import TimeLimit
from gpupsi._types import PathLike

LAST_INDEX = 2**62  # pilots use the indices from here on


@dataclass(frozen=True)
class Options(Declared):
    seed: int | None = option(
        None, Whole(0, 2**64 - 1), "Without one, a fresh one is drawn and reported in the result."
    )
    start: int = option(
        0,
        Whole(0, LAST_INDEX - 1),
        "The index of the first sample. Sample i depends only on the model, the seed and i.",
    )
    confidence: float = option(0.95, Within(0, 1), "The level of the intervals.")
    backend: str = option(
        "auto", Choice(BACKENDS), "All give the same result. 'auto' takes the first that works."
    )
    threads: int | None = option(None, Whole(1, 4096), "CPU threads; by default, one for each core.")
    device: Device = option(None, "int, list of int or 'all'", "The GPUs to use; by default, the first.")
    client: Any = option(
        None, "dask.distributed.Client", "Run on this cluster, where each worker picks its own backend."
    )
    progress: bool | None = option(
        None, "bool", "Show a bar during long work; by default, only on a terminal."
    )
    phase_bounds: str = option(
        "set", Choice(("set", "interval")), "How the envelopes bound a server's phase. Sets couple sooner."
    )
    split: int | None = option(
        None,
        Whole(0),
        "Once the envelopes of a stubborn sample hold at most this many states, follow them all. "
        "0 turns splitting off. By default it grows with the horizon, from 256 to 2**20.",
    )
    max_horizon: int | None = option(
        None, Whole(1, _limits.HORIZON), "The most events to go back. By default it follows from the model."
    )
    unfinished: str = option(
        "error",
        Choice(("error", "bounds")),
        "What becomes of a sample that has not coupled at the horizon limit.",
    )
    skip: bool = option(
        False,
        "bool",
        "Draw only events that can change something, which suits a stiff model. These samples are exact too, "
        "but are other ones.",
    )
    checkpoint: PathLike | None = option(
        None, "str or path", "A folder that records progress. Repeat the call to resume, or to extend it."
    )
    tuning: Tuning = field(default_factory=Tuning)
    time_limit: TimeLimit | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.skip and (self.split or self.unfinished == "bounds"):
            raise GpupsiError("skip goes with neither split nor unfinished='bounds'. Leave one out.")
        if self.client is not None and not hasattr(self.client, "scheduler_info"):
            raise GpupsiError(f"client must be a dask.distributed.Client, not {self.client!r}.")
        if self.client is not None and (self.threads is not None or self.device is not None):
            raise GpupsiError(
                "on a cluster each worker has its own threads and device. Set them there, not here."
            )

    @property
    def phase_sets(self) -> bool:
        return self.phase_bounds == "set"

    @property
    def may_solve(self) -> bool:
        """A call that names where to sample means to sample there."""
        return self.backend == "auto" and self.client is None and self.device is None

    @property
    def settings(self) -> Settings:
        return Settings(self.split, self.max_horizon, self.unfinished == "bounds")

    def indices(self, n: Any) -> range:
        return range(self.start, self.start + whole("n", n, 1, LAST_INDEX - self.start))


def seed_or_fresh(seed: int | None) -> int:
    # 53 bits survive a JSON reader that holds numbers as doubles.
    return secrets.randbits(53) if seed is None else seed
