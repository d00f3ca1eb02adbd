"""A picture of how one sample comes about."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpupsi._backends.base import Follower, Stop
from gpupsi._backends.places import choose_places
from gpupsi._driver import diagnosis
from gpupsi._errors import CouplingError
from gpupsi._events.lowering import lower
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._model.fields import Field
from gpupsi._model.model import Model
from gpupsi._results import plots
from gpupsi._runs.options import index_range, seed_or_fresh, whole
from gpupsi._studies.common import checked_network, documented
from gpupsi._types import Array

_ROUNDS = 4  # the last ones are shown
_POINTS = 4096  # drawn of each path
_LONGEST = 2**22
_CHUNK_CELLS = 2**22


class _Round(NamedTuple):
    horizon: int
    times: Array
    envelopes: Array  # [side, component, time], until the split
    split_times: Array
    trajectories: Array  # [component, trajectory, time]
    coupled: bool


@documented
def plot_envelopes(
    model: Model,
    *,
    queues: Sequence[str] | str | None = None,
    split: int = 32,
    seed: int | None = None,
    index: int = 0,
) -> Any:
    """Draw one sample's envelopes over its last doubling rounds, and its trajectories after the split.

    Parameters
    ----------
    model : Model
    queues : str or list of str, optional
        The queues to show; by default the first three.
    split : int
        Follow every state once the envelopes hold at most this many, up to 4,096; 0 for never.
    index : int
        Which sample.
    {common}

    Returns
    -------
    matplotlib.figure.Figure
    """
    system = lower(checked_network(model, "a plot of envelopes")._network)
    chosen = model.queues[:3] if queues is None else queues if isinstance(queues, str) else list(queues)
    shown = Field(chosen if isinstance(chosen, str) else list(chosen), "queues", model._scope).queues()
    stream, limit = (
        Stream(seed_or_fresh(seed), index_range(1, whole("index", index, 0)).start),
        whole("split", split, 0, 4096),
    )
    diagnosis.refuse(diagnosis.closed_population(system))
    follower = choose_places("auto", 1, None, cpu_only=True)[0].follower(system, Stop())
    rounds = [_round(system, follower, stream, 1, limit)]
    while not rounds[-1].coupled:
        if rounds[-1].horizon >= _LONGEST:
            raise CouplingError(
                f"this sample needs over {_LONGEST:,} events, too many to draw. Try a larger split."
            )
        rounds = [*rounds[1 - _ROUNDS :], _round(system, follower, stream, 2 * rounds[-1].horizon, limit)]

    figure, axes = plots.panels([model.queues[queue] for queue in shown], columns=1, size=(8, 2.5))
    for panel, queue in zip(axes, shown, strict=False):
        _draw(panel, rounds, queue)
    axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1.1), ncols=4, frameon=False, fontsize="small")
    axes[-1].set_xlabel(f"time, in events (sample {stream.first} of seed {stream.seed})")
    return figure


def _paths(follower: Follower, stream: Stream, boxes: Array, begin: int) -> Iterator[tuple[Array, Array]]:
    """Times and boxes from `begin` to 0, a stretch at a time."""
    chunk = max(1, _CHUNK_CELLS // boxes.size)
    for time in range(begin, 0, chunk) if begin else [0]:
        steps = min(chunk, -time)
        path = follower.trace(boxes, stream, np.zeros(boxes.shape[2], int), time, steps).astype(np.int64)
        boxes = path[..., -1]
        yield np.arange(time, time + steps + 1), path


def _round(system: System, follower: Follower, stream: Stream, horizon: int, limit: int) -> _Round:
    def thinned(times: Array, path: Array) -> tuple[Array, Array]:
        kept = times % max(1, horizon // _POINTS) == 0
        kept[[0, -1]] = True
        return times[kept], path[..., kept]

    def joined(stretches: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        return np.concatenate([times for times, _ in stretches]), np.concatenate(
            [path for _, path in stretches], axis=-1
        )

    stretches, whole_space = [], np.stack([0 * system.tops, system.tops])[:, :, None]
    for times, path in _paths(follower, stream, whole_space, -horizon):
        small = np.flatnonzero(system.box_sizes(path[:, :, 0]) <= limit)
        end = small[0] + 1 if len(small) else None
        stretches.append(thinned(times[:end], path[:, :, 0, :end]))
        if end:
            break
    times, envelopes = joined(stretches)
    if system.box_sizes(envelopes[..., -1:])[0] > max(limit, 1):
        return _Round(horizon, times, envelopes, times[:0], envelopes[1, :, None, :0], False)
    states = system.boxes_of(system.states_in(envelopes[..., -1]))
    split_times, paths = joined(
        [thinned(t, path[1]) for t, path in _paths(follower, stream, states, int(times[-1]))]
    )
    return _Round(horizon, times, envelopes, split_times, paths, not np.ptp(paths[..., -1], axis=1).any())


def _draw(panel: Any, rounds: list[_Round], queue: int) -> None:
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
