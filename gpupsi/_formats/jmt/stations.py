"""A JSIM station's servers, discipline and impatience, and the finite-capacity regions."""

from typing import Any
from xml.etree.ElementTree import Element

from gpupsi._formats.jmt.document import attribute, kind, number, parts, values, whole
from gpupsi._formats.jmt.laws import Law
from gpupsi._formats.jmt.nodes import Node, UserClass, named
from gpupsi._formats.refusals import Refusals, Unsupported

_ORDERS = {"TailStrategy": "fcfs", "FCFSPRStrategy": "fcfs", "HeadStrategy": "lcfs", "RandStrategy": "random"}
_ORDERS |= {"LCFSPRStrategy": "lcfs-preemptive"}
_RANKED = {"TailStrategyPriority": "priority", "FCFSPRStrategyPriority": "preemptive"}
_BY_MEAN = {"SEPTStrategy": -1, "LEPTStrategy": 1}  # the sign of a class's mean time in its priority


def _rules(node: Node, key: str, visitors: list[str], default: str) -> set[str]:
    return {default if (rule := node.of_class(key, name)) is None else kind(rule) for name in visitors}


def discipline(node: Node, classes: dict[str, UserClass], laws: dict[str, Law]) -> dict[str, Any]:
    """Its keys. Where the order goes by the classes' mean times, `ranks` has their priorities."""
    visitors, is_ranked = list(laws), len({classes[name].priority for name in laws}) > 1
    if "Delay" in node.sections:
        return {}
    if "PSServer" in node.sections:
        return _sharing(node, visitors, is_ranked)
    rules = _rules(node, "QueuePutStrategy", visitors, "TailStrategy")
    rules = rules if is_ranked else {rule.removesuffix("Priority") for rule in rules}
    taken = kind(node.parameters["get"]) if "get" in node.parameters else "FCFSstrategy"
    if taken == "LCFSstrategy" and rules == {"TailStrategy"}:
        return {"discipline": "lcfs"}
    if taken != "FCFSstrategy":
        raise Unsupported(f"this order of service ({taken})")
    if all(law.is_exponential for law in laws.values()):  # then it is all one whether a service resumes
        rules = {rule.replace("PIStrategy", "PRStrategy") for rule in rules}
    for rule in sorted(rules - {*_ORDERS, *_RANKED, *_BY_MEAN}):
        raise Unsupported(f"this order of service ({rule})")
    if len(orders := {(_ORDERS | _RANKED).get(rule, rule) for rule in rules}) > 1:
        raise Unsupported("classes that queue by different rules")
    if (order := orders.pop()) not in _BY_MEAN:
        return {} if order == "fcfs" else {"discipline": order}
    ranks = {name: _BY_MEAN[order] * float(f"{law.mean(repr(node.name)):.12g}") for name, law in laws.items()}
    return {"discipline": "priority", "ranks": ranks} if len(set(ranks.values())) > 1 else {}


def _sharing(node: Node, visitors: list[str], is_ranked: bool) -> dict[str, Any]:
    rules = _rules(node, "PSStrategy", visitors, "EPSStrategy")
    weights = {
        name: number("".join(values(node.of_class("serviceWeights", name))) or "1", repr(node.name))
        for name in visitors
    }
    order = min(rules)[:3].lower()
    if (
        len(rules) > 1
        or order not in ("eps", "dps", "gps")
        or (min(rules).endswith("Priority") and is_ranked)
    ):
        raise Unsupported(f"this kind of processor sharing ({', '.join(sorted(rules))})")
    if order == "eps" or len(visitors) < 2 or (order == "dps" and len(set(weights.values())) < 2):
        return {"discipline": "ps"}
    if node.limit("maxJobs") != 1:
        raise Unsupported(f"weighted sharing of several processors ({min(rules)})")
    return {"discipline": order, "weights": weights}


def priorities(
    classes: dict[str, UserClass],
    queues: dict[str, dict[str, Any]],
    visitors: dict[str, list[str]],
    refusals: Refusals,
) -> dict[str, float]:
    """One for each class, which must give every station its order."""
    given = {name: float(each.priority) for name, each in classes.items()}
    wanted = {
        name: keys.pop("ranks", {own: given[own] for own in visitors[name]})
        for name, keys in queues.items()
        if keys.get("discipline") in ("priority", "preemptive")
    }
    found = given | {own: rank for ranks in wanted.values() for own, rank in ranks.items()}
    for name, ranks in wanted.items():
        if any((ranks[a] > ranks[b]) != (found[a] > found[b]) for a in ranks for b in ranks):
            refusals.add(repr(name), "an order of the classes that differs from another station's")
    return found


def abandonment(node: Node, visitors: list[str]) -> float:
    rates = set()
    for name in visitors:
        rule = node.of_class("impatience", name)
        if rule is None or not parts(rule) or kind(rule) == "Balking":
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
        keys: dict[str, Any] = {"queues": queues, "capacity": capacity} | (
            {} if name is None else {"class": name}
        )
        if not drops & set(counted):
            keys |= {
                "when_full": "wait",
                "name": " ".join(filter(None, ("outside", attribute(region, "name"), name))),
            }
        elif any(each not in drops or classes[each].is_closed for each in counted):
            refusals.add(
                place,
                "some classes that wait outside it and some that are dropped, or closed ones that are "
                "dropped",
            )
        found.append(keys)
    if len(found) > 1 and None in limits and any("when_full" in each for each in found):
        refusals.add(place, "customers who wait outside it both for its whole capacity and for their class's")
    return found


def can_exceed(capacity: int, classes: dict[str, UserClass], visitors: list[str]) -> bool:
    population = sum(each.population for each in classes.values())
    return any(not classes[name].is_closed or population > capacity for name in visitors)
