"""A JMVA model. It gives visits, not routes, and has product form: so any routes with those visits will do,
and every queue may share its processor."""

from typing import Any
from xml.etree.ElementTree import Element

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._expressions import trees
from gpupsi._expressions.names import tidy
from gpupsi._formats.jmt import what_if
from gpupsi._formats.jmt.document import attribute, number, whole
from gpupsi._formats.jmt.indices import Indices
from gpupsi._formats.jmt.laws import by_count
from gpupsi._formats.jmt.routing import Stop, summing_to_one
from gpupsi._formats.refusals import Refusals, Unsupported

_INDICES = ("Number of Customers", "Throughput", "Residence Time", "Utilization")


def _cells(station: Element, table: str) -> dict[str, str]:
    return {attribute(cell, "customerclass"): cell.text or "" for cell in station.iterfind(f"{table}/*")}


def sections(root: Element) -> dict[str, Any]:
    refusals, notes = Refusals(), []
    classes = {attribute(each, "name"): each for each in root.iterfind("parameters/classes/*")}
    stations = {attribute(each, "name"): each for each in root.iterfind("parameters/stations/*")}
    if not 0 < len(classes) * len(stations) ** 2 <= _limits.EVENTS:
        raise ModelError(
            f"the classes times the square of the stations must be from 1 to {_limits.EVENTS:,}."
        )
    try:
        variation = what_if.of_jmva(root)
    except Unsupported as error:
        variation, notes = what_if.Variation(), [f"The file's what-if analysis ({error}) is left out."]
    closed = {
        n: whole(c.get("population"), f"class {n!r}") for n, c in classes.items() if c.tag == "closedclass"
    }
    varied = what_if.WhatIf(variation, closed, list(stations))
    queues, visits = {}, {name: dict[str, float]() for name in classes}
    for name, station in stations.items():
        if station.tag not in ("listation", "ldstation", "delaystation"):
            refusals.add(repr(name), f"a station of the kind {station.tag}")
        queues[name] = _queue(name, station, visits, varied)
    refusals.check()
    visitors = {queue: [name for name in classes if queue in visits[name]] for queue in queues}
    indices, arrivals, routes = Indices(queues, visitors, list(classes)), list[Any](), list[Any]()
    references = {
        tidy(c.get("name", "")): tidy(c.get("refStation", ""))
        for c in root.iterfind("parameters/ReferenceStation/*")
    }
    for name, own in visits.items():
        if not (total := sum(own.values())):
            raise ModelError(f"class {name!r}: it needs no service anywhere. Give it some, or remove it.")
        onward = 1.0 if name in closed else max(1 - 1 / total, 0)
        shares = summing_to_one([1 - onward, *(onward * each / total for each in own.values())])[1:]
        routes += [
            {"from": source, "class": name, "to": to, "probability": share}
            for source in own
            for to, share in zip(own, shares, strict=True)
            if share
        ]
        if name in closed:
            queues[max(own, key=own.__getitem__)].setdefault("start", {})[name] = (
                varied.population(name) or closed[name]
            )
        else:
            rate = number(classes[name].get("rate"), f"class {name!r}")
            speed = varied.speed("arrival", "", name, 1 / rate) if rate else None
            entering = {to: rate * each / max(total, 1) for to, each in own.items()}
            arrivals += [
                {"class": name, "rate": speed.times(r) if speed else r, "to": to}
                for to, r in entering.items()
            ]
        unit = own.get(references.get(name, ""), 1) if name in closed else 1
        indices.completions[name] = {Stop(queue, name): unit / total for queue in own}
    wanted = [(index, queue, name) for index in _INDICES for queue in queues for name in visitors[queue]]
    wanted += [
        (index, "", name) for index in ("System Throughput", "System Response Time") for name in classes
    ]
    return {
        "classes": list(classes),
        "queues": queues,
        "arrivals": arrivals,
        "routes": routes,
        "measures": {
            "_".join(filter(None, (*where, index))): indices.measure(index, *where)
            for index, *where in wanted
        },
        **varied.sections(),
        "notes": notes,
    }


def _queue(
    name: str, station: Element, visits: dict[str, dict[str, float]], varied: what_if.WhatIf
) -> dict[str, Any]:
    rates, counts, place = dict[str, Any](), _cells(station, "visits"), repr(name)
    for own, text in _cells(station, "servicetimes").items():
        times, count = (
            [number(each, place) for each in text.strip("; \n").split(";")],
            number(counts.get(own, "1"), place),
        )
        if min(*times, count) < 0 or (any(times) and not all(times)):
            raise ModelError(
                f"{place}: a time or a number of visits is negative, or one time of several is 0. Correct it."
            )
        if own in visits and count and times[0]:
            visits[own][name], speed = count, varied.speed("service", name, own, times[0] * count)
            table = by_count(trees.name(name), [(n, trees.tree(1 / time)) for n, time in enumerate(times, 1)])
            rate = table if len(set(times)) > 1 else 1 / times[0]
            rates[own] = speed.times(rate) if speed else rate
    if station.tag == "delaystation":
        return {"servers": "inf", "rate": rates or 0}
    servers = 1 if station.tag == "ldstation" else whole(station.get("servers", "1"), place)
    return {"servers": servers, "discipline": "ps", "rate": rates or 0}
