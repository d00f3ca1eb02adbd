"""Where a customer goes next, once the routers and class switches that it passes in no time are taken out."""

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from gpupsi._errors import ModelError
from gpupsi._formats.jmt.document import by_class, kind, number, parts, values, whole
from gpupsi._formats.jmt.nodes import Node, UserClass, named
from gpupsi._formats.refusals import Refusals

Key = TypeVar("Key")
_CHOICES = {"ShortestQueueLengthRoutingStrategy": "shortest", "RoundRobinStrategy": "cycle"}
_POWER_OF_K = "PowerOfKRoutingStrategy"
_ROUNDING = 1e-4  # of probabilities that were typed, or stored as 32-bit floats
_MOST_PASSED = 1000  # nodes times classes between two stations


class Stop(NamedTuple):
    """A class at a node. With `choose`, it is leaving the node for one of its outputs, by that rule."""

    node: str
    kind: str
    choose: str = ""


class Journey(NamedTuple):
    ends: dict[Stop, float]  # stations, sinks and choices, with probabilities that sum to 1
    passed: dict[Stop, float]  # the mean visits to other nodes on the way


class Routing:
    def __init__(self, nodes: dict[str, Node], classes: dict[str, UserClass], refusals: Refusals) -> None:
        self.nodes, self.classes, self.refusals = nodes, classes, refusals

    def is_sink(self, name: str) -> bool:
        return "JobSink" in self.nodes[name].sections

    def is_end(self, stop: Stop) -> bool:
        return bool(stop.choose) or self.is_sink(stop.node) or not self.nodes[stop.node].passes(stop.kind)

    def outputs(self, stop: Stop) -> list[str]:
        """A closed class never goes to a sink."""
        is_closed = self.classes[stop.kind].is_closed
        return [
            name
            for name in dict.fromkeys(self.nodes[stop.node].outputs)
            if not (is_closed and self.is_sink(name))
        ]

    def _switched(self, stop: Stop) -> dict[str, float]:
        node, place = self.nodes[stop.node], f"{stop.node!r}, class {stop.kind!r}"
        if (row := node.of_class("matrix", stop.kind)) is None:
            return {stop.kind: 1.0}
        cells = {name: cell for name, cell in by_class(row, node.classes).items() if name in self.classes}
        return _shares({name: number("".join(values(cell)), place) for name, cell in cells.items()}, place)

    def _routed(self, stop: Stop) -> dict[Stop, float]:
        strategy, outputs = self.nodes[stop.node].of_class("RoutingStrategy", stop.kind), self.outputs(stop)
        name, place = (
            "RandomStrategy" if strategy is None else kind(strategy),
            f"{stop.node!r}, class {stop.kind!r}",
        )
        if not outputs or name == "DisabledRoutingStrategy":
            self.refusals.add(place, "a class that comes here and has nowhere to go")
            return {}
        shares = dict.fromkeys(outputs, 1 / len(outputs))
        if name == "EmpiricalStrategy":
            entries = [[*values(entry), "", ""] for listed in parts(strategy) for entry in parts(listed)]
            given = _shares({named(self.nodes, to).name: number(p, place) for to, p, *_ in entries}, place)
            kept = {to: p for to, p in given.items() if to in outputs or not self.is_sink(to)}
            shares = _shares({to: p / sum(kept.values()) for to, p in kept.items()}, place)
        elif name == "ClassSwitchRoutingStrategy":
            ways: dict[Stop, float] = {}
            for to, p, *rest in (
                values(entry)
                for listed in parts(strategy)
                for entry in parts(listed)
                if len(values(entry)) > 1
            ):
                for own, q in zip(rest[::2], rest[1::2], strict=False) if rest else [(stop.kind, "1")]:
                    way = Stop(named(self.nodes, to).name, own if own in self.classes else stop.kind)
                    ways[way] = ways.get(way, 0) + number(p, place) * number(q, place)
            return _shares(ways, place)
        elif name == _POWER_OF_K and len(outputs) > 1:
            if "true" in values(strategy):
                self.refusals.add(place, "power-of-k routing with memory")
            elif self.sampled(stop) > 1:
                return {stop._replace(choose="shortest"): 1.0}
        elif name in _CHOICES and len(outputs) > 1:
            return {stop._replace(choose=_CHOICES[name]): 1.0}
        elif name not in ("RandomStrategy", _POWER_OF_K, *_CHOICES):
            what = f"routing by {'' if strategy is None else strategy.get('name', '').lower()} ({name})"
            if len(outputs) > 1:
                self.refusals.add(place, what)
            else:
                self.refusals.harmless[f"{place}: {what}"] = None
        return {Stop(to, stop.kind): share for to, share in shares.items()}

    def sampled(self, choice: Stop) -> int:
        """How many of the outputs, drawn at random, the shortest is chosen from."""
        strategy, size = (
            self.nodes[choice.node].of_class("RoutingStrategy", choice.kind),
            len(self.outputs(choice)),
        )
        if strategy is None or kind(strategy) != _POWER_OF_K:
            return size
        return min(whole(next(iter(values(strategy)), "2"), repr(choice.node)), size)

    def onward(self, stop: Stop) -> dict[Stop, float]:
        switched = self._switched(stop).items()
        return {to: p * q for name, p in switched for to, q in self._routed(stop._replace(kind=name)).items()}

    def journey(self, first: dict[Stop, float]) -> Journey:
        passed, steps = [stop for stop in first if not self.is_end(stop)], {}
        for stop in passed:
            steps[stop] = self.onward(stop)
            passed += [to for to in steps[stop] if not self.is_end(to) and to not in passed]
            if len(passed) > _MOST_PASSED:
                raise ModelError(
                    f"{stop.node!r}: over {_MOST_PASSED:,} routers follow each other. Use fewer."
                )
        inner = np.array([[steps[a].get(b, 0.0) for a in passed] for b in passed]).reshape(
            len(passed), len(passed)
        )
        if passed and np.abs(np.linalg.eigvals(inner)).max() > 1 - 1e-9:
            raise ModelError(f"{passed[-1].node!r}: customers go round for ever in no time. Add a way out.")
        visits = np.linalg.solve(
            np.eye(len(passed)) - inner, [first.get(stop, 0.0) for stop in passed]
        ).tolist()
        ends = {stop: share for stop, share in first.items() if stop not in steps}
        for stop, times in zip(passed, visits, strict=True):
            for to in (to for to in steps[stop] if to not in steps):
                ends[to] = ends.get(to, 0.0) + times * steps[stop][to]
        return Journey(
            dict(zip(ends, summing_to_one(ends.values()), strict=True)),
            dict(zip(passed, visits, strict=True)),
        )

    def passed(self, journey: Journey) -> dict[Stop, float]:
        """The mean visits to nodes that take no time, those that follow a round robin included."""
        passed = dict(journey.passed)
        for end, share in journey.ends.items():
            if end.choose == "cycle":
                outputs = self.outputs(end)
                turns = self.journey({Stop(name, end.kind): 1 / len(outputs) for name in outputs})
                for stop, visits in turns.passed.items():
                    passed[stop] = passed.get(stop, 0.0) + share * visits
        return passed

    def options(self, choice: Stop) -> list[Stop]:
        """The stations that a choice is between. The turns of a round robin may lead through other nodes."""
        ways = [self.journey({Stop(name, choice.kind): 1.0}) for name in self.outputs(choice)]
        ends = [stop for way in ways for stop in way.ends]
        is_plain = (
            len(ends) == len(ways) == len({stop.node for stop in ends})
            and len({stop.kind for stop in ends}) == 1
        )
        is_direct = choice.choose == "cycle" or not any(way.passed for way in ways)
        if not (is_plain and is_direct) or any(stop.choose or self.is_sink(stop.node) for stop in ends):
            rule = "round robin" if choice.choose == "cycle" else "the shortest queue"
            self.refusals.add(
                f"{choice.node!r}, class {choice.kind!r}", f"{rule} over nodes that are not stations"
            )
            return []
        return ends


def _shares(given: dict[Key, float], place: str) -> dict[Key, float]:
    if abs((total := math.fsum(given.values())) - 1) > _ROUNDING or min(given.values()) < 0:
        raise ModelError(
            f"{place}: the probabilities sum to {total:g}, or one is negative. Make them sum to 1."
        )
    return {key: share / total for key, share in given.items() if share}


def summing_to_one(shares: Iterable[float]) -> list[float]:
    """Short to read. The largest takes the rounding, which would otherwise be a way out of a closed
    network."""
    rounded = [float(f"{share:.15g}") for share in shares]
    if rounded and abs(rest := 1 - math.fsum(rounded)) > 5e-16:
        rounded[rounded.index(max(rounded))] += rest
    return rounded
