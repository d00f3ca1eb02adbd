"""A JSIM model as queues, arrivals and routes."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from gpupsi._errors import ModelError
from gpupsi._expressions import trees
from gpupsi._expressions.code import Op
from gpupsi._expressions.names import tidy
from gpupsi._expressions.trees import Tree
from gpupsi._formats.jmt import choices, stations, what_if
from gpupsi._formats.jmt.document import attribute, kind, values, whole
from gpupsi._formats.jmt.forks import read_fork
from gpupsi._formats.jmt.indices import Indices
from gpupsi._formats.jmt.laws import Law, exponential, read_law
from gpupsi._formats.jmt.nets import Net
from gpupsi._formats.jmt.nodes import Node, named, read_classes, read_nodes
from gpupsi._formats.jmt.routing import Journey, Routing, Stop, summing_to_one
from gpupsi._formats.refusals import Refusals, Unsupported

_MOST_ORDERS = 120  # of the queues that are compared; listing them all breaks ties at random
_FEW_ORDERS = 6  # for Poisson arrivals, which can do without
_POWER_OF_K = (
    "Power-of-k routing compares k queues, as JMT's manual says. Some of its versions compare them all."
)


def sections(root: Element, sim: Element, folder: Path) -> dict[str, Any]:
    return _Translation(root, sim, folder).sections()


class _Translation:
    def __init__(self, root: Element, sim: Element, folder: Path) -> None:
        self.sim, self.folder, self.refusals, self.notes = sim, folder, Refusals(), list[str]()
        self.classes = read_classes(sim)
        self.nodes = read_nodes(sim, list(self.classes), self.refusals)
        self.routing = Routing(self.nodes, self.classes, self.refusals)
        try:
            variation = what_if.of_jsim(root)
        except Unsupported as error:
            variation = what_if.Variation()
            self.notes.append(f"The file's what-if analysis ({error}) is left out.")
        closed = {name: each.population for name, each in self.classes.items() if each.is_closed}
        self.what_if = what_if.WhatIf(variation, closed, list(self.nodes))
        self.net, self.forks = Net(self.routing, folder, self.refusals), dict[str, dict[str, Any]]()
        self.rates: dict[Stop, Tree] = {}  # the mean ones
        self.balked: dict[Stop, list[Tree]] = {}  # the rates at which customers turn away
        self.sources = {stop: self.law(stop, "arrival") for stop in self.generated()}
        self.starts = self.preloaded()
        self.journeys, self.options = dict[Stop, Journey](), dict[Stop, list[Stop]]()
        self.follow([*self.sources, *self.starts, *self.net.fed])
        self.visitors = {
            node.name: [name for name in self.classes if Stop(node.name, name) in self.journeys]
            for node in self.nodes.values()
            if node.is_station
        }

    def generated(self) -> Iterator[Stop]:
        for node, name in itertools.product(self.nodes.values(), self.classes):
            strategy = node.of_class("ServiceStrategy", name) if "RandomSource" in node.sections else None
            if (
                strategy is not None
                and values(strategy) != ["null"]
                and not kind(strategy).startswith("Disabled")
            ):
                yield Stop(node.name, name)

    def law(self, stop: Stop, varied: str) -> Law:
        place, strategy = (
            f"{stop.node!r}, class {stop.kind!r}",
            self.nodes[stop.node].of_class("ServiceStrategy", stop.kind),
        )
        try:
            if strategy is None or kind(strategy).startswith("Disabled"):
                raise Unsupported("a class that comes here and is not served")
            law = read_law(
                strategy, place, self.folder, trees.name(stop.node) if varied == "service" else None
            )
        except Unsupported as error:
            self.refusals.add(place, error)
            return exponential(1.0)
        if law.note:
            self.notes.append(f"{place}: {law.note}")
        if isinstance(law.keys.get("rate"), Tree):
            return law
        speed = self.what_if.speed(varied, stop.node, stop.kind, mean := law.mean(place))
        self.rates[stop] = speed.times(1 / mean) if speed else trees.tree(1 / mean)
        return law._replace(speed=speed.numerator / speed.denominator) if speed else law

    def preloaded(self) -> dict[Stop, int | Tree]:
        """Those who start where no time passes are put at the next station."""
        loads: dict[str, dict[str, Any]] = {name: {} for name in self.classes}
        for station in self.sim.iterfind("preload/stationPopulations"):
            node = named(self.nodes, attribute(station, "stationName")).name
            for each in station.findall("classPopulation"):
                loads.get(attribute(each, "refClass"), {})[node] = whole(
                    each.get("population"), f"preload of {node!r}"
                )
        starts: dict[Stop, Any] = {}
        for name, closed in self.classes.items():
            own = {node: count for node, count in loads[name].items() if count}
            # An open class's first customers are soon forgotten, unless they are a net's tokens.
            if not closed.is_closed:
                own = {node: count for node, count in own.items() if self.net.is_place(node)}
            elif (varied := self.what_if.population(name)) or sum(own.values()) != closed.population:
                own = {named(self.nodes, closed.reference).name: varied or closed.population}
            for node, count in own.items():
                for end in list(self.routing.journey({Stop(node, name): 1.0}).ends)[:1]:
                    for stop in self.routing.options(end)[:1] if end.choose else [end]:
                        starts[stop] = starts[stop] + count if stop in starts else count
        return starts

    def follow(self, todo: list[Stop]) -> None:
        for stop in todo:
            if self.net.is_place(stop.node):
                self.net.queue_of(stop)
            elif "Fork" in self.nodes[stop.node].sections:
                todo += [each for each in self.forked(stop) if each not in todo]
            elif "Timing" in self.nodes[stop.node].sections:
                self.refusals.add(
                    repr(stop.node), "a transition that customers come to other than from a place"
                )
            elif stop not in self.journeys and not self.routing.is_sink(stop.node):
                self.journeys[stop] = journey = self.routing.journey(self.routing.onward(stop))
                for end in journey.ends:
                    if end.choose == "cycle" and end in self.options:
                        self.refusals.add(
                            f"{end.node!r}, class {end.kind!r}", "one round robin for several senders"
                        )
                    self.options[end] = self.routing.options(end) if end.choose else [end]
                    todo += [
                        each for each in self.options[end] if "Join" not in self.nodes[each.node].sections
                    ]

    def forked(self, stop: Stop) -> list[Stop]:
        try:
            keys, onward = read_fork(self.nodes[stop.node], stop.kind, self.routing)
            if self.forks.setdefault(stop.node, keys) != keys:
                raise Unsupported("a fork that splits its classes in different ways")
            if any(own["join"] == keys["join"] for name, own in self.forks.items() if name != stop.node):
                raise Unsupported("a join that two forks share")
        except Unsupported as error:
            self.refusals.add(repr(stop.node), error)
            return []
        return [each for each in onward if each.node != keys["join"] or each is onward[-1]]

    def capacity(self, name: str) -> int | None:
        size = self.nodes[name].limit("size")
        can_fill = size is not None and (
            stations.can_exceed(size, self.classes, self.visitors[name])
            or self.what_if.variation.varied == "customers"
        )
        return size if can_fill else None

    def queue(self, node: Node) -> dict[str, Any]:
        laws = {name: self.law(Stop(node.name, name), "service") for name in self.visitors[node.name]}
        servers = "inf" if "Delay" in node.sections else node.limit("maxJobs") or "inf"
        keys: dict[str, Any] = (
            {} if (capacity := self.capacity(node.name)) is None else {"capacity": capacity}
        )
        if not laws:
            return keys | {"servers": servers, "rate": 0}
        try:
            keys |= {"servers": servers} if servers != 1 else {}
            order, patience = (
                stations.discipline(node, self.classes, laws),
                stations.abandonment(node, list(laws)),
            )
            keys |= order | ({"abandon": patience} if patience else {})
            passing = (
                stop
                for each in self.journeys.values()
                for stop in self.routing.passed(each)
                if stop.node == node.name
            )
            if any(passing) and (
                capacity is not None or (servers != "inf" and order.get("discipline") != "ps")
            ):
                raise Unsupported("a class that needs no service, and waits among others that do")
        except Unsupported as error:
            self.refusals.add(repr(node.name), error)
        tables = {
            "rate": {name: law.at_speed()["rate"] for name, law in laws.items() if law.is_exponential},
            "service": {name: law.at_speed() for name, law in laws.items() if not law.is_exponential},
            "start": {stop.kind: count for stop, count in self.starts.items() if stop.node == node.name},
        }
        return keys | {
            key: own if len(self.classes) > 1 else own.popitem()[1] for key, own in tables.items() if own
        }

    def when_full(
        self, source: Stop, ends: list[Stop], queues: dict[str, Any], shared: set[str]
    ) -> dict[str, str]:
        rules = {
            self.nodes[end.node].drop_rule(end.kind)
            for end in ends
            if "capacity" in queues.get(self.net.queue_of(end), ())
        }
        place, own = ", ".join(repr(end.node) for end in ends), queues.get(source.node)
        if rules == {"bas blocking"} and own and not shared & {end.node for end in ends}:
            if (
                own.get("discipline") in ("ps", "dps", "gps", "preemptive", "lcfs-preemptive")
                or "abandon" in own
            ):
                self.refusals.add(
                    repr(source.node), "blocking of a shared or preemptive server, or with reneging"
                )
            return {"when_full": "hold"}
        for rule in sorted(rules - {"drop"}):
            self.refusals.add(place, f"the drop rule '{rule}' for customers from {source.node!r}")
        if "drop" in rules and self.classes[ends[0].kind].is_closed:
            self.refusals.add(place, f"dropping customers of the closed class {ends[0].kind!r}")
        return {}

    def ways(
        self, source: Stop, queues: dict[str, Any], shared: set[str]
    ) -> Iterator[tuple[float, dict[str, Any]]]:
        """Each delivery, with its probability. A sink has no `to`."""
        for end, share in self.journeys[source].ends.items():
            if self.routing.is_sink(end.node):
                yield share, {}
                continue
            ends, names = self.options[end], [self.net.queue_of(each) for each in self.options[end]]
            keys = {"class": ends[0].kind, **self.when_full(source, ends, queues, shared)} if ends else {}
            if end.choose != "shortest":
                yield (
                    share,
                    {"to": names, "choose": "cycle", **keys} if end.choose else {"to": names[0], **keys},
                )
                continue
            # JMT breaks ties at random, and does not look for room.
            is_poisson = source in self.sources and self.sources[source].is_exponential
            is_even = len({queues.get(name, {}).get("capacity") for name in names}) < 2 and not shared & set(
                names
            )
            orders = math.perm(len(names), sampled := self.routing.sampled(end))
            if sampled < len(names):
                self.notes = list(dict.fromkeys([*self.notes, _POWER_OF_K]))
            balks = any(self.balking(each) for each in ends)
            if is_poisson and (orders > _FEW_ORDERS or not is_even or balks):
                least = trees.joined(Op.MIN, map(trees.name, names))
                is_least = {name: trees.call(Op.EQ, trees.name(name), least) for name in names}
                ties = trees.call(Op.MAX, trees.total(is_least.values()), 1)
                for name in names:
                    if sampled < len(names):
                        yield share, {"to": name, "chance": choices.is_shortest(name, names, sampled), **keys}
                    else:
                        yield share, {"to": name, "when": is_least[name], "ties": ties, **keys}
            elif orders > _MOST_ORDERS or not is_even or "when_full" in keys:
                self.refusals.add(
                    repr(end.node), "the shortest of so many queues, or of unlike or blocking ones"
                )
            else:
                for order in itertools.permutations(names, sampled):
                    yield share / orders, {"to": list(order), "choose": "shortest", **keys}

    def balking(self, stop: Stop) -> Tree | None:
        try:
            return choices.balking(self.nodes[stop.node], stop.kind) if stop.node in self.nodes else None
        except Unsupported as error:
            self.refusals.add(repr(stop.node), error)
            return None

    def check_balking(self) -> None:
        """A route's probability is a number, so only a rate of arrivals can follow the count."""
        for source, journey in self.journeys.items():
            is_poisson = source in self.sources and self.sources[source].is_exponential
            for end in journey.ends:
                for stop in filter(self.balking, self.options[end]):
                    if not is_poisson or end.choose == "cycle":
                        self.refusals.add(
                            repr(stop.node), "balking of customers who do not come from a Poisson source"
                        )
        tasks = [Stop(to, name) for keys in self.forks.values() for to in keys["to"] for name in self.classes]
        for stop in filter(self.balking, [*self.net.fed, *tasks]):
            self.refusals.add(repr(stop.node), "balking of tokens or tasks")

    def arrivals(self, source: Stop, ways: list[tuple[float, dict[str, Any]]]) -> Iterator[dict[str, Any]]:
        law = self.sources[source]
        if law.is_exponential:
            for share, keys in ((share, keys) for share, keys in ways if keys):
                rate, ties = law.keys["rate"] * share, keys.pop("ties", None)
                rate = rate * law.speed if law.speed else rate
                rate = rate / ties if ties else rate * keys.pop("chance") if "chance" in keys else rate
                if isinstance(keys["to"], str) and (
                    chance := self.balking(stop := Stop(keys["to"], keys["class"]))
                ):
                    self.balked.setdefault(stop, []).append(rate * chance * keys.get("when", 1))
                    rate = rate * (1 - chance)
                yield {"rate": rate, **keys}
        elif len(ways) == 1 and ways[0][1]:
            yield {"interarrival": law.at_speed(), **ways[0][1]}
        else:
            name, kept = f"{source.node} {source.kind}", [(share, keys) for share, keys in ways if keys]
            for number, (share, keys) in enumerate(kept):
                yield {
                    "source": name,
                    **({} if number else {"interarrival": law.at_speed()}),
                    "probability": share,
                    **keys,
                }

    def routes(self, source: Stop, ways: list[tuple[float, dict[str, Any]]]) -> Iterator[dict[str, Any]]:
        for share, (_, keys) in zip(summing_to_one(share for share, _ in ways), ways, strict=True):
            if keys:
                own = {"class": source.kind} if len(self.classes) > 1 else {}
                own |= (
                    {} if (becomes := keys.pop("class", source.kind)) == source.kind else {"becomes": becomes}
                )
                yield {"from": source.node, **own, **keys} | ({} if share == 1 else {"probability": share})

    def indices(self, queues: dict[str, Any]) -> Indices:
        found = Indices({name: queues[name] for name in self.visitors}, self.visitors, list(self.classes))
        found.joins = {keys["join"]: name for name, keys in self.forks.items()}
        found.tokens = {stop: self.net.queue_of(stop) for stop in list(self.net.used)}
        found.firings, found.leaving, found.balked = self.net.firings, self.net.leaving, self.balked
        for stop, rates in self.net.leaving.items():
            own = self.classes[stop.kind]
            if stop.node == own.reference if own.is_closed else self.routing.is_sink(stop.node):
                found.finished.setdefault(stop.kind, []).extend(rates)
        found.regions = {
            attribute(each, "name"): stations.members(each, self.nodes)
            for each in self.sim.findall("blockingRegion")
        }
        for source, (ends, _) in self.journeys.items():
            passed = self.routing.passed(self.journeys[source])
            sinks = {end: share for end, share in ends.items() if self.routing.is_sink(end.node)}
            if source in self.sources:
                found.sources[source], passed = self.rates[source], passed | {source: 1.0}
            for stop, visits in (passed | sinks).items():
                found.through.setdefault(stop, {})[source] = visits
            if source.node in found.joins:
                found.through.setdefault(source, {})[source] = 1.0
            for stop, visits in (passed | sinks | {source: 1.0}).items():
                own = self.classes[stop.kind]
                if stop.node == own.reference if own.is_closed else stop in sinks:
                    found.completions[stop.kind][source] = (
                        found.completions[stop.kind].get(source, 0) + visits
                    )
            leaves = sum(
                p
                for end, p in ends.items()
                if end in sinks or any(to.kind != source.kind for to in self.options[end])
            )
            if leaves:
                found.departures.setdefault(source.kind, {})[source] = leaves
        for name, flow in found.departures.items():
            for source, visits in found.completions[name].items() if self.classes[name].is_closed else ():
                flow[source] = flow.get(source, 0) + visits
        return found

    def measures(self, indices: Indices) -> dict[str, Any]:
        measures, left_out = dict[str, Any](), []
        for each in self.sim.findall("measure"):
            index, node, own = (
                tidy(each.get(key, "")) for key in ("type", "referenceNode", "referenceUserClass")
            )
            name = tidy(each.get("name", "")) or "_".join(filter(None, (node, own, index)))
            try:
                if (node and node not in (*self.nodes, *indices.regions)) or (
                    own and own not in self.classes
                ):
                    raise Unsupported
                measure = indices.measure(index, "" if index.startswith("System") else node, own)
            except Unsupported:
                left_out.append(repr(name))
                continue
            while measures.setdefault(name, measure) != measure:
                name += "'"
        if left_out:
            self.notes.append(
                f"These indices are left out, as gpupsi has none like them: {', '.join(left_out)}."
            )
        return measures

    def differences(
        self, queues: dict[str, Any], routes: list[dict[str, Any]], shared: set[str]
    ) -> Iterator[str]:
        """Where an index that the file asks for is not quite what JMT's simulator measures."""
        timed = [
            each
            for each in self.sim.findall("measure")
            if each.get("type") in ("Residence Time", "System Response Time", "System Power", "Power")
        ]
        limited = shared | {name for name, keys in queues.items() if "capacity" in keys}
        for route in routes:
            targets = {route["to"]} if isinstance(route["to"], str) else set(route["to"])
            if timed and "when_full" not in route and (targets - {route["from"]}) & limited:
                yield (
                    "Residence and system times are the time spent by all, for each customer who completes. "
                    "JMT's simulator leaves out the time of those who are dropped on the way."
                )
                return

    def sections(self) -> dict[str, Any]:
        queues = {name: self.queue(self.nodes[name]) for name in self.visitors}
        ranks = stations.priorities(self.classes, queues, self.visitors, self.refusals)
        queues |= self.net.queues(self.starts, self.refusals)
        elements = self.sim.findall("blockingRegion")
        regions = [
            r
            for each in elements
            for r in stations.regions(each, self.nodes, self.classes, self.visitors, self.refusals)
        ]
        shared = {queue for region in regions for queue in region["queues"] if "when_full" not in region}
        ways = {stop: list(self.ways(stop, queues, shared)) for stop in self.journeys}
        self.check_balking()
        self.refusals.check()
        if not queues:
            raise ModelError("the model has no queue, delay or place. Is it the right file?")
        routes = [
            route for stop in ways if stop not in self.sources for route in self.routes(stop, ways[stop])
        ]
        arrivals = [each for stop in self.sources for each in self.arrivals(stop, ways[stop])]
        indices = self.indices(queues)
        indices.has_outside = any("when_full" in region for region in regions)
        measures = self.measures(indices)
        self.notes += self.differences(queues, routes, shared)
        if self.what_if.variation.varied and not self.what_if.is_used:
            self.notes.append("The file's what-if analysis is left out.")
        return {
            "classes": {
                name: {"priority": int(rank) if rank.is_integer() else rank} if rank else {}
                for name, rank in ranks.items()
            },
            "queues": queues,
            "arrivals": arrivals,
            "routes": routes,
            "forks": self.forks,
            "events": self.net.events,
            "regions": regions,
            "measures": measures,
            **self.what_if.sections(),
            "notes": self.notes,
        }
