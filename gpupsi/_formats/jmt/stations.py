"""A JSIM station's servers, discipline and impatience, and the finite-capacity regions."""

from typing import Any
from xml.etree.ElementTree import Element

from gpupsi._formats.jmt.document import attribute, kind, number, parts, values, whole
from gpupsi._formats.jmt.laws import Law
from gpupsi._formats.jmt.nodes import Node, UserClass, named
from gpupsi._formats.refusals import Refusals, Unsupported

_ORDERS = {"TailStrategy": "fcfs", "FCFSPRStrategy": "fcfs", "TailStrategyPriority": "priority"}
_ORDERS |= {"FCFSPRStrategyPriority": "preemptive"}
_BLIND = {"Head": "last come, first served", "Rand": "service in random order"}  # to the service times
_SHARING = {"DPS": "discriminatory processor sharing", "GPS": "generalised processor sharing"}


def _rules(node: Node, key: str, visitors: list[str], default: str) -> set[str]:
    return {default if (rule := node.of_class(key, name)) is None else kind(rule) for name in visitors}


def discipline(node: Node, classes: dict[str, UserClass], laws: dict[str, Law]) -> str:
    """Among customers who are all alike, an order that is blind to their service times leaves the counts' law
    as it is."""
    visitors, is_ranked = list(laws), len({classes[name].priority for name in laws}) > 1
    if "Delay" in node.sections:
        return "fcfs"
    if "PSServer" in node.sections:
        weights = {value for name in visitors for value in values(node.of_class("serviceWeights", name))}
        for rule in sorted(_rules(node, "PSStrategy", visitors, "EPSStrategy")):
            is_equal = (
                rule[:3] == "EPS"
                or (rule[:3] == "DPS" and len(weights) < 2)
                or (rule[:3] == "GPS" and len(laws) < 2)
            )
            if not is_equal or (rule.endswith("Priority") and is_ranked):
                raise Unsupported(f"{_SHARING.get(rule[:3], 'this kind of processor sharing')} ({rule})")
        return "ps"
    rules = _rules(node, "QueuePutStrategy", visitors, "TailStrategy")
    taken = kind(node.parameters["get"]) if "get" in node.parameters else "FCFSstrategy"
    if taken != "FCFSstrategy" and not (taken == "LCFSstrategy" and len(laws) == 1):
        raise Unsupported(
            f"{_BLIND['Head'] if taken == 'LCFSstrategy' else 'this order of service'} ({taken})"
        )
    for rule in sorted(rules - _ORDERS.keys()):
        is_blind = rule[:4] in _BLIND or (
            rule.startswith("LCFSP") and all(law.is_exponential for law in laws.values())
        )
        if len(laws) > 1 or not is_blind:
            raise Unsupported(
                f"{_BLIND.get(rule[:4].replace('LCFS', 'Head'), 'this order of service')} ({rule})"
            )
    orders = {_ORDERS.get(rule, "fcfs") if is_ranked else "fcfs" for rule in rules}
    if len(orders) > 1:
        raise Unsupported("classes that queue by different rules")
    return orders.pop()


def abandonment(node: Node, visitors: list[str]) -> float:
    rates = set()
    for name in visitors:
        rule = node.of_class("impatience", name)
        if rule is None or not parts(rule):
            rates.add(0.0)
        elif (
            kind(rule) == "Reneging"
            and kind(parts(rule)[0]) == "Exponential"
            and "PSServer" not in node.sections
        ):
            rates.add(number("".join(values(parts(rule)[-1])), repr(node.name)))
        else:
            raise Unsupported(f"impatience other than exponential reneging from a line ({kind(rule)})")
    if len(rates) > 1:
        raise Unsupported("classes that renege at different rates")
    return rates.pop()


def members(region: Element, nodes: dict[str, Node]) -> list[str]:
    found = [named(nodes, attribute(each, "nodeName")) for each in region.findall("regionNode")]
    return [node.name for node in found if node.is_station]


def regions(
    region: Element,
    nodes: dict[str, Node],
    classes: dict[str, UserClass],
    visitors: dict[str, list[str]],
    refusals: Refusals,
) -> list[dict[str, Any]]:
    place, queues = f"region {attribute(region, 'name')!r}", members(region, nodes)
    inside = [name for name in classes if any(name in visitors[queue] for queue in queues)]
    limits: dict[str | None, int] = {}
    drops = {
        each.get("jobClass") for each in region.findall("dropRules") if each.get("dropThisClass") == "true"
    }
    for each in region:
        amounts = [whole(value, place) for key, value in each.attrib.items() if key.startswith("max")]
        if each.tag in ("globalConstraint", "classConstraint") and amounts and amounts[0] >= 0:
            limits[each.get("jobClass")] = amounts[0]
        elif any(amount >= 0 for amount in amounts) or (
            each.tag == "classWeight" and number(each.get("weight"), place) != 1
        ):
            refusals.add(place, f"its {each.tag}")
    found = []
    for name, capacity in limits.items():
        counted = [each for each in inside if name in (None, each)]
        if not can_exceed(capacity, classes, counted):
            continue
        if any(each not in drops or classes[each].is_closed for each in counted):
            refusals.add(place, "customers who wait outside it, or closed ones who are dropped")
        found.append({"queues": queues, "capacity": capacity} | ({} if name is None else {"class": name}))
    return found


def can_exceed(capacity: int, classes: dict[str, UserClass], visitors: list[str]) -> bool:
    population = sum(each.population for each in classes.values())
    return any(not classes[name].is_closed or population > capacity for name in visitors)
