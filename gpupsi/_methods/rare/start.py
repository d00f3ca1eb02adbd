"""Where an ensemble's particles start: at exact samples, or else after a long plain run."""

from typing import NamedTuple

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.base import Backend, Buffer, Slots
from gpupsi._backends.watch import check
from gpupsi._driver import diagnosis
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import System, phase_in
from gpupsi._expressions.algebra import components_in
from gpupsi._expressions.code import Code, Op
from gpupsi._methods.forward.cuts import assumptions, settling
from gpupsi._methods.jobs import sampling_spec
from gpupsi._methods.pairs.pilot import pairs_spec
from gpupsi._methods.preparing import preparing, try_coupling
from gpupsi._model.network import UNLIMITED
from gpupsi._runs.options import Options
from gpupsi._types import Array

_START_EVENTS = 2**21  # for the start of one replicate: less than its rounds take
_DEAREST_SAMPLE = 2**25  # events
MOST_STARTS = 64  # for a replicate. Its first round keeps only a few dozen anyway.
_FURTHEST = 2**14  # customers that a cut is raised by


class Start(NamedTuple):
    """Particles may share a start: each is still stationary, and the rounds soon part them."""

    facts: Facts
    spec: SystemSpec
    forward: SystemSpec  # for a guided ensemble: single states, and only what can affect the target
    distinct: int  # the starts that a replicate can afford
    is_shared: bool  # even without a guide. In an elementary network each particle has its own.
    warm_up: int = 0  # events of a plain run, where there are no exact samples

    @property
    def ranges(self) -> tuple[int, ...]:
        """How far each count that an expression can name is followed."""
        system, extent = self.spec.system, self.spec.extent
        ends = [cut if top == UNLIMITED else top for top, cut in zip(extent.tops, extent.cuts, strict=True)]
        kinds = len(system.network.counted_classes)
        named = [*ends, *np.repeat(ends, kinds).tolist()]
        tops = system.network.rooms if system.plain else system.tops
        return tuple(min(end, int(top)) for end, top in zip(named, tops, strict=False))

    @property
    def notes(self) -> tuple[str, ...]:
        if not self.warm_up:
            return assumptions(self.facts)
        return (
            f"This model gives no exact samples, so particles start after a plain run of {self.warm_up:,} "
            "events. That its start is forgotten by then is measured, not proved.",
        )

    def warmed(self, backend: Backend, stream: Stream, size: int) -> Buffer:
        boxes = backend.new_boxes(size)
        backend.advance(boxes, Slots(size), stream, -self.warm_up, 0, fresh=True)
        return boxes


def start_for(facts: Facts, target: Code, options: Options) -> Start:
    network = facts.network
    diagnosis.refuse(facts.forgotten_start or facts.faults.several_classes)
    spec = _reaching(sampling_spec(facts, options), target)
    forward = SystemSpec(
        network, spec.extent, plain=True, shares_clocks=True, only=tuple(sorted(components_in(target)))
    )
    if options.split or options.max_horizon:
        return Start(facts, spec, forward, MOST_STARTS, False)
    trial, keeps_samples = (
        preparing(options, lambda open_backend: try_coupling(facts, spec, None, open_backend)),
        not facts.goes_by_start,
    )
    if trial.horizon and (keeps_samples or trial.cost <= _DEAREST_SAMPLE):
        return Start(facts, spec, forward, max(_START_EVENTS // trial.cost, 1), not keeps_samples)
    spec = _reaching(pairs_spec(facts), target)
    _, run = settling(facts, list(range(len(network.queues))), spec.extent)
    return Start(
        facts, spec, forward, min(max(_START_EVENTS // run.events, 1), MOST_STARTS), True, run.events
    )


def as_plain(upper: Array, source: System, plain: System) -> Array:
    """From the upper bounds of boxes of one state each, with phases by their numbers. Only a system
    without lines has a guide."""
    states = np.concatenate([upper[: source.intervals], phase_in(upper[source.intervals :])])
    check(plain, states)
    return np.stack([states, states])


def reach_of(target: Code) -> int:
    """Its largest number, which stands for how far out it lies."""
    return int(max((abs(value) for op, value in target if op is Op.NUMBER), default=0))


def _reaching(spec: SystemSpec, target: Code) -> SystemSpec:
    """A cut is for a chance of 2^-64, which the target may be below. So it moves out by the target's size."""
    goal = min(reach_of(target), _FURTHEST)
    cuts = {queue: spec.extent.cuts[queue] + goal for queue in spec.extent.unlimited}
    return spec._replace(extent=spec.extent.with_cuts(cuts))
