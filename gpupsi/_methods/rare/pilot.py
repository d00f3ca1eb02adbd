"""Chooses an ensemble's level, ramp and length from short runs on indices of their own."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpupsi._events.system import System
from gpupsi._events.transition import firing
from gpupsi._methods.rare.ensemble import Design, axes_of
from gpupsi._methods.rare.start import Start
from gpupsi._model import intervals
from gpupsi._model.algebra import apply, number, queues_in
from gpupsi._model.expression import Code, Op
from gpupsi._types import Array

PILOT_REPLICATES = 12  # enough to rank designs, whose costs differ by multiples
FEWEST_REPLICATES = 48  # for a mean that is nearly normal
_PILOT_WORK = 2**26  # particles times rounds, for the longest run of one candidate
_CHEAP_WORK = 2**29  # a main run that costs less than more trials would
_DEFAULT_WORK = 2**30  # for the main run, unless the user sets its size
_MOST_ROUNDS = 2**20  # each has an entry in the history
_FEWEST_BINS = 12  # with fewer, a bin is too hard to cross


class Trial(NamedTuple):
    design: Design
    value: float
    spread: float  # the relative variance of one replicate's average, times its number of rounds
    is_steady: bool  # the estimate had stopped rising, and the target was almost never deserted

    @property
    def cost(self) -> float:
        return self.spread * self.design.size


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
        _events_per_move(start.form.system, levels, typical),
    )
    once = int(axis.width * pace + 0.01)
    if len(levels) > 1:
        return [design(levels, 2 * once)]
    width = int(min(intervals.values(levels[0], typical).std() / 2, axis.bins * axis.width / _FEWEST_BINS))
    if width > axis.width:
        return [design([apply(Op.DIV, levels[0], number(width))], width**2 * pace), design(levels, 2 * once)]
    return [design(levels, 2 * once), design(levels, once)]


def _events_per_move(system: System, levels: Sequence[Code], typical: Array) -> float:
    watched = set().union(*map(queues_in, levels))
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


def _trial(design: Design, run: Callable[[Design], Array], work: int) -> Trial:
    """Doubles the run until the second quarter scores about as much as the second half."""
    while True:
        weights = run(design)
        early, late = weights[design.rounds // 4 : design.ramp], weights[design.ramp :]
        value = float(late.mean())
        is_level = bool(np.median(early.mean(axis=0)) > 0.5 * np.median(late.mean(axis=0)) > 0)
        if is_level or 2 * design.rounds * design.size * PILOT_REPLICATES > work:
            break
        design = replace(design, ramp=design.rounds, rounds=2 * design.rounds)
    means = late.mean(axis=0) / (value or 1)
    return Trial(
        design,
        value,
        float(means.var(ddof=1)) * len(late) if value else math.inf,
        is_level and (late > 0).mean() > 0.9,
    )


def choose(
    designs: Sequence[Design], run: Callable[[Design], Array], relative_error: float, z: float
) -> tuple[Design, int]:
    """The design and the number of replicates. `run` gives the weights on target: [round, replicate]."""
    trials: list[Trial] = []
    for design in designs:
        # The first is the likeliest to be best, so it gets longer to settle.
        trials.append(_trial(design, run, _PILOT_WORK * (1 if trials else 4)))
        if _work(trials[-1], relative_error, z) < _CHEAP_WORK and trials[-1].is_steady:
            break
    # A poor level misses the rare large weights: it looks steady, but too low.
    floor = max(
        trial.value / (1 + 3 * math.sqrt(trial.spread / trial.design.ramp / PILOT_REPLICATES))
        for trial in trials
    )
    # A dozen replicates give only a rough cost, so the first design has to be clearly beaten.
    best = min(
        trials, key=lambda t: (t.value < 0.5 * floor, not t.is_steady, t.cost / (3 if t is trials[0] else 1))
    )
    ramp, size = best.design.ramp, best.design.size
    total = min(_work(best, relative_error, z), _DEFAULT_WORK if best.value else _PILOT_WORK) / size
    # Longer replicates waste less on their ramp, and their averages are nearer to normal.
    length = int(min(max(total / FEWEST_REPLICATES, ramp), 64 * ramp, _MOST_ROUNDS))
    return replace(best.design, rounds=ramp + length), max(FEWEST_REPLICATES, math.ceil(total / length))


def _work(trial: Trial, relative_error: float, z: float) -> float:
    """The margin is wide, as a dozen replicates tend to understate a variance."""
    return 4.4 * trial.cost * (z / relative_error) ** 2
