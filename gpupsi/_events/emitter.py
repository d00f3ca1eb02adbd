"""What all kinds of event share: moving customers, drawing first phases, and counting flows."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._events import effects, phases
from gpupsi._events.builder import Changes, merged
from gpupsi._events.effects import NO_LIMIT, Effect
from gpupsi._events.extent import Extent
from gpupsi._events.layout import Layout, ways_of
from gpupsi._events.stations.instant import ForkStation
from gpupsi._events.system import ENTRY, INSIDE, SERVED, UNSERVED, UNTAGGED, Case, Entry, Event, Flow, Update
from gpupsi._events.variants import Variant
from gpupsi._expressions.conditions import FALSE, TRUE, Condition, all_of, any_of, negate, without
from gpupsi._model.network import UNLIMITED, Delivery, Network
from gpupsi._stop import Stop


class Emitter(Layout):
    """Collects the events, and the flows of customers that they make."""

    def __init__(self, network: Network, extent: Extent, phase_sets: bool, plain: bool, jumps: bool) -> None:
        super().__init__(network, extent, phase_sets, plain, jumps)
        self.events, self.flows, self.entries = list[Event](), list[Flow](), list[Entry]()
        self.balks, self.firings = list[Flow](), list[tuple[str, Flow]]()
        self.instants = list[
            tuple[int, Condition]
        ]()  # the rank of each immediate event, and where it is enabled
        self.rank, self.role = 0, ""  # of the events that are being added

    @contextlib.contextmanager
    def adding(self, rank: int | None = None, role: str = "") -> Iterator[None]:
        """Immediate events have a rank from 1. Events with a role carry no flow, as the model itself never
        has them."""
        before, flows, entries = (self.rank, self.role), len(self.flows), len(self.entries)
        self.rank, self.role = self.rank if rank is None else rank, role or self.role
        yield
        self.rank, self.role = before
        if role:
            del self.flows[flows:], self.entries[entries:]

    def in_turn(self, condition: Condition) -> Condition:
        """And no event of a higher rank is enabled."""
        return (
            condition if self.level is None else all_of(self.builder.equals(self.level, self.rank), condition)
        )

    def timed(self, flow: Flow, rate: float) -> Flow:
        return flow._replace(rate=rate, condition=self.in_turn(flow.condition))

    def transfer(
        self,
        guard: Condition,
        sources: Sequence[int],
        delivery: Delivery,
        kind: int = 0,
        is_tagged: bool = False,
    ) -> Effect:
        effect = effects.transfer(self.builder, guard, sources, delivery, kind)
        parts = [self.stations[q].departed(effect.leaves, kind) for q in sources if q in self.stations]
        joins, tagged = {fork.join: self.stations[fork.queue] for fork in self.network.forks}, []
        for queue, receives in effect.receives.items():
            if isinstance(fork := joins.get(queue), ForkStation):  # a reaction adds up its total
                del effect.cases[queue]
                parts.append(
                    {fork.joined[delivery.colour[1]]: [Case(receives, delivery.batch)]}
                    if delivery.colour
                    else {}
                )
            elif queue in self.stations:
                mark = delivery.mark if self._keeps_tag(queue, delivery, is_tagged) else 0
                for size, where in self._sizes(queue, receives, delivery, sources):
                    parts.append(
                        self.stations[queue].arrived(
                            where, Variant.of(delivery), size, mark if mark <= size else 0
                        )
                    )
                    tagged += [where] if 0 < mark <= size else []
        effect.cases = merged(effect.cases, *parts)
        is_gone = without(effect.leaves, any_of(*tagged))
        if is_tagged:
            is_lost = without(is_gone, any_of(*effect.receives.values())) if delivery.mark else FALSE
            effect.cases[self.stage] = [
                Case(is_lost, UNSERVED, True),
                Case(all_of(is_gone, negate(is_lost)), SERVED, True),
            ]
        elif delivery.mark:
            effect.cases[self.stage] = [Case(any_of(*tagged), INSIDE, True), Case(is_gone, UNTAGGED, True)]
        return effect

    def _keeps_tag(self, queue: int, delivery: Delivery, is_tagged: bool) -> bool:
        tagging = self.network.tagging
        has_twin = Variant.of(delivery).twin in self.stations[queue].entry
        return (
            tagging is not None and has_twin and not (is_tagged and (queue, delivery.kind) in tagging.turns)
        )

    def _sizes(
        self, queue: int, receives: Condition, delivery: Delivery, sources: Sequence[int]
    ) -> list[tuple[int, Condition]]:
        """How many enter, and where."""
        room, batch = self.network.capacities[queue] + (queue in sources), delivery.batch
        if not delivery.partial or room >= UNLIMITED:
            return [(batch, receives)]
        fits = [(size, self.builder.equals(queue, room - size)) for size in range(1, min(batch, room + 1))]
        fits.append((batch, negate(self.builder.at_least(queue, room - batch + 1))))
        return [(size, all_of(receives, where)) for size, where in fits]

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
        variant: Variant | None = None,
    ) -> None:
        """A transfer for each guard. Each turn of a round robin has events of its own, so that two turns
        that differ can come to agree. `also` gives the other changes, from where it is that turn."""
        rate, guards = events
        variant = variant or (Variant(kind) if sources else None)
        is_tagged = variant is not None and variant.is_tagged
        for number, made in enumerate(self.with_entries(delivery, variant)):
            for turn, way in enumerate(ways_of(made)):
                is_turn = self.builder.equals(self.turns[key], turn) if delivery.choose == "cycle" else TRUE
                with self.adding(role=ENTRY if number else ""):
                    alike = []
                    for guard in (all_of(guard, is_turn) for guard in guards):
                        effect = self.transfer(guard, sources, way, kind, is_tagged)
                        effect.cases = (
                            merged(effect.cases, also(is_turn, effect, way)) if also else effect.cases
                        )
                        if delivery.choose == "cycle":
                            effect.cases[self.turns[key]] = [Case(guard, (turn + 1) % len(delivery.to), True)]
                        self.count_flows(effect, guard, rate, way, kind)
                        alike.append(effect)
                    self.emit(
                        label, rate, alike, own and {q: all_of(at, is_turn) for q, at in own.items()}, clock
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
                Entry(delivery.kind, self.timed(f, rate), not effect.sources)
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

    def draws(self, effect: Effect) -> dict[int, Condition]:
        """Where the effect makes each phase-type queue draw a first phase."""
        draws = {}
        for queue in sorted(effect.cases.keys() & self.laws):
            draws[queue] = effect.starts.get(queue, FALSE)
            if queue in self.drawn_idle:
                restarts = draws[queue] if queue in effect.sources else FALSE
                draws[queue] = any_of(
                    restarts, effects.emptying(queue, effect.cases[queue], self.builder.tops[queue])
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
        self.flows += [self.timed(flow, rate) for effect in alike for flow in effect.flows]

    def add(self, label: str, rate: float, changes: Changes, clock: tuple[int, int] | None = None) -> None:
        if (updates := self.builder.updates(changes.items())) is not None:
            self.reserve(1, label)
            event = Event(label, rate, updates, clock=clock, role=self.role)
            if self.rank and rate and self.role != ENTRY:
                self.instants.append((self.rank, event.guard()))
            turns = (
                Update(c, tuple(e._replace(condition=self.in_turn(e.condition)) for e in cases))
                for c, cases in updates
            )
            self.events.append(event._replace(updates=tuple(turns)))

    def reserve(self, events: int, place: str) -> None:
        Stop.current().check()
        if len(self.events) + events > _limits.EVENTS:
            raise ModelError(f"{place}: {_limits.TOO_MANY_EVENTS}")
