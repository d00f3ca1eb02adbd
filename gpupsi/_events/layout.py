"""The components of a network's state: counts, stations, lines, phases and the turns of round robins."""

import math
from collections.abc import Iterator
from dataclasses import replace

from gpupsi import _limits
from gpupsi._errors import TooLarge
from gpupsi._events import phases
from gpupsi._events.builder import SystemBuilder
from gpupsi._events.extent import Extent
from gpupsi._events.formulas import chance
from gpupsi._events.holding import Holding, Wait
from gpupsi._events.invariants import Invariant
from gpupsi._events.stations.choice import station
from gpupsi._events.stations.counting import CountingStation
from gpupsi._events.stations.instant import MatchingFork
from gpupsi._events.stations.waiting import WaitingStation
from gpupsi._events.system import UNSERVED, Alarm, Server
from gpupsi._events.variants import Variant, keeps_order, variants_of
from gpupsi._expressions.algebra import apply, chain, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import TRUE, Condition, all_of, negate
from gpupsi._model.network import UNLIMITED, Delivery, Fork, Network

# An event that starts several services at once is repeated for each combination of first phases.
# Past this many, its queues draw their first phase in advance, while they are idle.
_MOST_COMBINATIONS = 16
FEW_SLOTS = 8  # a fork with room for more jobs starts with fewer, and gets more as it needs them


