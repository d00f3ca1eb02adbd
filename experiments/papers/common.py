"""Mean coupling times, and their curves."""

from collections.abc import Mapping
from typing import Any

import gpupsi
from gpupsi._results import plots


def mean_time(model: gpupsi.Model, n: int, **keywords: Any) -> gpupsi.Estimate:
    times = gpupsi.coupling_times(model, n, direction="forward", seed=1, **keywords)
    if times.censored.any():
        raise RuntimeError(f"some runs of {model} were censored, so their mean is only a lower bound")
    return times.mean


def curve(panel: Any, estimates: Mapping[Any, gpupsi.Estimate], label: str | None = None) -> None:
    plots.curve(panel, list(estimates), list(estimates.values()), label)
