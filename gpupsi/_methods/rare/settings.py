"""The settings of a weighted ensemble that the user gave. A pilot chooses the rest."""

from dataclasses import dataclass
from typing import Any

from gpupsi._checks import whole
from gpupsi._declared import Declared, Whole, Within, option
from gpupsi._model.fields import Field
from gpupsi._model.model import plain
from gpupsi._model.scope import Scope


@dataclass(frozen=True)
class EnsembleSettings(Declared):
    level: Any = option(
        None,
        "str or list of str",
        "An expression that grows on the way to the event, with a bin for each whole value. Up to three "
        "make a grid of bins. Unless steps is given, the pilot may divide one to widen its bins.",
    )
    relative_error: float = option(
        0.05, Within(0, 1), "The half-width to reach, as a share of the value, unless replicates is given."
    )
    seconds: float | None = option(
        None,
        Within(0, 1e9),
        "Aim to finish in this time, even short of that error. By default 55, unless replicates is given.",
    )
    replicates: int | None = option(
        None, Whole(2, 2**24), "Independent runs, whose spread gives the interval."
    )
    particles: int | None = option(None, Whole(1, 2**16), "Particles kept in each bin.")
    steps: int | None = option(None, Whole(1, 2**20), "Events in each round, between two resamplings.")
    ramp: int | None = option(None, Whole(0, 2**24), "The rounds that pass before the average begins.")
    rounds: int | None = option(None, Whole(1, 2**24), "The rounds in all.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rounds is not None:
            whole("rounds", self.rounds, 1 + (self.ramp or 0), 2**24)
        if self.level is not None:
            listed = Field(plain(self.level, "level"), "level", Scope({})).items(3, lone=str)
            object.__setattr__(self, "level", tuple(item.value for item in listed) or None)
