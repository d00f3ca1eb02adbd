"""The classes and nodes of a JSIM model, as the file gives them."""

from dataclasses import dataclass, field
from typing import NamedTuple
from xml.etree.ElementTree import Element

from gpupsi import _limits
from gpupsi._errors import ModelError, suggestion
from gpupsi._expressions.names import tidy
from gpupsi._formats.jmt.document import attribute, by_class, kind, number, parts, values, whole
from gpupsi._formats.refusals import Refusals

_PLAIN = {"Queue", "Server", "PSServer", "PreemptiveServer", "Delay", "Router", "RandomSource", "JobSink"}
_PLAIN |= {"ServiceTunnel", "LogTunnel", "ClassSwitch"}
_READ_WHOLE = {
    "Fork",
    "Join",
    "Storage",
    "Linkage",
    "Enabling",
    "Timing",
    "Firing",
}  # by forks.py and nets.py
_WORDS = {"PollingServer": "a polling server"}
_ALIASES = {"ServerStrategy": "ServiceStrategy", "drop": "dropStrategies", "Impatience": "impatience"}
_READ = {
    "size",
    "dropStrategies",
    "QueuePutStrategy",
    "maxJobs",
    "ServiceStrategy",
    "RoutingStrategy",
    "PSStrategy",
}
_READ |= {"serviceWeights", "matrix", "impatience", "get"}
_WITHOUT_EFFECT = {"retrialDistributions", "schedulingPolicy", "serversPerServerType"}
_NOTHING = ("ZeroServiceTimeStrategy", "DisabledServiceTimeStrategy")


class UserClass(NamedTuple):
    is_closed: bool
    population: int
    priority: int
    reference: str


@dataclass
class Node:
    name: str
    sections: set[str]
    parameters: dict[str, Element]
    classes: list[str]
    outputs: list[str] = field(default_factory=list)

    @property
    def is_station(self) -> bool:
        return any(section.endswith("Server") or section == "Delay" for section in self.sections)

    def of_class(self, key: str, name: str) -> Element | None:
        return by_class(self.parameters.get(key), self.classes).get(name)

    def limit(self, key: str) -> int | None:
        """None for no limit."""
        value = (
            whole("".join(values(self.parameters[key])), f"{self.name!r}, {key}")
            if key in self.parameters
            else -1
        )
        return value if 0 <= value <= _limits.CAPACITY else None

    def passes(self, name: str) -> bool:
        """Whether a class goes through in no time."""
        service = self.of_class("ServiceStrategy", name)
        if self.sections & _READ_WHOLE:
            return False
        return not self.is_station or (service is not None and kind(service) == _NOTHING[0])

    def drop_rule(self, name: str) -> str:
        rule = "".join(values(self.of_class("dropStrategies", name))).lower() or "drop"
        return {"true": "drop", "false": "waiting queue"}.get(rule, rule)


def read_classes(sim: Element) -> dict[str, UserClass]:
    classes = {}
    for each in sim.findall("userClass"):
        name, is_closed = attribute(each, "name"), each.get("type", "").lower() == "closed"
        population, priority = (
            whole(each.get(key) or "0", f"class {name!r}") for key in ("customers", "priority")
        )
        classes[name] = UserClass(
            is_closed, population if is_closed else 0, priority, tidy(each.get("referenceSource", ""))
        )
    if not classes or len(classes) < len(sim.findall("userClass")):
        raise ModelError("the model has no class, or two of one name. Correct it in JMT.")
    return classes


def named(nodes: dict[str, Node], name: str) -> Node:
    if name not in nodes:
        raise ModelError(f"no station is named {name!r}. {suggestion(name, nodes)}")
    return nodes[name]


def read_nodes(sim: Element, classes: list[str], refusals: Refusals) -> dict[str, Node]:
    nodes: dict[str, Node] = {}
    if len(sim.findall("node")) * len(classes) > _limits.QUEUES:
        raise ModelError(f"the nodes times the classes are over the limit of {_limits.QUEUES:,}. Use fewer.")
    for element in sim.findall("node"):
        node = Node(attribute(element, "name"), set(), {}, classes)
        if nodes.setdefault(node.name, node) is not node:
            raise ModelError(f"two nodes are named {node.name!r}. Rename one.")
        for section in element.findall("section"):
            node.sections.add(name := attribute(section, "className"))
            if name in _READ_WHOLE:
                node.parameters |= {each.get("name", ""): each for each in section.findall("parameter")}
            elif name not in _PLAIN:
                refusals.add(repr(node.name), _WORDS.get(name, f"the section {name}"))
            for parameter in section.findall("parameter") if name in _PLAIN - {"LogTunnel"} else ():
                key = (
                    "get"
                    if ".QueueGetStrategies." in parameter.get("classPath", "")
                    else parameter.get("name", "")
                )
                key = "QueuePutStrategy" if kind(parameter) == "QueuePutStrategy" else _ALIASES.get(key, key)
                node.parameters[key] = parameter
                if key not in _READ and (problem := _effect(key, parameter, node.name)):
                    refusals.add(repr(node.name), problem)
    for connection in sim.findall("connection"):
        named(nodes, attribute(connection, "source")).outputs.append(
            named(nodes, attribute(connection, "target")).name
        )
    return nodes


def _effect(key: str, parameter: Element, place: str) -> str:
    """What an optional parameter asks for, if it asks for anything."""
    given = values(parameter)
    if key in ("numberOfVisits", "classParallelism"):
        words = "several visits at once" if key == "numberOfVisits" else "jobs that take two servers or more"
        return words if any(number(value, place) != 1 for value in given) else ""
    if key in ("serverNames", "serverCompatibilities"):
        return "servers of several types" if len(parts(parameter)) > 1 or "false" in given else ""
    if key == "maxRunning":
        return (
            "a limit on the jobs that share the processor"
            if any(number(value, place) >= 0 for value in given)
            else ""
        )
    leaves = [each for each in parameter.iter("subParameter") if not parts(each)]
    is_void = all(kind(each) in _NOTHING or values(each) == ["null"] for each in leaves) and (
        leaves or not given
    )
    return "" if is_void or key in _WITHOUT_EFFECT else f"the parameter {key}"
