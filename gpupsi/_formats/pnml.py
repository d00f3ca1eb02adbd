"""Stochastic Petri nets in PNML, as PIPE writes them. A net of the ISO standard has no rates, and is
refused."""

from typing import Any
from xml.etree.ElementTree import Element

from gpupsi._errors import ModelError
from gpupsi._expressions.names import tidy
from gpupsi._expressions.trees import spelt_out
from gpupsi._formats import petri
from gpupsi._formats.jmt.document import parse
from gpupsi._formats.refusals import Refusals


def _label(element: Element, key: str, default: str = "") -> str:
    if (found := element.find(key)) is None:
        return default
    return (
        tidy(found.get("value") or found.findtext("value") or found.findtext("text") or found.text or "")
        or default
    )


def _number(text: str, place: str, refusals: Refusals) -> float:
    try:
        if 0 <= (value := float(text)) < 1e100:
            return value
    except ValueError:
        pass
    refusals.add(place, f"{text[:40]!r} in place of a number of zero or more")
    return 1.0


def _tokens(text: str, place: str, refusals: Refusals) -> int:
    """PIPE gives each colour and then its number, as in Default,2."""
    words = text.split(",")
    counts = [_number(word, place, refusals) for word in (words[1::2] or words)]
    if any(counts[1:]) or counts[0] != int(counts[0]):
        refusals.add(place, "tokens of a second colour, or a part of a token")
    return int(counts[0])


def sections(text: str) -> Any:
    root, refusals = parse(text, "the tool that drew it"), Refusals()
    if len(root.findall("net")) != 1 or next(root.iter("place"), None) is None:
        raise ModelError("this XML does not hold one net with places. Is it the right file?")
    nodes = [*root.iter("place"), *root.iter("transition")]
    labels = [_label(node, "name") for node in nodes]
    is_named = all(labels) and len(set(labels)) == len(labels)
    names = {
        node.get("id"): label if is_named else tidy(node.get("id", ""))
        for node, label in zip(nodes, labels, strict=True)
    }
    if len(names) < len(nodes):
        raise ModelError("two places or transitions have the same id. Save the net again.")
    queues: dict[str, Any] = {}
    for node in root.iter("place"):
        name = names[node.get("id")]
        room = _tokens(_label(node, "capacity", "0"), repr(name), refusals)
        queues[name] = {"start": _tokens(_label(node, "initialMarking", "0"), repr(name), refusals)} | (
            {"capacity": room} if room else {}
        )
    ends: dict[str, list[dict[str, int]]] = {
        names[node.get("id")]: [{}, {}, {}] for node in root.iter("transition")
    }
    for arc in root.iter("arc"):
        source, target, rule = (
            names.get(arc.get("source")),
            names.get(arc.get("target")),
            _label(arc, "type", "normal"),
        )
        weight = _tokens(_label(arc, "inscription", "1"), f"arc {arc.get('id')!r}", refusals)
        if source in queues and target in ends and rule in ("normal", "inhibitor", "inhibition"):
            own, place = ends[target][rule != "normal"], source
        elif source in ends and target in queues and rule == "normal":
            own, place = ends[source][2], target
        else:
            refusals.add(
                f"arc {arc.get('id')!r}",
                f"an arc of the type {rule!r}, or one that does not join a place and a transition",
            )
            continue
        if weight:
            own[place] = own.get(place, 0) + weight
    parameters = {each.get("id"): each.get("value", "") for each in root.iter("definition")}
    events = [
        _event(node, names[node.get("id")], ends[names[node.get("id")]], parameters, refusals)
        for node in root.iter("transition")
    ]
    refusals.check()
    return spelt_out({"queues": queues, "events": [event for event in events if event["add"]]})


def _event(
    node: Element, name: str, ends: list[dict[str, int]], parameters: dict[Any, str], refusals: Refusals
) -> dict[str, Any]:
    keys, text = {"name": name, **petri.arcs(*ends)}, _label(node, "rate")
    if not text:
        refusals.add("its transitions", "no <rate>, which is where PIPE puts a stochastic net's timing")
    rate = _number(parameters.get(text, text) or "1", repr(name), refusals)
    if _label(node, "timed", "true").lower() != "true":
        return keys | {
            "weight": rate,
            "priority": _number(_label(node, "priority", "1"), repr(name), refusals),
        }
    is_single = _label(node, "infiniteServer", "false").lower() != "true"
    return keys | {"rate": rate * petri.enabled_servers(ends[0], 1 if is_single else None)}
