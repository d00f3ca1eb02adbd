"""The plot of one sample's envelopes over its rounds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpupsi._events.stream import Stream
from gpupsi._results import plots
from gpupsi._types import Array


class Round(NamedTuple):
    horizon: int
    times: Array
    envelopes: Array  # [side, component, time], until the split
    split_times: Array
    trajectories: Array  # [component, trajectory, time]
    coupled: bool


def figure_of(rounds: list[Round], queues: Mapping[str, int], stream: Stream) -> Any:
    figure, axes = plots.panels(list(queues), columns=1, size=(8, 2.5))
    for panel, queue in zip(axes, queues.values(), strict=False):
        _draw(panel, rounds, queue)
    axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1.1), ncols=4, frameon=False, fontsize="small")
    axes[-1].set_xlabel(f"time, in events (sample {stream.first} of seed {stream.seed})")
    return figure


def _draw(panel: Any, rounds: list[Round], queue: int) -> None:
    for number, round_ in enumerate(reversed(rounds)):
        colour, layer = (plots.GREY, 1) if number else (plots.BLUE, 2)
        label = {0: "envelopes of the last round", 1: "earlier rounds"}.get(number)
        low, high = round_.envelopes[:, queue]
        panel.fill_between(
            round_.times,
            low,
            high,
            step="post",
            color=colour,
            alpha=0.18,
            linewidth=0,
            zorder=layer,
            label=label,
        )
        panel.step(
            round_.times, np.transpose([low, high]), where="post", color=colour, linewidth=0.7, zorder=layer
        )
        paths: Any = np.unique(round_.trajectories[queue], axis=0) if len(round_.split_times) > 1 else []
        for k, path in enumerate(paths):
            label = None if number or k else "every state, after the split"
            colour = plots.GREY if number else plots.ORANGE
            panel.step(
                round_.split_times, path, where="post", color=colour, linewidth=0.7, zorder=layer, label=label
            )
    panel.plot(0, rounds[-1].trajectories[queue, 0, -1], "o", color="black", zorder=3, label="the sample")
    panel.set_ylabel("customers")
    panel.locator_params(axis="y", integer=True)
