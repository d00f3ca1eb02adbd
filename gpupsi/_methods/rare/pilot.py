"""Chooses an ensemble's level, ramp and length from short runs on indices of their own."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpupsi._clock import working_time
from gpupsi._methods.rare.design import Design
from gpupsi._types import Array

PILOT_REPLICATES = 16  # enough to rank designs, whose costs differ by multiples
FEWEST_REPLICATES = 40  # for a mean that is nearly normal
_PILOT_WORK = 2**26  # particles times rounds, for the longest run of one candidate
_CHEAP_WORK = 2**29  # a main run that costs less than more trials would
_DEFAULT_WORK = 2**31  # for the main run, unless the user sets its size or its time
_MOST_ROUNDS = 2**20  # each has an entry in the history
_FEWEST_PARTICLES = 20  # in a bin; with fewer, a few replicates carry the estimate
_LONG = 4  # ramps; replicates this long waste little on theirs
_LEAST_MORE = 0.3  # of the replicates so far: each look costs a batch
_MOST_DOUBTED = 4  # times the first replicates, for a result that is not trusted
_MOST_REPLICATES = 2**20
_PILOT_SHARE = 0.15  # of the time, after which no longer trial begins: it may take twice that again


class Trial(NamedTuple):
    design: Design
    value: float
    spread: float  # the relative variance of one replicate's average, times its number of rounds
    is_steady: bool  # the estimate had stopped rising, and the target was almost never deserted
    pace: float  # particles times rounds, in a second

    @property
    def cost(self) -> float:
        return self.spread * self.design.size


class Clock:
    """The time that a call has."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds, self.began = seconds or math.inf, working_time()

    @property
    def is_late(self) -> bool:
        return working_time() - self.began > _PILOT_SHARE * self.seconds

    def affordable(self, pace: float) -> float:
        """The work that can still be done at this pace."""
        return max(0.8 * (self.began + self.seconds - working_time()), 0) * pace


def _trial(design: Design, run: Callable[[Design], tuple[Array, float]], work: int, clock: Clock) -> Trial:
    """Doubles the run until the second half of the ramp scores about as much as the rounds after it."""
    while (excess := design.effort * PILOT_REPLICATES / work) > 1 and design.rounds > 64:
        design = replace(design, ramp=design.ramp // 2, rounds=design.rounds // 2)
    while True:
        weights, seconds = run(design)
        early, late = weights[design.ramp // 2 : design.ramp], weights[design.ramp :]
        value, means = float(late.mean()), late.mean(axis=0)
        if design.guide:  # its replicates are even enough for a finer test
            rises = means - early.mean(axis=0)
            is_level = value > 0 and rises.mean() < 0.1 * value + 2 * rises.std() / math.sqrt(len(rises))
        else:
            is_level = bool(np.median(early.mean(axis=0)) > 0.5 * np.median(means) > 0)
        if is_level or 2 * excess > 1 or clock.is_late:
            break
        design, excess = replace(design, ramp=2 * design.ramp, rounds=2 * design.rounds), 2 * excess
    spread = float((means / value).var(ddof=1)) * len(late) if value else math.inf
    is_steady = is_level and (late > 0).mean() > (0.5 if design.guide else 0.9)
    return Trial(design, value, spread, is_steady, design.rounds * design.size * PILOT_REPLICATES / seconds)


def choose(
    designs: Iterable[Design],
    run: Callable[[Design], tuple[Array, float]],
    aim: float,
    clock: Clock,
    is_free: bool,
) -> tuple[Design, int]:
    """The design and the first replicates, for a relative standard error. `run` gives the weights on
    target, [round, replicate], and its seconds. If `is_free`, the number of particles may change."""
    trials: list[Trial] = []
    for design in designs:
        # The first is the likeliest to be best, so it gets longer to settle.
        trials.append(_trial(design, run, _PILOT_WORK * (1 if trials else 2), clock))
        if (2 * trials[-1].cost / aim**2 < _CHEAP_WORK and trials[-1].is_steady) or clock.is_late:
            break
    # A poor level misses the rare large weights: it looks steady, but too low.
    floor = max(t.value / (1 + 3 * math.sqrt(t.spread / t.design.ramp / PILOT_REPLICATES)) for t in trials)
    # So few replicates give only a rough cost, so the first design has to be clearly beaten.
    best = min(
        trials, key=lambda t: (t.value < 0.5 * floor, not t.is_steady, t.cost / (3 if t is trials[0] else 1))
    )
    design, ramp = best.design, best.design.ramp
    work = 1.1 * best.cost / aim**2 * (1 if design.guide else 1.5) if best.value else _PILOT_WORK
    work = min(work, _DEFAULT_WORK if math.isinf(clock.seconds) else math.inf)
    if is_free and design.guide and 4 * work < FEWEST_REPLICATES * ramp * design.size:
        design = replace(design, particles=max(design.particles // 2, _FEWEST_PARTICLES))
    affordable = max(clock.affordable(best.pace), 0.1 * clock.seconds * best.pace) / design.size
    total = max(min(work / design.size, affordable - FEWEST_REPLICATES * ramp), 1)
    # Longer replicates waste less on their ramp, and their averages are nearer to normal. But a pilot this
    # small may be far out, so a long run begins with a part of its work.
    length = total / FEWEST_REPLICATES
    length = int(min(max(min(length, _LONG * ramp), length / 3, ramp / 2, 1), 64 * ramp, _MOST_ROUNDS))
    replicates = min(max(FEWEST_REPLICATES, total // length // 3), affordable / (ramp + length))
    return replace(design, rounds=ramp + length), max(math.ceil(replicates), 2)


def more_replicates(count: int, first: int, excess: float, is_doubted: bool, affordable: float) -> int:
    """`excess` is the relative error over the one that was asked for. An untrusted error means little."""
    if is_doubted:
        wanted = count if count < _MOST_DOUBTED * first else 0
    else:
        wanted = math.ceil(count * min(max(1.05 * excess**2 - 1, _LEAST_MORE), 8)) if excess > 1 else 0
    more = int(min(wanted, affordable, _MOST_REPLICATES - count))
    return more if more >= _LEAST_MORE * count / 2 else 0