class Layout:
    def __init__(self, network: Network, extent: Extent, phase_sets: bool, plain: bool, jumps: bool) -> None:
        self.network, self.builder = network, (builder := SystemBuilder(network, extent, plain, jumps))
        builder.slots = {
            fork.queue: self._slots(fork) for fork in network.forks if not keeps_order(network, fork)
        }
        builder.variants = variants_of(network, builder.slots)
        self.stations = {
            index: station(builder, index) for index, queue in enumerate(network.queues) if queue.laws
        }
        self.stage = builder.component(UNSERVED) if network.tagging else 0
        waits = [
            Wait(r.source, r.kind, each, variant.is_tagged)
            for r in network.routes
            if r.delivery.hold
            for variant in builder.variants[r.source]
            if variant.takes(r)
            for delivery in self.with_entries(self.carried(r.delivery, variant), variant)
            for each in ways_of(delivery)
        ]
        self.holding = Holding(builder, waits)
        # Where a held customer will go is not known when its service ends, so these count those who leave.
        self.by_outflow = {q for wait in waits if len(wait.delivery.to) > 1 for q in wait.delivery.to}
        self.lines = [line for each in self.stations.values() for line in each.lines] + self.holding.lines
        self.level = builder.component(len(self.priorities) + 1) if network.has_instants else None
        has_reactions = bool(self.lines) or network.has_instants
        self.again = builder.component(1) if has_reactions else 0
        builder.plain = plain or has_reactions
        self.is_set = phase_sets and not builder.plain
        self.servers, self.laws = {}, {}
        for index, queue in enumerate(network.queues):
            if queue.service is not None:
                order = phases.phase_order(queue.service)
                self.laws[index] = law = phases.renumbered(queue.service, order)
                phase = builder.component(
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
        self.components = builder.components()
        self.drawn_idle = self.wide_targets()

    @property
    def priorities(self) -> list[float]:
        """Of the model's own immediate events. Those of its stations rank above them all."""
        return sorted({event.priority for event in self.network.events if event.priority is not None})

    def _slots(self, fork: Fork) -> int:
        """A job that is released early keeps its slot, so a population then bounds them no more."""
        extent = self.builder.extent
        top = extent.tops[fork.queue] if fork.quorum == fork.tasks else UNLIMITED
        slots = top if top <= FEW_SLOTS else min(top, max(extent.rooms[fork.queue], 2))
        if slots > _limits.FORKED:
            raise TooLarge(
                f"forks.{self.network.queues[fork.queue].name}: its tasks overtake each other, and over "
                f"{_limits.FORKED} jobs are there at once, too many to match. Lighten its load."
            )
        return slots

    def carried(self, delivery: Delivery, variant: Variant) -> Delivery:
        """As this customer makes it."""
        tagging = self.network.tagging
        is_followed = variant.is_tagged and tagging is not None and tagging.queue is None and delivery.to
        return replace(delivery, colour=variant.colour, mark=1 if is_followed else 0)

    def with_entries(self, delivery: Delivery, variant: Variant | None) -> list[Delivery]:
        """It, and then one that tags each of its batch, if they may enter where a customer is followed.
        Those who come from outside have no variant."""
        tagging = self.network.tagging
        if not tagging or (variant and variant.is_tagged) or tagging.kind not in (None, delivery.kind):
            return [delivery]
        if tagging.queue is None:
            enters = variant is None or any((queue, delivery.kind) in tagging.turns for queue in delivery.to)
        else:
            enters = tagging.queue in delivery.to
        return [delivery, *(replace(delivery, mark=k + 1) for k in range(delivery.batch) if enters)]

    def cyclic(self, size: int) -> int:
        return self.builder.component(size - 1, is_set=self.is_set)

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
        return all_of(
            *(negate(self.builder.at_least(other)) for other in self.network.queues[queue].yields_to)
        )

    def working_in(self, queue: int, phase: int) -> Condition:
        """Where the server moves on from `phase`. It does so even when idle, which helps it couple."""
        busy = self.builder.at_least(queue) if queue in self.drawn_idle else TRUE
        return all_of(self.builder.equals(self.servers[queue].component, phase), self.has_turn(queue), busy)

    def working(self, index: int) -> dict[int | None, Code]:
        queue, has_turn = self.network.queues[index], chance(self.has_turn(index))
        if index not in self.stations:
            return {None: apply(Op.MUL, apply(Op.MIN, count(index), number(queue.servers)), has_turn)}
        own = self.stations[index]
        by_class: dict[int | None, Code] = {
            kind: apply(Op.MUL, own.working(kind), has_turn) for kind in own.kinds
        }
        return by_class | {None: chain(Op.ADD, by_class.values())}

    def waiting(self, index: int) -> dict[int | None, Code]:
        """A held customer has had its service, and keeps its server."""
        queue, working, own = self.network.queues[index], self.working(index), self.stations.get(index)
        has_room_for_all = queue.is_shared or queue.servers >= self.builder.tops[index]
        found: dict[int | None, Code] = {}
        for kind in working:
            present = count(index if kind is None else self.network.place(index, kind))
            if queue.discipline == "gate":
                found[kind] = present
            elif has_room_for_all and (queue.sharing or not queue.on_duty):
                found[kind] = number(0)
            elif isinstance(own, WaitingStation) and queue.on_duty and (kind is None or len(own.kinds) == 1):
                found[kind] = apply(Op.SUB, present, count(own.taken))
            elif kind is None or not own or len(own.kinds) == 1:
                found[kind] = apply(Op.MAX, apply(Op.SUB, present, number(queue.servers)), number(0))
            else:
                found[kind] = apply(
                    Op.SUB, present, apply(Op.ADD, working[kind], self.holding.held_count(index, kind))
                )
                found[kind] = apply(Op.MAX, found[kind], number(0))
            if queue.yields_to:
                found[kind] = apply(Op.IF, chance(self.has_turn(index)), found[kind], present)
        return found

    def sums(self) -> Iterator[Invariant]:
        """A station's total is the sum of its classes, and a class the sum of its phases."""
        for index, each in self.stations.items():
            parts = {index: [each.place(kind) for kind in each.kinds]}
            for token, component in each.counts.items() if isinstance(each, CountingStation) else ():
                if component != (place := each.place(each.tokens[token].kind)):
                    parts[place] = [*(part for part in parts.get(place, []) if part != place), component]
            yield from (
                Invariant(((whole, -1), *((c, 1) for c in own)), 0)
                for whole, own in parts.items()
                if own != [whole]
            )

    def alarms(self) -> Iterator[Alarm]:
        builder, extent = self.builder, self.builder.extent
        for queue, own in self.stations.items():
            if isinstance(own, MatchingFork) and (
                len(own.jobs) < extent.tops[queue] or own.fork.quorum < own.fork.tasks
            ):
                yield Alarm(queue, 0, False, own.jobs[-1])
        for queue, top in enumerate(extent.tops):
            level = builder.ceilings[queue] - builder.margins[queue]
            is_cut = queue in builder.rate_bound or (queue in extent.measured and not builder.plain)
            if is_cut and builder.cut(queue) <= level:
                yield Alarm(queue, builder.cut(queue), True)
            elif builder.ceilings[queue] < top:
                yield Alarm(queue, level, False)


def ways_of(delivery: Delivery) -> list[Delivery]:
    if delivery.choose != "cycle":
        return [delivery]
    return [replace(delivery, to=(queue,), choose="first") for queue in delivery.to]
