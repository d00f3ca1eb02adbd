"""What all kinds of event share: moving customers, drawing first phases, and counting flows."""

import math
from collections.abc import Callable, Sequence

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._events import effects, phases
from gpupsi._events.builder import Changes, merged
from gpupsi._events.effects import NO_LIMIT, Effect
from gpupsi._events.extent import Extent
from gpupsi._events.layout import Layout, ways_of
from gpupsi._events.system import Case, Entry, Event, Flow
from gpupsi._expressions.conditions import FALSE, TRUE, Condition, all_of, any_of
from gpupsi._model.network import Delivery, Network
from gpupsi._stop import Stop


class Emitter(Layout):
    """Collects the events, and the flows of customers that they make."""

    def __init__(self, network: Network, extent: Extent, phase_sets: bool, plain: bool, jumps: bool) -> None:
        super().__init__(network, extent, phase_sets, plain, jumps)
        self.events, self.flows, self.entries = list[Event](), list[Flow](), list[Entry]()
        self.balks = list[Flow]()

    def transfer(self, guard: Condition, sources: Sequence[int], delivery: Delivery, kind: int = 0) -> Effect:
        effect = effects.transfer(self.builder, guard, sources, delivery, kind)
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
        for turn, way in enumerate(ways_of(delivery)):
            is_turn = self.builder.equals(self.turns[key], turn) if delivery.choose == "cycle" else TRUE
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
        self.flows += [flow._replace(rate=rate) for effect in alike for flow in effect.flows]

    def add(self, label: str, rate: float, changes: Changes, clock: tuple[int, int] | None = None) -> None:
        if (updates := self.builder.updates(changes.items())) is not None:
            self.reserve(1, label)
            self.events.append(Event(label, rate, updates, clock=clock))

    def reserve(self, events: int, place: str) -> None:
        Stop.current().check()
        if len(self.events) + events > _limits.EVENTS:
            raise ModelError(f"{place}: {_limits.TOO_MANY_EVENTS}")
