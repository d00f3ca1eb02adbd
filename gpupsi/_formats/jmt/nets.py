"""The places and transitions of a JSIM model. A place has a queue for each class, and a mode is an event."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from gpupsi._expressions import trees
from gpupsi._expressions.code import Op
from gpupsi._expressions.trees import Tree
from gpupsi._formats import petri
from gpupsi._formats.jmt.document import by_class, kind, number, parts, values, whole
from gpupsi._formats.jmt.laws import read_law
from gpupsi._formats.jmt.nodes import Node, named
from gpupsi._formats.jmt.routing import Routing, Stop
from gpupsi._formats.refusals import Refusals, Unsupported


class Net:
    def __init__(self, routing: Routing, folder: Path, refusals: Refusals) -> None:
        self.routing, self.nodes, self.classes, self.folder = (
            routing,
            routing.nodes,
            list(routing.classes),
            folder,
        )
        self.used: dict[Stop, None] = {}  # each place with each class that it may hold
        self.fed: list[Stop] = []  # the stations and forks that transitions send to
        self.events: list[dict[str, Any]] = []
        self.firings: dict[str, list[str]] = {}  # each transition's events
        self.leaving: dict[
            Stop, list[Tree]
        ] = {}  # the rates at which tokens leave a place or a transition, or reach a sink
        for node in (node for node in self.nodes.values() if "Timing" in node.sections):
            for mode in range(len(parts(node.parameters.get("modeNames")))):
                try:
                    self.events.append(self._mode(node, mode))
                except Unsupported as error:
                    refusals.add(repr(node.name), error)

    def is_place(self, name: str) -> bool:
        return "Storage" in self.nodes[name].sections

    def queue_of(self, stop: Stop) -> str:
        if not self.is_place(stop.node):
            return stop.node
        self.used[Stop(stop.node, stop.kind)] = None
        return f"{stop.node}, {stop.kind}" if len(self.classes) > 1 else stop.node

    def _of_mode(self, node: Node, key: str, mode: int) -> Element | None:
        return next(iter(parts(node.parameters.get(key))[mode:]), None)

    def _arcs(self, node: Node, key: str, mode: int) -> Iterator[tuple[Stop, int]]:
        for vector in (each for listed in parts(self._of_mode(node, key, mode)) for each in parts(listed)):
            if len(own := parts(vector)) == 2:
                other = named(self.nodes, "".join(values(own[0]))).name
                for name, entry in by_class(own[1], self.classes).items():
                    if name in self.classes and (count := whole("".join(values(entry)), repr(node.name))) > 0:
                        yield Stop(other, name), count

    def _outputs(self, node: Node, mode: int, firing: Tree) -> dict[str, int]:
        found: dict[str, int] = {}
        for stop, count in self._arcs(node, "firingOutcomes", mode):
            end, *others = self.routing.journey({stop: 1.0}).ends or [stop]
            if others or end.choose:
                raise Unsupported("a transition whose tokens are routed by a choice")
            self.leaving.setdefault(Stop(node.name, stop.kind), []).append(count * firing)
            if self.routing.is_sink(end.node):
                self.leaving.setdefault(end, []).append(count * firing)
                continue
            if not self.is_place(end.node):
                self.fed.append(end)
            name = (
                self.queue_of(end)
                if self.is_place(end.node) or len(self.classes) < 2
                else f"{end.node}.{end.kind}"
            )
            found[name] = found.get(name, 0) + count
        return found

    def _mode(self, node: Node, mode: int) -> dict[str, Any]:
        def given(key: str, default: float) -> float:
            return number("".join(values(self._of_mode(node, key, mode))) or str(default), repr(node.name))

        name = f"{node.name}, mode {mode + 1}"
        firing, taken = trees.name(f"{name}.throughput"), dict(self._arcs(node, "enablingConditions", mode))
        limits = dict(self._arcs(node, "inhibitingConditions", mode))
        if not all(self.is_place(stop.node) for stop in (*taken, *limits)):
            raise Unsupported("a transition that reads a node other than a place")
        inputs, inhibitors = (
            {self.queue_of(stop): count for stop, count in each.items()} for each in (taken, limits)
        )
        keys = {"name": name, **petri.arcs(inputs, inhibitors, self._outputs(node, mode, firing))}
        if not keys["add"] or (strategy := self._of_mode(node, "timingStrategies", mode)) is None:
            raise Unsupported("a mode with no arcs or no timing")
        self.firings.setdefault(node.name, []).append(name)
        for stop, count in taken.items():
            self.leaving.setdefault(stop, []).append(count * firing)
        if kind(strategy) == "ZeroServiceTimeStrategy":
            return keys | {"weight": given("firingWeights", 1), "priority": given("firingPriorities", 0)}
        law, servers = (
            read_law(strategy, repr(node.name), self.folder, None),
            int(given("numbersOfServers", -1)),
        )
        if not inputs and servers < 1:
            raise Unsupported("a transition with no input and no limit on its servers")
        if law.is_exponential:
            return keys | {
                "rate": law.keys["rate"] * petri.enabled_servers(inputs, servers if servers > 0 else None)
            }
        if law.keys["kind"] == "map":
            raise Unsupported("a firing time with memory")
        if servers == 1 or self._is_single(taken):
            return keys | {"delay": law.keys}
        return keys | {
            "delay": law.keys,
            "servers": petri.enabled_servers(inputs, servers if servers > 0 else None),
        }

    def _is_single(self, taken: dict[Stop, int]) -> bool:
        """Whether some input has room for one firing at most."""
        return any(
            (room := self._room(stop)) is not None and room < 2 * count for stop, count in taken.items()
        )

    def _room(self, stop: Stop) -> int | None:
        node = self.nodes[stop.node]
        own = whole("".join(values(node.of_class("capacities", stop.kind))) or "-1", repr(stop.node))
        return min(
            (each for each in (node.limit("totalCapacity"), own) if each is not None and each >= 0),
            default=None,
        )

    def queues(self, starts: dict[Stop, Any], refusals: Refusals) -> dict[str, dict[str, Any]]:
        """Tokens that find a place full are dropped. An event that would overfill one is made to fill it."""
        found: dict[str, dict[str, Any]] = {}
        for stop in list(self.used):
            node, name = self.nodes[stop.node], self.queue_of(stop)
            found[name] = keys = {"start": starts[stop]} if stop in starts else {}
            if (room := self._room(stop)) is None:
                continue
            keys["capacity"], rule = room, "".join(values(node.of_class("dropRules", stop.kind))).lower()
            if (
                node.limit("totalCapacity") is not None
                and sum(each.node == stop.node for each in self.used) > 1
            ):
                refusals.add(repr(stop.node), "a place whose capacity several classes share")
            for event in (event for event in self.events if event["add"].get(name, 0) > 0):
                if rule not in ("", "drop"):
                    refusals.add(repr(stop.node), f"the drop rule '{rule}' at a place that can fill")
                event.setdefault("set", {})[name] = trees.call(
                    Op.MIN, trees.name(name) + event["add"].pop(name), room
                )
        return found
