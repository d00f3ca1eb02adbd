"""Arrivals from outside: Poisson, or a Markovian arrival process (Neuts 1979)."""

from gpupsi._events.builder import Changes
from gpupsi._events.emitter import Emitter
from gpupsi._events.system import Case
from gpupsi._expressions.conditions import Condition, all_of
from gpupsi._model.network import Transfer


def add_arrival(emitter: Emitter, number_: int, item: Transfer) -> None:
    builder, when = emitter.builder, emitter.builder.when(item.label, item.when)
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
