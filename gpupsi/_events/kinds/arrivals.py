"""Arrivals from outside: Poisson, or a Markovian arrival process (Neuts 1979)."""

import math
from collections.abc import Iterator

from gpupsi._events.builder import Changes
from gpupsi._events.effects import NO_LIMIT
from gpupsi._events.emitter import Emitter
from gpupsi._events.report import balking_queues
from gpupsi._events.system import Case, Flow
from gpupsi._expressions import intervals
from gpupsi._expressions.algebra import apply, number
from gpupsi._expressions.code import Op
from gpupsi._expressions.conditions import Condition, all_of, negate
from gpupsi._model.network import Rate, Transfer


def add_arrival(emitter: Emitter, number_: int, item: Transfer) -> None:
    builder, when = emitter.builder, emitter.builder.when(item.label, item.when)
    emitter.balks += (emitter.timed(flow, flow.rate) for flow in _balks(emitter, number_, item, when))
    if item.process is None:
        emitter.offer(item.label, builder.once(item.label, item.rate, when), (), item.delivery, -1 - number_)
        return
    phase = emitter.processes[number_]
    for i, (silent, arriving) in enumerate(zip(item.process.silent, item.process.arriving, strict=True)):
        for j, is_now in ((j, builder.equals(phase, i)) for j in range(len(silent))):
            if silent[j]:
                emitter.add(f"phase change of {item.label}", silent[j], {phase: [Case(is_now, j, True)]})

            def moves_on(is_turn: Condition, *_: object, now: Condition = is_now, to: int = j) -> Changes:
                return {phase: [Case(all_of(now, is_turn), to, True)]}

            if arriving[j]:
                events = arriving[j], [all_of(is_now, when)]
                emitter.offer(
                    item.label, events, (), item.delivery, -1 - number_, also=moves_on if i != j else None
                )


def _balks(emitter: Emitter, number_: int, item: Transfer, when: Condition) -> Iterator[Flow]:
    """They count at the last queue of a list, as losses do."""
    delivery, builder = item.delivery, emitter.builder
    rates: list[tuple[Rate, Condition]] = [(item.rate, negate(when))]
    if item.process:
        phase, rows = emitter.processes[number_], enumerate(item.process.arriving)
        rates = [(sum(row), all_of(builder.equals(phase, i), negate(when))) for i, row in rows]
    for queue in balking_queues(item):
        for rate, where in rates:
            if not isinstance(rate, tuple):
                yield Flow(queue, rate, where, delivery.batch, NO_LIMIT, False, delivery.kind)
            elif not math.isnan(
                intervals.extent(rate, tuple(builder.tops))[0]
            ):  # else only defined where it comes
                size = apply(Op.MUL, apply(Op.MAX, rate, number(0)), number(delivery.batch))
                yield Flow(queue, 1, where, size, NO_LIMIT, False, delivery.kind)
