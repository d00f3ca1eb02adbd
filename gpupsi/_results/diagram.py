"""A drawing of a network, as it was understood: its queues, routes, classes and loads."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from gpupsi._analysis import traffic
from gpupsi._expressions import algebra
from gpupsi._model.network import UNLIMITED, Delivery, Law, Network, PhaseType, Queue
from gpupsi._model.service import mean_time
from gpupsi._results import plots

_MOST_QUEUES = 40  # more would be too small to read
_MOST_COLUMNS = 7
_MOST_LINES = 4  # of classes, in a box or on an arrow
_COLOURS = (plots.BLUE, plots.ORANGE, "#2e8b57", "#8e44ad", "#b03a48", "#8b6d1f")
_OUT = -1  # the sink. Sources count down from the next number.


class _Arrow(NamedTuple):
    source: int
    target: int
    text: str
    kind: int | None = None
    style: str = "-"


def _short(text: str, most: int = 30) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."


def law_text(network: Network, law: Law) -> str:
    if isinstance(law, PhaseType):
        return f"{len(law.reachable())} phases, mean {mean_time(law):.4g}"
    return (
        f"rate {_short(algebra.spelt(law, network.names))}" if isinstance(law, tuple) else f"rate {law:.4g}"
    )


def _some(lines: list[str]) -> list[str]:
    return (
        lines
        if len(lines) <= _MOST_LINES
        else [*lines[: _MOST_LINES - 1], f"{len(lines) - _MOST_LINES + 1} more"]
    )


def _caption(network: Network, index: int, queue: Queue, load: float | None) -> str:
    servers = {0: "buffer", 1: "1 server", UNLIMITED: "delay"}.get(
        queue.servers, f"{queue.servers:,} servers"
    )
    if queue.discipline in ("fork", "gate"):
        return f"{_short(queue.name)}\n{'fork' if queue.discipline == 'fork' else 'outside a region'}"
    if any(fork.join == index for fork in network.forks):
        return f"{_short(queue.name)}\njoin"
    lines = [_short(queue.name), servers if queue.discipline == "fcfs" else f"{servers}, {queue.discipline}"]
    if queue.servers and network.counted_classes:
        lines += _some(
            [f"{_short(network.classes[k], 14)}: {law_text(network, law)}" for k, law in queue.laws]
        )
    elif queue.servers:
        lines.append(law_text(network, queue.law(0)))
    facts = [f"room {queue.capacity:,}"] if queue.capacity < UNLIMITED else []
    if queue.start:
        facts.append(f"start {queue.start:,}")
    if facts:
        lines.append(", ".join(facts))
    if queue.abandon:
        lines.append(f"abandon {queue.abandon:.4g}")
    lines += [
        f"region {k}: room {r.capacity:,}" for k, r in enumerate(network.regions, 1) if index in r.queues
    ]
    return "\n".join(lines + ([] if load is None else [f"offered load {load:.3g}"]))


def _delivered(source: int, delivery: Delivery, words: list[str], kind: int | None) -> Iterator[_Arrow]:
    words = list(words)
    if len(delivery.to) > 1:
        words.append(delivery.choose)
    if delivery.batch > 1:
        words.append(f"batch {delivery.batch}")
    if delivery.block:
        words.append("hold" if delivery.hold else "block")
    if delivery.negative:
        words.append("negative")
    return (_Arrow(source, target, ", ".join(words), kind) for target in delivery.to or [_OUT])


def _arrows(network: Network) -> Iterator[_Arrow]:
    for number, arrival in enumerate(network.arrivals):
        yield from _delivered(_OUT - 1 - number, arrival.delivery, [], arrival.delivery.kind)
    for route in (route for route in network.routes if route.probability):
        words = [f"{route.probability:.3g}"] if route.probability < 1 else []
        if route.delivery.kind != route.kind:
            words.append(f"to {_short(network.classes[route.delivery.kind], 14)}")
        source = next((fork.join for fork in network.forks if fork.queue == route.source), route.source)
        yield from _delivered(source, route.delivery, words, route.kind)
    for fork, delivery in network.fork_deliveries():
        yield from _delivered(fork.queue, replace(delivery, block=False), [], delivery.kind)
    for join in network.joins:
        for source in join.sources:
            yield from (
                each._replace(style="--") for each in _delivered(source, join.delivery, ["join"], None)
            )
    for event in network.events:
        takes = [queue for queue, step in event.add if isinstance(step, int) and step < 0]
        gives = [queue for queue, _ in (*event.add, *event.set) if queue not in takes]
        gives += [each.to[0] for each in event.delivers]
        label = _short(event.name, 14) or event.label.replace("events #", "event ")
        label += "" if event.priority is None else ", at once"
        for target in gives or [_OUT]:
            yield from (_Arrow(source, target, label, style=":") for source in takes or [target])


def _places(nodes: list[int], arrows: list[_Arrow]) -> dict[int, tuple[float, float]]:
    """In columns by the distance from where customers come in. A long line folds into several bands."""
    depth: dict[int, int] = {}
    for root in (node for node in nodes if node != _OUT and node not in depth):
        order = [node for node in nodes if node < _OUT] if root < _OUT else [root]
        depth |= dict.fromkeys(order, 0)
        for node in order:
            new = dict.fromkeys(
                a.target for a in arrows if a.source == node and a.target not in (*depth, _OUT)
            )
            depth |= dict.fromkeys(new, depth[node] + 1)
            order += new
    depth |= {_OUT: max(depth.values()) + 1} if _OUT in nodes else {}
    columns = [[node for node in depth if depth[node] == d] for d in range(max(depth.values()) + 1)]
    places, tallest = dict[int, tuple[float, float]](), max(map(len, columns))
    for number, column in enumerate(columns):
        band, across = divmod(number, _MOST_COLUMNS)
        across = _MOST_COLUMNS - 1 - across if band % 2 else across
        places |= {
            node: (across, (len(column) - 1) / 2 - k - band * tallest) for k, node in enumerate(column)
        }
    return places


def _captions(network: Network) -> dict[int, str]:
    captions, loads = {}, traffic.offered_loads(network)
    for number, arrival in enumerate(network.arrivals):
        name = _short(network.classes[arrival.delivery.kind]) if network.classes else "arrivals"
        lines = [name, law_text(network, arrival.rate)]
        if arrival.process:
            lines.append("not Poisson")
        if len(arrival.when) > 1:
            lines.append(f"when {_short(algebra.spelt(arrival.when, network.names))}")
        if min(arrival.delivery.to) < _MOST_QUEUES:
            captions[_OUT - 1 - number] = "\n".join(lines)
    shown = sorted(enumerate(network.queues[:_MOST_QUEUES]), key=lambda item: not item[1].start)
    return captions | {k: _caption(network, k, queue, loads.get(k)) for k, queue in shown} | {_OUT: "out"}


def draw(network: Network) -> Any:
    captions = _captions(network)
    arrows = [
        each for each in dict.fromkeys(_arrows(network)) if {each.source, each.target} <= captions.keys()
    ]
    if all(each.target != _OUT for each in arrows):
        del captions[_OUT]
    places = _places(list(captions), arrows)
    (left, right), (low, high) = ((min(each), max(each)) for each in zip(*places.values(), strict=True))
    title = (
        f"the first {_MOST_QUEUES} of {len(network.queues):,} queues"
        if len(network.queues) > _MOST_QUEUES
        else ""
    )
    figure, (panel,) = plots.panels(
        [title], size=(max(2.7 * (right - left + 1), 5), 1.5 * (high - low + 2.2))
    )
    panel.set(xlim=(left - 0.5, right + 0.5), ylim=(low - 1.1, high + 1.1))
    panel.set_axis_off()
    boxes = {}
    for node, place in places.items():
        look = {
            "boxstyle": "round,pad=0.5",
            "facecolor": "#eef3f8" if node >= 0 else "white",
            "edgecolor": plots.GREY,
        }
        boxes[node] = panel.text(
            *place, plots.literal(captions[node]), ha="center", va="center", size=8, bbox=look
        )
    for ends in dict.fromkeys(each[:2] for each in arrows):
        is_both_ways = any(each[:2] == ends[::-1] for each in arrows)
        own = [each for each in arrows if each[:2] == ends]
        _connect(
            panel, network, own, [places[end] for end in ends], [boxes[end] for end in ends], is_both_ways
        )
    return figure


def _connect(
    panel: Any, network: Network, arrows: list[_Arrow], ends: list[Any], boxes: list[Any], is_both_ways: bool
) -> None:
    """One arrow for all that go between two boxes. It bends where it would hide another, or cross a box."""
    (x, y), (to_x, to_y) = ends
    kinds = {each.kind for each in arrows}
    kind = kinds.pop() if len(kinds) == 1 and network.counted_classes else None
    colour = "#444444" if kind is None else _COLOURS[kind % len(_COLOURS)]
    lines = [each.text for each in arrows]
    if network.counted_classes and (len(arrows) < len(network.classes) or len(set(lines)) > 1):
        names = (
            "" if each.kind is None or each.source < 0 else network.classes[each.kind] for each in arrows
        )
        lines = [f"{_short(name, 14)} {line}".strip() for name, line in zip(names, lines, strict=True)]
    distance = max(abs(to_x - x), abs(to_y - y))
    bend = 0.0 if distance <= 1 and not is_both_ways else min(0.2, 0.6 / max(distance, 1))
    style = {"arrowstyle": "-|>", "color": colour, "linestyle": arrows[0].style}
    if distance:
        style |= {"patchA": boxes[0].get_bbox_patch(), "patchB": boxes[1].get_bbox_patch()}
        middle = (x + to_x) / 2 + bend * (to_y - y) * 0.28, (y + to_y) / 2 - bend * (to_x - x) * 0.9
    else:
        (x, y), (to_x, to_y), bend, middle = (x + 0.1, y + 0.3), (x - 0.1, y + 0.3), 1.2, (x, y + 0.66)
    panel.annotate(
        "", (to_x, to_y), (x, y), arrowprops=style | {"connectionstyle": f"arc3,rad={bend}"}, zorder=4
    )
    if text := "\n".join(_some([line for line in dict.fromkeys(lines) if line])):
        look = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        panel.text(
            *middle, plots.literal(text), ha="center", va="center", size=7, color=colour, bbox=look, zorder=5
        )
