"""A waiting customer gives up."""

from gpupsi._events.builder import merged
from gpupsi._events.effects import NO_LIMIT
from gpupsi._events.emitter import Emitter
from gpupsi._events.system import INSIDE, UNSERVED, Case, Flow
from gpupsi._expressions.conditions import FALSE, TRUE
from gpupsi._model.network import UNLIMITED, Delivery


def add_abandonment(emitter: Emitter, index: int, abandon: float) -> None:
    queue = emitter.network.queues[index]
    label = f"abandonment at {queue.name}"
    if index not in emitter.stations:
        events = emitter.builder.each(
            f"queues.{queue.name}", abandon, TRUE, index, queue.servers + 1, UNLIMITED
        )
        emitter.offer(label, events, [index], Delivery(), 0)
        return
    for rate, guard, by_class, changes, is_tagged in emitter.stations[index].abandonments(label):
        counts = (emitter.stations[index].counted(where, kind, -1) for kind, where in by_class.items())
        if is_tagged != FALSE:
            changes = changes | {emitter.stage: [Case(is_tagged, UNSERVED - INSIDE)]}
        emitter.add(label, rate, merged({index: [Case(guard, -1)]}, changes, *counts))
        if index in emitter.by_outflow:
            emitter.flows += [
                Flow(index, rate, emitter.in_turn(where), 1, NO_LIMIT, False, kind)
                for kind, where in by_class.items()
            ]
