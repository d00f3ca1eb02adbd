"""The options of an estimate: its measures, its aim and its method."""

from dataclasses import dataclass
from typing import Any

from gpupsi._budget import SECOND
from gpupsi._checks import whole
from gpupsi._declared import Choice, Declared, Whole, Within, option
from gpupsi._errors import GpupsiError
from gpupsi._methods.means.stopping import Target
from gpupsi._model.measures import settled

_DEFAULT_ERROR, _DEFAULT_BUDGET = 0.01, 10 * SECOND
_LARGEST_BUDGET = 3600 * SECOND  # for an error that cannot be reached


@dataclass(frozen=True)
class Request(Declared):
    measures: Any = option(
        None,
        "mapping, list or str",
        "Names with expressions, or a list of expressions and of the names of the model's measures. By "
        "default the model's own, or the report if it has none. For a chain, reward vectors too.",
    )
    report: bool = option(
        False, "bool", "Give the standard report on each queue, even if the model has measures."
    )
    relative_error: float | None = option(
        None,
        Within(0, 1),
        "Aim for intervals of this half-width, as a share of each value. With no n and no seconds "
        "it is 0.01, within about ten seconds of one core's work.",
    )
    seconds: float | None = option(
        None,
        Within(0, 1e9),
        "Aim to finish in this time. For both aims a discarded pilot fixes the number of samples.",
    )
    antithetic: int = option(
        1,
        Whole(1, 1024),
        "Draw groups of this many antithetic samples (Vincent 2008); n is rounded up to whole groups.",
    )
    window: int = option(
        0,
        Whole(0, 10**9),
        "Average each measure over this many events forward from each sample, looking at the state about "
        "every sqrt(window) events.",
    )
    method: str = option(
        "auto",
        Choice(("auto", "exact", "samples", "pairs", "forward")),
        "Product form or the solver; exact samples; coupled pairs, which are unbiased and which n then "
        "counts; "
        "or forward runs, which may be biased. 'auto' takes the cheapest that has no bias; with n, samples "
        "where they couple, and otherwise pairs.",
    )
    n: int | None = None
    origin: str | None = None  # how a command named the model, so that a note can give another command
    runs: float = 1  # that will be combined into one result, so that each needs a finer aim and has less time
    aimed_at: tuple[str, ...] = ()  # the measures that the aim is on, if not all

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "n", None if self.n is None else whole("n", self.n))
        object.__setattr__(self, "measures", settled(self.measures))
        if self.report and self.measures is not None:
            raise GpupsiError("ask for either the report or measures, not both.")

    @property
    def is_aimless(self) -> bool:
        return self.n is None and self.relative_error is None and self.seconds is None

    @property
    def target(self) -> Target:
        error = _DEFAULT_ERROR if self.is_aimless else self.relative_error
        return Target(self.n, error and error / self.runs, self.seconds)

    @property
    def budget(self) -> float:
        """The work that it may take."""
        if self.seconds is not None:
            return self.seconds * SECOND
        return _DEFAULT_BUDGET / self.runs if self.is_aimless else _LARGEST_BUDGET
