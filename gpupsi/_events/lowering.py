"""From a network to guarded events. The order of the events is part of the stream's version."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._events import effects, phases
from gpupsi._events.effects import NO_LIMIT, Effect
from gpupsi._events.extent import Extent, static_extent
from gpupsi._events.formulas import chance
from gpupsi._events.frame import Changes, Frame, merged
from gpupsi._events.holding import Holding, Wait
from gpupsi._events.stations import Counting, Seat, station
from gpupsi._events.system import Alarm, Case, Entry, Event, Flow, Server, System
from gpupsi._model import conditions
from gpupsi._model.algebra import apply, chain, count, number
from gpupsi._model.conditions import FALSE, TRUE, Condition, all_of, any_of, negate, without
from gpupsi._model.conservation import Law
from gpupsi._model.expression import Code, Op
from gpupsi._model.network import UNLIMITED, Delivery, Network, Rate, Route, Transfer

# An event that starts several services at once is repeated for each combination of first phases.
# Past this many, its queues draw their first phase in advance, while they are idle.
_MOST_COMBINATIONS = 16


@lru_cache(maxsize=16)
def lower(
    network: Network, phase_sets: bool = True, extent: Extent | None = None, plain: bool = False
) -> System:
    """With `plain`, for single trajectories. Without an extent, an unlimited queue has no cut, and the
    system only serves to be looked at."""
    return _Lowering(network, phase_sets, extent or static_extent(network), plain).run()


class _Lowering:
    def __init__(self, network: Network, phase_sets: bool, extent: Extent, plain: bool) -> None:
        self.network, self.frame = network, (frame := Frame(network, extent, plain))
        self.events, self.flows, self.entries = list[Event](), list[Flow](), list[Entry]()
        self.stations = {
            index: station(frame, index) for index, queue in enumerate(network.queues) if queue.laws
        }
        waits = [
            Wait(r.source, r.kind, each)
            for r in network.routes
            if r.delivery.hold
            for each in _ways(r.delivery)
        ]
        self.holding = Holding(frame, waits)
        # Where a held customer will go is not known when its service ends, so these count those who leave.
        self.by_outflow = {q for wait in waits if len(wait.delivery.to) > 1 for q in wait.delivery.to}
        self.lines = [line for each in self.stations.values() for line in each.lines] + self.holding.lines
        self.again = frame.component(1) if self.lines else 0
        frame.plain = plain or bool(self.lines)
        self.is_set = phase_sets and not frame.plain
        self.servers, self.laws = {}, {}
        for index, queue in enumerate(network.queues):
            if queue.service is not None:
                order = phases.phase_order(queue.service)
                self.laws[index] = law = phases.renumbered(queue.service, order)
                phase = frame.component(
                    len(order) - 1, start=phases.first_phases(law)[0][0], is_set=self.is_set
                )
                self.servers[index] = Server(index, phase, order)
        self.processes: dict[int, int] = {}
        for k, process in ((k, each.process) for k, each in enumerate(network.arrivals) if each.process):
            is_shared = process.owner is not None and process.owner < k
            self.processes[k] = (
                self.processes[process.owner or 0] if is_shared else self.cyclic(len(process.silent))
            )
        cycles = {-1 - k: item.delivery for k, item in enumerate((*network.arrivals, *network.joins))}
        cycles |= {
            route.entry: route.delivery for route in network.routes if route.delivery.choose == "cycle"
        }
        self.turns = {
            key: self.cyclic(len(each.to)) for key, each in cycles.items() if each.choose == "cycle"
        }
        for line in self.lines:
            line.lay_out()
        self.components = frame.components()
        self.drawn_idle = self.wide_targets()

    def cyclic(self, size: int) -> int:
        return self.frame.component(size - 1, is_set=self.is_set)

    def run(self) -> System:
        network, frame = self.network, self.frame
        for number_, item in enumerate(network.arrivals):
            self.arrive(number_, item)
        for route in network.routes:
            (self.serve_at_station if route.source in self.stations else self.serve)(route)
        for index, queue in enumerate(network.queues):
            self.change_phase(index)
            if queue.abandon is not None:
                self.abandon(index, queue.abandon)
        for number_, item in enumerate(network.joins, len(network.arrivals)):
            guard = all_of(*map(frame.at_least, item.sources), frame.when(item.label, item.when))
            self.offer(
                item.label,
                frame.once(item.label, item.rate, guard),
                item.sources,
                item.delivery,
                -1 - number_,
            )
        for event in network.events:
            rate, (guard,) = frame.once(event.label, event.rate, effects.user_guard(frame, event))
            self.emit(event.label, rate, [effect := effects.user_event(frame, event, guard)])
            if not event.set and all(isinstance(step, int) and step >= 0 for _, step in event.add):
                self.entries += [Entry(0, flow._replace(rate=rate), True) for flow in effect.flows]
        if not any(event.rate for event in self.events):
            self.events.append(Event("nothing", 1.0, ()))
        return System(
            network=network,
            components=self.components,
            events=tuple(self.events),
            servers=tuple(self.servers.values()),
            flows=tuple(self.flows),
            entries=tuple(self.entries),
            busy=tuple(map(self.working, range(len(network.queues)))),
            extent=frame.extent,
            initial=tuple(frame.initial),
            laws=() if frame.plain else (*frame.laws, *self.sums()),
            sums=tuple(self.sums()),
            alarms=tuple(self.alarms()),
            suspects=tuple(frame.suspects.values()),
            reactions=self.reactions(),
            again=self.again,
            lines=tuple(line.cells for line in self.lines if line.cells),
            plain=frame.plain,
        )

    def sums(self) -> Iterator[Law]:
        """A station's total is the sum of its classes, and a class the sum of its phases."""
        for index, each in self.stations.items():
            parts = {index: [each.place(kind) for kind in each.first]}
            for token, component in each.counts.items() if isinstance(each, Counting) else ():
                if component != (place := each.place(each.tokens[token].kind)):
                    parts[place] = [*(part for part in parts.get(place, []) if part != place), component]
            yield from (
                Law(((whole, -1), *((c, 1) for c in own)), 0)
                for whole, own in parts.items()
                if own != [whole]
            )

    def alarms(self) -> Iterator[Alarm]:
        frame, extent = self.frame, self.frame.extent
        for queue, top in enumerate(extent.tops):
            level = frame.ceilings[queue] - frame.margins[queue]
            is_cut = queue in frame.rate_bound or (queue in extent.measured and not frame.plain)
            if is_cut and frame.cut(queue) <= level:
                yield Alarm(queue, frame.cut(queue), True)
            elif frame.ceilings[queue] < top:
                yield Alarm(queue, level, False)

    def working(self, index: int) -> dict[int | None, Code]:
        queue, has_turn = self.network.queues[index], chance(self.has_turn(index))
        if index not in self.stations:
            return {None: apply(Op.MUL, apply(Op.MIN, count(index), number(queue.servers)), has_turn)}
        own = self.stations[index]
        by_class: dict[int | None, Code] = {
            kind: apply(Op.MUL, own.working(kind), has_turn) for kind in own.first
        }
        return by_class | {None: chain(Op.ADD, by_class.values())}

    def reactions(self) -> tuple[Event, ...]:
        def move(wait: Wait, guard: Condition) -> tuple[Condition, Changes]:
            effect = self.transfer(guard, [wait.source], wait.delivery, wait.kind)
            return effect.leaves, effect.cases

        moves = self.holding.reactions(self.again, move)  # first, as it tells the lines that they are left
        listed = [*(each for line in self.lines for each in line.reactions(self.again)), *moves]
        listed += [each for own in self.stations.values() for each in own.reactions(self.again)]
        found = []
        for label, changes, edits in listed:
            fitted = (
                edit._replace(condition=conditions.clipped(edit.condition, self.frame.ceilings))
                for edit in edits
            )
            if updates := self.frame.updates(changes.items()):
                found.append(Event(label, 0.0, updates, tuple(fitted)))
        return tuple(found)

    def wide_targets(self) -> set[int]:
        network = self.network
        deliveries = [item.delivery for item in (*network.arrivals, *network.joins)]
        deliveries += [route.delivery for route in network.routes]
        groups = [
            list(delivery.to) for delivery in deliveries if delivery.choose == "all" and not delivery.negative
        ]
        groups += [
            [queue for queue, value in (*event.add, *event.set) if isinstance(value, tuple) or value > 0]
            for event in network.events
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

    def has_turn(self, queue: int) -> Condition:
        return all_of(*(negate(self.frame.at_least(other)) for other in self.network.queues[queue].yields_to))

    def working_in(self, queue: int, phase: int) -> Condition:
        """Where the server moves on from `phase`. It does so even when idle, which helps it couple."""
        busy = self.frame.at_least(queue) if queue in self.drawn_idle else TRUE
        return all_of(self.frame.equals(self.servers[queue].component, phase), self.has_turn(queue), busy)

    def transfer(self, guard: Condition, sources: Sequence[int], delivery: Delivery, kind: int = 0) -> Effect:
        effect = effects.transfer(self.frame, guard, sources, delivery, kind)
        parts = [self.stations[q].departed(effect.leaves, kind) for q in sources if q in self.stations]
        parts += [
            self.stations[q].arrived(receives, delivery.kind, delivery.batch)
            for q, receives in effect.receives.items()
            if q in self.stations
        ]
        effect.cases = merged(effect.cases, *parts)
        return effect

    def offer(
        self,
        label: str,
        events: tuple[float, list[Condition]],
        sources: Sequence[int],
        delivery: Delivery,
        key: int,
        kind: int = 0,
        also: Callable[[Condition, Effect, Delivery], Changes] | None = None,
        own: dict[int, Condition] | None = None,
        clock: tuple[int, int] | None = None,
    ) -> None:
        """A transfer for each guard. Each turn of a round robin has events of its own, so that two turns
        that differ can come to agree. `also` gives the other changes, from where it is that turn."""
        rate, guards = events
        for turn, way in enumerate(_ways(delivery)):
            is_turn = self.frame.equals(self.turns[key], turn) if delivery.choose == "cycle" else TRUE
            alike = []
            for guard in (all_of(guard, is_turn) for guard in guards):
                effect = self.transfer(guard, sources, way, kind)
                effect.cases = merged(effect.cases, also(is_turn, effect, way)) if also else effect.cases
                if delivery.choose == "cycle":
                    effect.cases[self.turns[key]] = [Case(guard, (turn + 1) % len(delivery.to), True)]
                self.count_flows(effect, guard, rate, way, kind)
                alike.append(effect)
            self.emit(
                label, rate, alike, own and {q: all_of(where, is_turn) for q, where in own.items()}, clock
            )

    def count_flows(
        self, effect: Effect, guard: Condition, rate: float, delivery: Delivery, kind: int
    ) -> None:
        if delivery.hold:  # sooner or later
            targets = delivery.to if delivery.choose == "all" else delivery.to[:1]
            effect.flows = [
                Flow(q, 1, guard, delivery.batch, NO_LIMIT, False, delivery.kind) for q in targets
            ]
        if not effect.sources or kind != delivery.kind:
            self.entries += [
                Entry(delivery.kind, f._replace(rate=rate), not effect.sources)
                for f in effect.flows
                if f.ceiling
            ]
        effect.flows = [
            flow for flow in effect.flows if flow.queue not in self.by_outflow or not flow.ceiling
        ]
        leaves = guard if delivery.hold else effect.leaves
        effect.flows += [
            Flow(q, 1, leaves, 1, NO_LIMIT, False, kind) for q in effect.sources if q in self.by_outflow
        ]

    def arrive(self, number_: int, item: Transfer) -> None:
        frame, when = self.frame, self.frame.when(item.label, item.when)
        if item.process is None:
            self.offer(item.label, frame.once(item.label, item.rate, when), (), item.delivery, -1 - number_)
            return
        phase = self.processes[number_]
        for i, (silent, arriving) in enumerate(zip(item.process.silent, item.process.arriving, strict=True)):
            for j, is_now in ((j, frame.equals(phase, i)) for j in range(len(silent))):
                if silent[j]:
                    self.add(f"phase change of {item.label}", silent[j], {phase: [Case(is_now, j, True)]})

                def moves_on(is_turn: Condition, *_: object, now: Condition = is_now, to: int = j) -> Changes:
                    return {phase: [Case(all_of(now, is_turn), to, True)]}

                if arriving[j]:
                    events = arriving[j], [all_of(is_now, when)]
                    self.offer(
                        item.label, events, (), item.delivery, -1 - number_, also=moves_on if i != j else None
                    )

    def serve(self, route: Route) -> None:
        index, queue, frame = route.source, self.network.queues[route.source], self.frame
        if queue.rate is not None:
            rate, guards = frame.each(
                f"queues.{queue.name}", queue.rate, self.has_turn(index), index, 1, queue.servers
            )
            self.offer(route.label, (rate * route.probability, guards), [index], route.delivery, route.entry)
            return
        for phase, rate in enumerate(self.laws[index].exits):
            if rate:
                working, clock = self.working_in(index, phase), (self.servers[index].component, phase)
                events = rate * route.probability, [all_of(frame.at_least(index), working)]
                self.offer(
                    route.label,
                    events,
                    [index],
                    route.delivery,
                    route.entry,
                    own={index: working},
                    clock=clock,
                )

    def serve_at_station(self, route: Route) -> None:
        own = self.stations[route.source]

        def serve(seat: Seat, exit_rate: Rate) -> None:
            rate, guards = seat.events(f"queues.{own.queue.name}", exit_rate)
            for guard in guards:

                def also(
                    is_turn: Condition, effect: Effect, way: Delivery, guard: Condition = guard
                ) -> Changes:
                    ends = all_of(guard, is_turn)
                    if way.hold:
                        return seat.ends(ends) | self.holding.held(
                            without(ends, effect.leaves), Wait(route.source, route.kind, way)
                        )
                    return merged(
                        seat.ends(effect.leaves),
                        seat.turns(without(ends, effect.leaves), own.first[route.kind]),
                    )

                events = rate * route.probability, [guard]
                self.offer(
                    route.label,
                    events,
                    [route.source],
                    route.delivery,
                    route.entry,
                    route.kind,
                    also,
                    clock=seat.clock,
                )

        for token, (kind, exit_rate, _) in own.tokens.items():
            for seat in own.seats(token) if kind == route.kind and exit_rate else ():
                serve(seat, exit_rate)

    def change_phase(self, queue: int) -> None:
        label = f"phase change at {self.network.queues[queue].name}"
        for token, each in self.stations[queue].tokens.items() if queue in self.stations else ():
            for (other, move), seat in itertools.product(each.moves, self.stations[queue].seats(token)):
                rate, guards = seat.events(label, move)
                for guard in guards:
                    self.add(label, rate, seat.turns(guard, other), seat.clock)
        if queue not in self.laws:
            return
        law, component = self.laws[queue], self.servers[queue].component
        for phase, row in enumerate(law.moves):
            for target, rate in enumerate(row):
                if rate:
                    self.add(
                        label,
                        rate,
                        {component: [Case(self.working_in(queue, phase), target, True)]},
                        (component, phase),
                    )
        if queue in self.drawn_idle:
            self.emit(label, max(law.exits), [Effect()], {queue: negate(self.frame.at_least(queue))})

    def abandon(self, index: int, abandon: float) -> None:
        queue = self.network.queues[index]
        label = f"abandonment at {queue.name}"
        if index not in self.stations:
            events = self.frame.each(
                f"queues.{queue.name}", abandon, TRUE, index, queue.servers + 1, UNLIMITED
            )
            self.offer(label, events, [index], Delivery(), 0)
            return
        for rate, guard, by_class, changes in self.stations[index].abandonments(label):
            counts = (self.stations[index].counted(where, kind, -1) for kind, where in by_class.items())
            self.add(label, rate, merged({index: [Case(guard, -1)]}, changes, *counts))
            if index in self.by_outflow:
                self.flows += [
                    Flow(index, rate, where, 1, NO_LIMIT, False, kind) for kind, where in by_class.items()
                ]

    def draws(self, effect: Effect) -> dict[int, Condition]:
        """Where the effect makes each phase-type queue draw a first phase."""
        draws = {}
        for queue in sorted(effect.cases.keys() & self.laws):
            draws[queue] = effect.starts.get(queue, FALSE)
            if queue in self.drawn_idle:
                restarts = draws[queue] if queue in effect.sources else FALSE
                draws[queue] = any_of(
                    restarts, effects.emptying(queue, effect.cases[queue], self.frame.tops[queue])
                )
        return {queue: where for queue, where in draws.items() if where != FALSE}

    def emit(
        self,
        label: str,
        rate: float,
        alike: Sequence[Effect],
        own: dict[int, Condition] | None = None,
        clock: tuple[int, int] | None = None,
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
        for drawn, share in phases.joint_draws(groups):
            for effect, wheres in zip(alike, draws, strict=True):
                starts = {
                    self.servers[q].component: [Case(where, drawn[q], True)] for q, where in wheres.items()
                }
                self.add(label, rate * share, effect.cases | starts, clock)
        self.flows += [flow._replace(rate=rate) for effect in alike for flow in effect.flows]

    def add(self, label: str, rate: float, changes: Changes, clock: tuple[int, int] | None = None) -> None:
        if (updates := self.frame.updates(changes.items())) is not None:
            self.reserve(1, label)
            self.events.append(Event(label, rate, updates, clock=clock))

    def reserve(self, events: int, place: str) -> None:
        if len(self.events) + events > _limits.EVENTS:
            raise ModelError(f"{place}: {_limits.TOO_MANY_EVENTS}")


def _ways(delivery: Delivery) -> list[Delivery]:
    if delivery.choose != "cycle":
        return [delivery]
    return [replace(delivery, to=(queue,), choose="first") for queue in delivery.to]
