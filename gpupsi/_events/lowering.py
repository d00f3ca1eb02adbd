"""From a network to guarded events. The order of the events is part of the stream's version."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._events import effects, phases
from gpupsi._events.effects import Effect
from gpupsi._events.system import Case, Component, Event, Flow, Server, System, Update
from gpupsi._model.conditions import FALSE, Condition, InPhase, all_of, any_of, at_least, between, negate
from gpupsi._model.network import Delivery, Network, Route

# An event that starts several services at once is repeated for each combination of first phases.
# Past this many, its queues draw their first phase in advance, while they are idle.
_MOST_COMBINATIONS = 16


@lru_cache(maxsize=8)
def lower(network: Network, phase_sets: bool = True) -> System:
    return _Lowering(network, phase_sets).run()


class _Lowering:
    def __init__(self, network: Network, phase_sets: bool) -> None:
        self.network, self.tops = network, network.capacities
        self.components = [Component(top) for top in self.tops]
        self.events: list[Event] = []
        self.flows: list[Flow] = []
        self.servers, self.laws = {}, {}
        for index, queue in enumerate(network.queues):
            if queue.service is not None:
                order = phases.phase_order(queue.service)
                self.laws[index] = phases.renumbered(queue.service, order)
                self.servers[index] = Server(index, len(self.components), order)
                self.components.append(Component(len(order) - 1, phase_sets))
        self.drawn_idle = self.wide_targets()

    def run(self) -> System:
        network = self.network
        for item in network.arrivals:
            self.emit(item.label, item.rate, [effects.transfer(item.when, (), item.delivery, self.tops)])
        for route in network.routes:
            self.serve(route)
        for index, queue in enumerate(network.queues):
            if index in self.laws:
                self.change_phase(index)
            if queue.abandon is not None:
                places = range(queue.servers + 1, queue.capacity + 1)
                self.emit(f"abandonment at {queue.name}", queue.abandon, self.each(index, places, Delivery()))
        for item in network.joins:
            guard = all_of(*map(self.busy, item.sources))
            self.emit(
                item.label, item.rate, [effects.transfer(guard, item.sources, item.delivery, self.tops)]
            )
        for event in network.events:
            self.emit(event.label, event.rate, [effects.user_event(event, self.tops)])
        if not any(event.rate for event in self.events):
            self.add("nothing", 1.0, [], keep=True)
        servers = tuple(self.servers.values())
        return System(network, tuple(self.components), tuple(self.events), servers, tuple(self.flows))

    def wide_targets(self) -> set[int]:
        network = self.network
        deliveries = [item.delivery for item in (*network.arrivals, *network.joins)]
        deliveries += [route.delivery for route in network.routes]
        groups = [
            list(delivery.to) for delivery in deliveries if delivery.choose == "all" and not delivery.negative
        ]
        groups += [
            [queue for queue, value in (*event.add, *event.set) if value > 0] for event in network.events
        ]
        wide = set()
        for group in groups:
            choices = {
                queue: len(phases.first_phases(self.laws[queue])) for queue in group if queue in self.laws
            }
            random = [queue for queue, count in choices.items() if count > 1]
            if len(random) > 1 and math.prod(choices.values()) > _MOST_COMBINATIONS:
                wide.update(random)
        return wide

    def busy(self, queue: int, customers: int = 1) -> Condition:
        return at_least(queue, customers, self.tops[queue])

    def has_turn(self, queue: int) -> Condition:
        return all_of(*(negate(self.busy(other)) for other in self.network.queues[queue].yields_to))

    def working_in(self, queue: int, phase: int) -> Condition:
        """Where the server moves on from `phase`. It does so even when idle, which helps it couple."""
        component = self.servers[queue].component
        top, is_set = self.components[component]
        test = InPhase(component, phase) if is_set and top else between(component, phase, phase, top)
        return all_of(test, self.has_turn(queue), *([self.busy(queue)] if queue in self.drawn_idle else []))

    def each(self, queue: int, places: range, delivery: Delivery, *guard: Condition) -> list[Effect]:
        """An effect for the customer at each of these places in the queue."""
        self.reserve(len(places), f"queues.{self.network.queues[queue].name}")
        return [
            effects.transfer(all_of(self.busy(queue, k), *guard), [queue], delivery, self.tops)
            for k in places
        ]

    def serve(self, route: Route) -> None:
        index, queue = route.source, self.network.queues[route.source]
        if queue.rate is not None:
            places = range(1, min(queue.servers, queue.capacity) + 1)
            served = self.each(index, places, route.delivery, self.has_turn(index))
            self.emit(route.label, queue.rate * route.probability, served)
            return
        for phase, rate in enumerate(self.laws[index].exits):
            if rate:
                working = self.working_in(index, phase)
                served = self.each(index, range(1, 2), route.delivery, working)
                self.emit(route.label, rate * route.probability, served, {index: working})

    def change_phase(self, queue: int) -> None:
        law, component = self.laws[queue], self.servers[queue].component
        label = f"phase change at {self.network.queues[queue].name}"
        for phase, row in enumerate(law.moves):
            for target, rate in enumerate(row):
                if rate:
                    self.add(label, rate, [(component, [Case(self.working_in(queue, phase), target, True)])])
        if queue in self.drawn_idle:
            self.emit(label, max(law.exits), [Effect()], {queue: negate(self.busy(queue))})

    def draws(self, effect: Effect) -> dict[int, Condition]:
        """Where the effect makes each phase-type queue draw a first phase."""
        draws = {}
        for queue in sorted(effect.cases.keys() & self.laws):
            draws[queue] = effect.starts.get(queue, FALSE)
            if queue in self.drawn_idle:
                restarts = draws[queue] if queue in effect.sources else FALSE
                draws[queue] = any_of(
                    restarts, effects.emptying(queue, effect.cases[queue], self.tops[queue])
                )
        return {queue: where for queue, where in draws.items() if where != FALSE}

    def emit(
        self, label: str, rate: float, alike: Sequence[Effect], own: dict[int, Condition] | None = None
    ) -> None:
        """Events for effects that differ in their guard only. `own` is the draw of the next service."""
        draws = [self.draws(effect) | (own or {}) for effect in alike]
        queues = sorted(set().union(*draws))
        shared = [
            q for q in queues if alike[0].exclusive and q not in alike[0].sources and q not in self.drawn_idle
        ]
        groups = [{queue: self.laws[queue] for queue in shared}]
        groups += [{queue: self.laws[queue]} for queue in queues if queue not in shared]
        self.reserve(len(alike) * math.prod(len(phases.shared_draw(group)) for group in groups), label)
        for drawn, chance in phases.joint_draws(groups):
            for effect, wheres in zip(alike, draws, strict=True):
                starts = [
                    (self.servers[q].component, [Case(where, drawn[q], True)]) for q, where in wheres.items()
                ]
                self.add(label, rate * chance, [*effect.cases.items(), *starts])
        self.flows += [flow._replace(rate=rate) for effect in alike for flow in effect.flows]

    def add(
        self, label: str, rate: float, changes: Iterable[tuple[int, list[Case]]], keep: bool = False
    ) -> None:
        updates = []
        for component, cases in changes:
            top = self.components[component].top
            clamped = [case._replace(value=max(-top, min(case.value, top))) for case in cases]
            useful = [
                case for case in clamped if top and case.condition != FALSE and (case.value or case.assigns)
            ]
            if useful:
                updates.append(Update(component, tuple(useful)))
        if updates or keep:
            self.reserve(1, label)
            self.events.append(Event(label, rate, tuple(updates)))

    def reserve(self, events: int, place: str) -> None:
        if len(self.events) + events > _limits.EVENTS:
            raise ModelError(f"{place}: {_limits.TOO_MANY_EVENTS}")
