"""The end of a service, and the route that the customer then takes."""

from gpupsi._events.builder import Changes, merged
from gpupsi._events.effects import Effect
from gpupsi._events.emitter import Emitter
from gpupsi._events.holding import Wait
from gpupsi._events.stations.base import Position
from gpupsi._events.system import COMING, TAGGED, Case
from gpupsi._events.variants import Variant
from gpupsi._expressions.conditions import Condition, all_of, without
from gpupsi._model.network import Delivery, Rate, Route


def add_route(emitter: Emitter, route: Route) -> None:
    if route.source in emitter.stations:
        _at_station(emitter, route)
    else:
        _at_plain_queue(emitter, route)


def _at_plain_queue(emitter: Emitter, route: Route) -> None:
    index, queue, builder = route.source, emitter.network.queues[route.source], emitter.builder
    if queue.rate is not None:
        rate, guards = builder.each(
            f"queues.{queue.name}", queue.rate, emitter.has_turn(index), index, 1, queue.servers
        )
        emitter.offer(route.label, (rate * route.probability, guards), [index], route.delivery, route.entry)
        return
    for phase, rate in enumerate(emitter.laws[index].exits):
        if rate:
            working, clock = emitter.working_in(index, phase), (emitter.servers[index].component, phase)
            events = rate * route.probability, [all_of(builder.at_least(index), working)]
            emitter.offer(
                route.label,
                events,
                [index],
                route.delivery,
                route.entry,
                own={index: working},
                clock=clock,
            )


def _at_station(emitter: Emitter, route: Route) -> None:
    own = emitter.stations[route.source]

    def serve(position: Position, variant: Variant, exit_rate: Rate) -> None:
        rate, guards = position.events(f"queues.{own.queue.name}", exit_rate)
        for guard in guards:

            def also(is_turn: Condition, effect: Effect, way: Delivery, guard: Condition = guard) -> Changes:
                ends = all_of(guard, is_turn)
                if way.hold:
                    is_held = without(ends, effect.leaves)
                    wait = Wait(route.source, route.kind, way, variant.is_tagged)
                    coming = (
                        {emitter.stage: [Case(is_held, COMING)]} if way.mark and not variant.is_tagged else {}
                    )
                    return position.ends(ends) | emitter.holding.held(is_held, wait) | coming
                return merged(
                    position.ends(effect.leaves),
                    position.turns(without(ends, effect.leaves), own.entry[variant]),
                )

            events = rate * route.probability, [guard]
            emitter.offer(
                route.label,
                events,
                [route.source],
                emitter.carried(route.delivery, variant),
                route.entry,
                route.kind,
                also,
                clock=position.clock,
                variant=variant,
            )

    for token, (variant, exit_rate, _) in own.tokens.items():
        with emitter.adding(
            len(emitter.priorities) + 1 if own.is_instant else 0, TAGGED if variant.is_tagged else ""
        ):
            for position in own.positions(token) if variant.takes(route) and exit_rate else ():
                serve(position, variant, exit_rate)
