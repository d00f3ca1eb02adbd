"""The drawing that results have in common. matplotlib is imported on first use."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpupsi._errors import import_extra
from gpupsi._results.confidence import Estimate
from gpupsi._types import Array

MOST_PANELS = 16  # more would be too small to read
MOST_BARS = 60  # each has a label
BLUE, ORANGE, GREY = "#1f6fb2", "#d9661f", "#8a8a8a"


def literal(text: str) -> str:
    """A user's text stays text: between dollar signs, matplotlib would read it as mathematics."""
    return text.replace("$", r"\$")


def panels(
    titles: Sequence[str], columns: int = 4, size: tuple[float, float] = (3.4, 2.6)
) -> tuple[Any, list[Any]]:
    """A figure with a panel for each of the first titles."""
    shown = titles[:MOST_PANELS]
    rows = math.ceil(len(shown) / columns)
    columns = math.ceil(len(shown) / rows)
    scale = 1.6 if len(shown) == 1 and size[0] < 5 else 1
    figure = import_extra("matplotlib.pyplot", "plot").figure(
        figsize=(size[0] * columns * scale, size[1] * rows * scale), layout="constrained"
    )
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(shown))]
    for panel, title in zip(axes, shown, strict=True):
        panel.set_title(literal(title), fontsize="medium")
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(axis="x", nbins=int(1.3 * size[0] * scale))  # long numbers would overlap
    if len(shown) < len(titles):
        figure.suptitle(f"the first {len(shown)} of {len(titles)}", fontsize="medium")
    return figure, axes


def distributions(shares: Mapping[str, tuple[Array, Array]], label: str = "customers") -> Any:
    """For each name, the values that occur and their probabilities."""
    figure, axes = panels(list(shares))
    for panel, (values, chances) in zip(axes, shares.values(), strict=False):
        if np.ptp(values) <= 60 and np.array_equal(values, np.round(values)):
            panel.bar(values, chances, width=0.85, color=BLUE)
            panel.locator_params(axis="x", integer=True)
        else:
            panel.vlines(values, 0, chances, color=BLUE)
        panel.set(xlabel=label, ylabel="probability", ylim=(0, None))
    return figure


def states(names: Sequence[str], chances: Array, errors: Any = None, title: str = "") -> Any:
    """A chain's states have no order or distance, so each gets a named bar. Of many, the likeliest do."""
    shown = np.sort(np.argsort(-chances, kind="stable")[:MOST_BARS])
    if len(shown) < len(names):
        title += f": the {len(shown)} likeliest of {len(names):,} states"
    figure, (panel,) = panels([title], size=(6, 1.2 + 0.2 * len(shown)))
    panel.barh(
        range(len(shown)), chances[shown], xerr=None if errors is None else errors[:, shown], color=BLUE
    )
    panel.set_yticks(range(len(shown)), [literal(names[k][:40]) for k in shown])
    panel.set(xlabel="probability", ylabel="state", ylim=(len(shown) - 0.4, -0.6))
    return figure


def intervals(estimates: Mapping[str, Estimate], level: str | None) -> Any:
    figure, axes = panels(list(estimates), columns=1, size=(6, 1.2))
    for panel, estimate in zip(axes, estimates.values(), strict=False):
        panel.plot([estimate.low, estimate.high], [0, 0], "|-", color=BLUE, markersize=12)
        panel.plot(estimate.value, 0, "o", color=BLUE)
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
        panel.margins(x=0.25)
        panel.locator_params(axis="x", nbins=5)
        panel.ticklabel_format(axis="x", useOffset=False)
    axes[-1].set_xlabel(f"estimate and {level} interval" if level else "exact value")
    return figure


def curve(panel: Any, x: Sequence[float], estimates: Sequence[Estimate], label: str | None = None) -> None:
    values, lows, highs = np.array([(e.value, e.low, e.high) for e in estimates]).T
    panel.errorbar(
        x,
        values,
        [values - lows, highs - values],
        fmt="o-",
        markersize=3,
        capsize=2,
        linewidth=1,
        label=label,
    )


def band(panel: Any, x: Array, values: Array, lows: Array, highs: Array) -> None:
    panel.fill_between(x, lows, highs, color=BLUE, alpha=0.25, linewidth=0)
    panel.plot(x, values, "o-" if len(x) < 16 else "-", color=BLUE, markersize=3, linewidth=1.2)
