"""Which options each call takes. Their defaults, checks and docs are with the fields that declare them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict

from gpupsi._backends.processors import Device
from gpupsi._types import PathLike


class Seeded(TypedDict, total=False):
    seed: int | None


class SimulateKeywords(Seeded, total=False):
    backend: str


class Running(SimulateKeywords, total=False):
    threads: int | None
    device: Device
    client: Any
    progress: bool | None
    phase_bounds: str
    max_horizon: int | None


class TimesKeywords(Running, total=False):
    start: int
    confidence: float


class BatchKeywords(Running, total=False):
    start: int
    split: int | None
    unfinished: str
    skip: bool


class SampleKeywords(BatchKeywords, total=False):
    checkpoint: PathLike | None


class EstimateKeywords(SampleKeywords, total=False):
    confidence: float
    measures: Mapping[str, Any] | Iterable[Any] | str | None
    report: bool
    relative_error: float | None
    seconds: float | None
    antithetic: int
    window: int
    method: str


class AimKeywords(SimulateKeywords, total=False):
    threads: int | None
    device: Device
    client: Any
    progress: bool | None
    max_horizon: int | None
    confidence: float
    relative_error: float | None
    seconds: float | None


class PassageKeywords(AimKeywords, total=False):
    start: int
    checkpoint: PathLike | None


class TransientKeywords(PassageKeywords, total=False):
    measures: Mapping[str, Any] | Iterable[Any] | str | None
    report: bool


class RareKeywords(Running, total=False):
    split: int | None
    checkpoint: PathLike | None
    confidence: float
    level: str | Sequence[str] | None
    relative_error: float
    seconds: float | None
    replicates: int | None
    particles: int | None
    steps: int | None
    ramp: int | None
    rounds: int | None


class LoadKeywords(TypedDict, total=False):
    transpose: bool
    generator: bool
    fit: bool
    properties: PathLike | None
