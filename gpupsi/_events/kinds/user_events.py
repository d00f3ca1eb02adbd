"""The model's own events, which add to counts or set them."""

from collections.abc import Sequence

from gpupsi._events import effects
from gpupsi._events.builder import SystemBuilder, merged
from gpupsi._events.effects import NO_LIMIT, Effect
from gpupsi._events.emitter import Emitter
from gpupsi._events.system import ENTRY, Case, Entry, Flow
from gpupsi._expressions import conditions, intervals
from gpupsi._expressions.algebra import apply, count, number
from gpupsi._expressions.code import Op
from gpupsi._expressions.conditions import TRUE, Condition, all_of, negate
from gpupsi._model.network import UNLIMITED, Delivery, UserEvent


def add_user_event(emitter: Emitter, event: UserEvent) -> None:
    rooms = (effects.transfer(emitter.builder, TRUE, (), each).leaves for each in event.delivers)
    rate, (guard,) = emitter.builder.once(
        event.label, event.rate, all_of(_guard(emitter.builder, event), *rooms)
    )

    def with_deliveries(deliveries: Sequence[Delivery]) -> Effect:
        found = _effect(emitter.builder, event, guard)
        for part in (emitter.transfer(guard, (), each) for each in deliveries):
            found.cases, found.flows = merged(found.cases, part.cases), found.flows + part.flows
        return found

    effect = with_deliveries(event.delivers)
    with emitter.adding(0 if event.priority is None else 1 + emitter.priorities.index(event.priority)):
        emitter.emit(event.label, rate, [effect])
        if not event.set and all(isinstance(step, int) and step >= 0 for _, step in event.add):
            emitter.entries += [Entry(flow.kind, emitter.timed(flow, rate), True) for flow in effect.flows]
        for k, delivery in enumerate(event.delivers):
            for entry in emitter.with_entries(delivery, None)[1:]:
                with emitter.adding(role=ENTRY):
                    emitter.emit(
                        event.label,
                        rate,
                        [with_deliveries([*event.delivers[:k], entry, *event.delivers[k + 1 :]])],
                    )
        if event.name:
            emitter.firings.append((event.name, emitter.timed(Flow(0, 1, guard, 1, NO_LIMIT, False), rate)))


def _guard(builder: SystemBuilder, event: UserEvent) -> Condition:
    """Its condition holds, and no count would leave its range."""
    tops, when, fits = builder.tops, builder.when(event.label, event.when), []
    steps = [(queue, step) for queue, step in event.add if isinstance(step, int)]
    takes = [queue for queue, step in steps if step < 0]
    for queue, step in steps:
        fits.append(
            conditions.between(
                queue, -step, effects.limit_of(builder, queue, step, takes) - step, tops[queue]
            )
        )
    for queue, value in event.set:
        if isinstance(value, tuple):
            builder.whole_valued(event.label, value, when)
            least, most = intervals.extent(value, tuple(tops))
            capacity = builder.network.capacities[queue]
            if not least >= 0:
                fits.append(conditions.from_code(apply(Op.GE, value, number(0)), tops))
            if capacity < UNLIMITED and not most <= capacity:
                fits.append(conditions.from_code(apply(Op.LE, value, number(capacity)), tops))
    return all_of(when, *fits)


def _effect(builder: SystemBuilder, event: UserEvent, guard: Condition) -> Effect:
    effect = Effect()
    for assigns, changes in ((False, event.add), (True, event.set)):
        for queue, value in changes:
            effect.cases[queue] = [Case(guard, value, assigns)]
            is_empty = negate(builder.at_least(queue))
            if isinstance(value, tuple):
                effect.starts[queue] = all_of(guard, is_empty)
                gain = apply(Op.MAX, apply(Op.SUB, value, count(queue)), number(0))
                effect.flows.append(Flow(queue, 1, guard, gain, NO_LIMIT, False))
            elif value > 0:
                effect.starts[queue] = all_of(guard, is_empty)
                effect.flows.append(Flow(queue, 1, guard, value, value if assigns else NO_LIMIT, False))
    return effect
