"""JMT's performance indices, as measures."""

from collections.abc import Iterable
from typing import Any

from gpupsi._model.algebra import quoted
from gpupsi._model.formats.jmt.routing import Stop
from gpupsi._model.formats.refusals import Unsupported

_OLD_NAMES = {"queue length": "number of customers", "customer number": "system number of customers"}
Flow = dict[Stop, float]  # a sum of the rates at which classes leave stations and sources, with weights


def _sum(terms: Iterable[str]) -> str:
    listed = list(terms)
    return "0" if not listed else listed[0] if len(listed) == 1 else f"({' + '.join(listed)})"


class Indices:
    def __init__(
        self, queues: dict[str, dict[str, Any]], visitors: dict[str, list[str]], classes: list[str]
    ) -> None:
        self.queues, self.visitors, self.classes = queues, visitors, classes
        self.sources: dict[Stop, str] = {}  # their rates
        self.through: dict[Stop, Flow] = {}  # the nodes that take no time, and the sinks
        self.completions: dict[str, Flow] = {
            name: {} for name in classes
        }  # at the reference station, or at sinks
        self.departures: dict[
            str, Flow
        ] = {}  # of open classes that switch: with those that leave by switching
        self.regions: dict[str, list[str]] = {}

    def _rows(self, queues: Iterable[str], own: str, what: str) -> str:
        suffix = f".{own}" if own and len(self.classes) > 1 else ""
        return _sum(
            quoted(f"{queue}{suffix}.{what}") for queue in queues if not own or own in self.visitors[queue]
        )

    def _busy(self, queue: str, own: str) -> str:
        if (servers := self.queues[queue].get("servers", 1)) == "inf":
            return self._rows([queue], own, "mean")
        return self._rows([queue], own, "utilisation") + f" * {servers}" * (servers != 1)

    def _waiting(self, queue: str, own: str) -> str:
        return f"({self._rows([queue], own, 'mean')} - {self._busy(queue, own)})"

    def _reneging(self, queue: str, own: str) -> str:
        return f"{self.queues[queue].get('abandon', 0)} * {self._waiting(queue, own)}"

    def _served(self, queue: str, own: str) -> str:
        entering = self._rows([queue], own, "throughput")
        return f"({entering} - {self._reneging(queue, own)})" if "abandon" in self.queues[queue] else entering

    def _flow(self, flows: Iterable[Flow]) -> str:
        terms = (
            (self.sources.get(stop) or self._served(*stop[:2]), weight)
            for flow in flows
            for stop, weight in flow.items()
        )
        return _sum(rate if weight == 1 else f"{weight:.15g} * {rate}" for rate, weight in terms)

    def _completed(self, own: str, with_switches: bool = False) -> str:
        flows = self.completions | (self.departures if with_switches and own else {})
        return self._flow(flow for name, flow in flows.items() if own in ("", name))

    def _throughput(self, node: str, own: str) -> str:
        passing = self._flow(
            flow for stop, flow in self.through.items() if stop.node == node and own in ("", stop.kind)
        )
        parts = [self._served(node, own)] if node in self.queues else []
        return _sum(parts + [passing] * (passing != "0"))

    def measure(self, index: str, node: str, own: str) -> Any:
        """`node` and `own`, the class, are empty for all."""
        index = _OLD_NAMES.get(index.lower(), index.lower())
        queues = self.regions.get(node, [node] * (node in self.queues)) if node else list(self.queues)
        if index.removeprefix("system ") == "number of customers":
            return _sum(quoted(queue) + f".{quoted(own)}" * bool(own) for queue in queues)
        if ("time" in index or "power" in index) and any("abandon" in self.queues[queue] for queue in queues):
            raise Unsupported
        return {"report": self._of_report(index, node, queues, own)}

    def _of_report(self, index: str, node: str, queues: list[str], own: str) -> str:
        customers, lost = self._rows(queues, own, "mean"), self._rows(queues, own, "loss_rate")
        if index in ("system response time", "residence time"):
            return f"{customers} / {self._completed(own, with_switches=True)}"
        if index == "system throughput":
            return self._completed(own)
        if index in ("system power", "power"):
            return f"{self._completed(own)} * {self._completed(own, with_switches=True)} / {customers}"
        if index in ("system drop rate", "drop rate"):
            return lost
        if index in ("system reneging rate", "reneging rate"):
            return _sum(self._reneging(queue, own) for queue in queues)
        if node in self.regions or not node:
            raise Unsupported
        flow = self._throughput(node, own)
        if index in ("throughput", "throughput per sink"):
            return flow
        if index == "arrival rate":
            return _sum([flow, lost, *(self._reneging(queue, own) for queue in queues)])
        if index == "response time":
            return f"{customers} / {flow}"
        if index == "queue time" and queues:
            return f"{self._waiting(node, own)} / {flow}"
        if index == "utilization" and queues:  # of a delay, its customers
            return (
                customers
                if self.queues[node].get("servers") == "inf"
                else self._rows(queues, own, "utilisation")
            )
        raise Unsupported
