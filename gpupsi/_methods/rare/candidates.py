"""The designs that a pilot tries: one from a small chain, and others from expressions of the state."""

from collections.abc import Sequence

import numpy as np

from gpupsi._backends.base import Backend, Slots
from gpupsi._events.stream import Stream
from gpupsi._events.system import System
from gpupsi._events.transition import firing
from gpupsi._expressions import intervals
from gpupsi._expressions.algebra import apply, components_in, number
from gpupsi._expressions.code import Code, Op
from gpupsi._methods.forward.long_run import long_run
from gpupsi._methods.preparing import preparing
from gpupsi._methods.rare import guide as guides
from gpupsi._methods.rare.coarse import Coarse
from gpupsi._methods.rare.design import Design, axes_of
from gpupsi._methods.rare.start import Start
from gpupsi._runs.options import Options
from gpupsi._types import Array

# Fixed, so that the guide depends on the model and target alone.
_STREAM = Stream(seed=0, first=2**63 + 2**33)
_RUNS, _LOOKS = 256, 16  # typical states, which give the other components' shares to about 2 %
_FEWEST_BINS = 12  # with fewer, a bin is too hard to cross


def guided(
    start: Start, target: Code, options: Options, particles: int | None, steps: int | None
) -> Design | None:
    """None where the order of customers matters, or the target's own components are too many."""
    if start.forward.system.lines or not components_in(target):
        return None
    system, typical = preparing(options, lambda open_backend: open_backend(start.forward).run(_typical))
    laws = [law for law in start.facts.conserved.laws if system.network.has_start]
    coarse = Coarse(system, list(system.sums), laws, typical)
    if not (coarse.choose(target, start.ranges) and (guide := guides.learn(coarse, target))):
        return None
    # Each bin adds to the noise that reaches the top, and it must stay small for a replicate to be nearly
    # normal.
    bins, steps = guide.shares.shape[1], steps or guide.steps
    ramp = min(max(int(guide.ramp / steps), bins // 2, 16), 2**16)
    return Design((), (), particles or max(2 * bins // 3, 24), steps, ramp, 2 * ramp, guide)


def _typical(backend: Backend) -> tuple[System, Array]:
    settled = long_run(backend, list(range(len(backend.system.network.queues))), extra=0).events
    boxes, looks, step = backend.new_boxes(_RUNS), list[Array](), settled // _LOOKS + 1
    for look in range(_LOOKS // 2, _LOOKS // 2 + _LOOKS):
        backend.advance(
            boxes, Slots(_RUNS), _STREAM, (look - 1) * step if looks else 0, look * step, fresh=not looks
        )
        looks.append(backend.download(boxes[1]).astype(np.int64))
    return backend.system, np.concatenate(looks, axis=1)


def designs_for(
    start: Start, levels: Sequence[Code], typical: Array, particles: int | None, steps: int | None
) -> list[Design]:
    """Rounds long enough for the level to move about twice, and then once. In longer ones, few particles
    hold on to a high level, and the top bins die out.

    Under heavy load a unit of level hardly changes the probability. Then bins as wide as half the level's
    spread come first, with rounds long enough for a random walk to cross one.
    """

    def design(levels: Sequence[Code], length: float) -> Design:
        axes = tuple(axes_of(levels, start.ranges, typical))
        rounds, each = max(32, 4 * axes[0].bins), particles or (48 if len(axes) == 1 else 8)
        return Design(tuple(levels), axes, each, min(int(length + 0.01), 2**20), rounds // 2, rounds)

    if steps:
        return [design(levels, steps)]
    axis, pace = (
        axes_of(levels, start.ranges, typical)[0],
        _events_per_move(start.spec.system, levels, typical),
    )
    once = int(axis.width * pace + 0.01)
    if len(levels) > 1:
        return [design(levels, 2 * once)]
    width = int(min(intervals.values(levels[0], typical).std() / 2, axis.bins * axis.width / _FEWEST_BINS))
    if width > axis.width:
        return [design([apply(Op.DIV, levels[0], number(width))], width**2 * pace), design(levels, 2 * once)]
    return [design(levels, 2 * once), design(levels, once)]


def _events_per_move(system: System, levels: Sequence[Code], typical: Array) -> float:
    watched = set().union(*map(components_in, levels))
    phases = {server.component: len(server.phases) for server in system.servers}
    moving = 0.0
    states = np.pad(typical, ((0, len(system.components) - len(typical)), (0, 0)))
    for event in system.events:
        rate, updates = event.rate, event.updates
        if any(component in watched for component, _ in updates):
            # The end of a service waits for one phase of several, so it is mostly void.
            ends = isinstance(step := updates[0].cases[0].value, int) and step < 0
            acts = float(firing(event, states).mean()) if event.coin() else 1
            moving += acts * rate / next((phases[c] for c, _ in updates if ends and c in phases), 1)
    return system.total_rate / (moving or system.total_rate)
