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
        # Of open classes that switch: with those that leave by switching.
        self.departures: dict[str, Flow] = {}
        self.regions: dict[str, list[str]] = {}

    def _rows(self, queues: Iterable[str], own: str, what: str) -> Tree:
        suffix = f".{own}" if own and len(self.classes) > 1 else ""
        visited = (queue for queue in queues if not own or own in self.visitors[queue])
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

    def _served(self, queue: str, own: str) -> Tree:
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
        return self._flow(flow for name, flow in flows.items() if own in ("", name))

    def _throughput(self, node: str, own: str) -> Tree:
        passing = self._flow(
            flow for stop, flow in self.through.items() if stop.node == node and own in ("", stop.kind)
        )
        return total([self._served(node, own), passing]) if node in self.queues else passing

    def measure(self, index: str, node: str, own: str) -> Any:
        """`node` and `own`, the class, are empty for all."""
        index, queues = _OLD_NAMES.get(index.lower(), index.lower()), self._queues_of(node)
        if index.removeprefix("system ") == "number of customers":
            return total(trees.name(queue, own) if own else trees.name(queue) for queue in queues)
        if ("time" in index or "power" in index) and any("abandon" in self.queues[queue] for queue in queues):
            raise Unsupported
        return {"report": self._of_report(index, node, queues, own)}

    def _queues_of(self, node: str) -> list[str]:
        if not node:
            return list(self.queues)
        return self.regions.get(node, [node] if node in self.queues else [])

    def _of_report(self, index: str, node: str, queues: list[str], own: str) -> Tree:
        customers, lost = self._rows(queues, own, "mean"), self._rows(queues, own, "loss_rate")
        reneging = [self._reneging(queue, own) for queue in queues]
        if index in ("system response time", "residence time"):
            return customers / self._completed(own, with_switches=True)
        if index == "system throughput":
            return self._completed(own)
        if index in ("system power", "power"):
            return self._completed(own) * self._completed(own, with_switches=True) / customers
        if index in ("system drop rate", "drop rate"):
            return lost
        if index in ("system reneging rate", "reneging rate"):
            return total(reneging)
        if node in self.regions or not node:
            raise Unsupported
        flow = self._throughput(node, own)
        if index in ("throughput", "throughput per sink"):
            return flow
        if index == "arrival rate":
            return total([flow, lost, *reneging])
        if index == "response time":
            return customers / flow
        if index == "queue time" and queues:
            return trees.call(Op.MAX, self._waiting(node, own), 0) / flow
        if index == "utilization" and queues:
            is_delay = self.queues[node].get("servers") == "inf"
            return customers if is_delay else self._rows(queues, own, "utilisation")
        raise Unsupported
