"""A service moves from one phase to another."""

import itertools

from gpupsi._events.effects import Effect
from gpupsi._events.emitter import Emitter
from gpupsi._events.system import TAGGED, Case
from gpupsi._expressions.conditions import negate


def add_phase_changes(emitter: Emitter, queue: int) -> None:
    label = f"phase change at {emitter.network.queues[queue].name}"
    for token, each in emitter.stations[queue].tokens.items() if queue in emitter.stations else ():
        for (other, move), position in itertools.product(
            each.moves, emitter.stations[queue].positions(token)
        ):
            rate, guards = position.events(label, move)
            for guard in guards:
                with emitter.adding(role=TAGGED if each.variant.is_tagged else ""):
                    emitter.add(label, rate, position.turns(guard, other), position.clock)
    if queue not in emitter.laws:
        return
    law, component = emitter.laws[queue], emitter.servers[queue].component
    for phase, row in enumerate(law.moves):
        for target, rate in enumerate(row):
            if rate:
                emitter.add(
                    label,
                    rate,
                    {component: [Case(emitter.working_in(queue, phase), target, True)]},
                    (component, phase),
                )
    if queue in emitter.drawn_idle:
        emitter.emit(label, max(law.exits), [Effect()], {queue: negate(emitter.builder.at_least(queue))})
