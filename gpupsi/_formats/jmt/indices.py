"""JMT's performance indices, as measures."""

from collections.abc import Iterable
from typing import Any

from gpupsi._expressions import trees
from gpupsi._expressions.code import Op
from gpupsi._expressions.trees import Tree, total
from gpupsi._formats.jmt.routing import Stop
from gpupsi._formats.refusals import Unsupported

_OLD_NAMES = {"queue length": "number of customers", "customer number": "system number of customers"}
Flow = dict[Stop, float]  # a sum of the rates at which classes leave stations and sources, with weights


class Indices:
    def __init__(
        self, queues: dict[str, dict[str, Any]], visitors: dict[str, list[str]], classes: list[str]
    ) -> None:
        self.queues, self.visitors, self.classes = queues, visitors, classes
        self.sources: dict[Stop, Tree] = {}  # their rates
        self.through: dict[Stop, Flow] = {}  # the nodes that take no time, and the sinks
        # At the reference station, or at sinks.
        self.completions: dict[str, Flow] = {name: {} for name in classes}
        # Of classes that switch: with those that leave by switching, which JMT counts as complete.
        self.departures: dict[str, Flow] = {}
        self.balked: dict[Stop, list[Tree]] = {}
        self.regions: dict[str, list[str]] = {}
        self.has_outside = False  # whether customers wait outside a region
        self.joins: dict[str, str] = {}  # each one's fork
        self.tokens: dict[Stop, str] = {}  # the queue of each place and class
        self.firings: dict[str, list[str]] = {}  # each transition's events
        self.leaving: dict[Stop, list[Tree]] = {}  # from places and transitions, and from those into sinks
        self.finished: dict[str, list[Tree]] = {}  # the completions among those

    def _rows(self, queues: Iterable[str], own: str, what: str) -> Tree:
        suffix = f".{own}" if own and len(self.classes) > 1 else ""
        visited = (queue for queue in queues if not own or own in self.visitors.get(queue, [own]))
        return total(trees.name(f"{queue}{suffix}.{what}") for queue in visited)

    def _busy(self, queue: str, own: str) -> Tree:
        if (servers := self.queues[queue].get("servers", 1)) == "inf":
            return self._rows([queue], own, "mean")
        share = self._rows([queue], own, "utilisation")
        return share if servers == 1 else share * servers

    def _waiting(self, queue: str, own: str) -> Tree:
        return self._rows([queue], own, "mean") - self._busy(queue, own)

    def _reneging(self, queue: str, own: str) -> Tree:
        return trees.tree(self.queues[queue].get("abandon", 0)) * self._waiting(queue, own)

    def _balking(self, node: str, own: str) -> Tree:
        stops = (stop for stop in self.balked if node in ("", stop.node) and own in ("", stop.kind))
        return total(rate for stop in stops for rate in self.balked[stop])

    def _served(self, queue: str, own: str) -> Tree:
        if queue in self.joins:
            return self._rows([self.joins[queue]], own, "throughput")
        entering = self._rows([queue], own, "throughput")
        return entering - self._reneging(queue, own) if "abandon" in self.queues[queue] else entering

    def _flow(self, flows: Iterable[Flow]) -> Tree:
        terms = (
            (self.sources.get(stop) or self._served(stop.node, stop.kind), weight)
            for flow in flows
            for stop, weight in flow.items()
        )
        return total(rate if weight == 1 else float(f"{weight:.15g}") * rate for rate, weight in terms)

    def _completed(self, own: str, with_switches: bool = False) -> Tree:
        flows = self.completions | (self.departures if with_switches and own else {})
        tokens = (rate for name, rates in self.finished.items() if own in ("", name) for rate in rates)
        return total([self._flow(flow for name, flow in flows.items() if own in ("", name)), *tokens])

    def _throughput(self, node: str, own: str) -> Tree:
        passing = self._flow(
            flow for stop, flow in self.through.items() if stop.node == node and own in ("", stop.kind)
        )
        if node in self.firings and not own:
            return total(trees.name(f"{name}.throughput") for name in self.firings[node])
        passing = total(
            [
                passing,
                *(
                    r
                    for stop, rates in self.leaving.items()
                    if stop.node == node and own in ("", stop.kind)
                    for r in rates
                ),
            ]
        )
        return total([self._served(node, own), passing]) if node in self.queues else passing

    def measure(self, index: str, node: str, own: str) -> Any:
        """`node` and `own`, the class, are empty for all."""
        index, queues = _OLD_NAMES.get(index.lower(), index.lower()), self._queues_of(node)
        if node in (*self.joins, *self.joins.values()):
            return self._of_fork(index, node, own)
        if index == "firing throughput" and node in self.firings:
            return {"report": self._throughput(node, "")}
        if index.removeprefix("system ") == "balking rate":
            return self._balking(node, own)
        if index.removeprefix("system ") == "number of customers":
            if not node and (self.joins or self.has_outside):
                return {"report": self._customers(node, queues, own)}
            counts = (trees.name(queue, own) if own else trees.name(queue) for queue in queues)
            return total([*counts, *map(trees.name, self._places(node, own))])
        if ("time" in index or "power" in index) and any("abandon" in self.queues[queue] for queue in queues):
            raise Unsupported
        return {"report": self._of_report(index, node, queues, own)}

    def _of_fork(self, index: str, node: str, own: str) -> Any:
        fork = self.joins.get(node, node)
        jobs, flow = (self._rows([fork], own, what) for what in ("mean", "throughput"))
        found = {"fork join number of customers": jobs, "fork join response time": jobs / flow}
        if node in self.joins:
            found["throughput"] = flow
        if index not in found:
            raise Unsupported
        return {"report": found[index]}

    def _places(self, node: str, own: str) -> list[str]:
        return [
            name for stop, name in self.tokens.items() if node in ("", stop.node) and own in ("", stop.kind)
        ]

    def _customers(self, node: str, queues: list[str], own: str) -> Tree:
        """In the whole network a forked job counts once, and those outside a region count."""
        if node or not (self.joins or self.has_outside):
            return total(
                [
                    self._rows(queues, own, "mean"),
                    *(trees.name(f"{name}.mean") for name in self._places(node, own)),
                ]
            )
        if self.tokens or "system" in self.queues:
            raise Unsupported
        return self._rows(["system"], own, "customers")

    def _queues_of(self, node: str) -> list[str]:
        if not node:
            return list(self.queues)
        return self.regions.get(node, [node] if node in self.queues else [])

    def _of_report(self, index: str, node: str, queues: list[str], own: str) -> Tree:
        customers, lost = self._customers(node, queues, own), self._rows(queues, own, "loss_rate")
        reneging = [self._reneging(queue, own) for queue in queues]
        if index in ("system response time", "residence time"):
            return customers / self._completed(own, with_switches=True)
        if index == "system throughput":
            return self._completed(own)
        if index in ("system power", "power"):
            return self._completed(own) * self._completed(own, with_switches=True) / customers
        if index in ("system drop rate", "drop rate") and not self._places(node, own):
            return lost
        if index in ("system reneging rate", "reneging rate"):
            return total(reneging)
        if node in self.regions or not node:
            raise Unsupported
        flow = self._throughput(node, own)
        if index in ("throughput", "throughput per sink"):
            return flow
        if index == "arrival rate":
            return total([flow, lost, *reneging, self._balking(node, own)])
        if index == "response time":
            return customers / flow
        if index == "queue time" and queues:
            return trees.call(Op.MAX, self._waiting(node, own), 0) / flow
        if index == "utilization" and queues:
            is_delay = self.queues[node].get("servers") == "inf"
            return customers if is_delay else self._rows(queues, own, "utilisation")
        raise Unsupported
