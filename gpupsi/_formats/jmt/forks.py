"""A JSIM fork, with its join."""

from typing import Any

from gpupsi._formats.jmt.document import kind, number, parts, values, whole
from gpupsi._formats.jmt.nodes import Node
from gpupsi._formats.jmt.routing import Routing, Stop
from gpupsi._formats.refusals import Unsupported


def _tasks(node: Node, name: str) -> dict[str, int]:
    """On each link."""
    place, strategy = repr(node.name), node.of_class("ForkStrategy", name)
    if values(node.parameters.get("isSimplifiedFork")) != ["false"] or strategy is None:
        return dict.fromkeys(
            node.outputs, whole("".join(values(node.parameters.get("jobsPerLink"))) or "1", place)
        )
    if kind(strategy) != "ProbabilitiesFork":
        raise Unsupported(f"the fork strategy {kind(strategy)}")
    found = {}
    for to, chance, *rest in (values(path) for listed in parts(strategy) for path in parts(listed)):
        sizes = {
            whole(size, place) for size, p in zip(rest[::2], rest[1::2], strict=False) if number(p, place)
        }
        if number(chance, place) not in (0, 1) or (number(chance, place) and len(sizes) != 1):
            raise Unsupported("a fork whose branches, or whose numbers of tasks, are random")
        if number(chance, place) and (size := sizes.pop()):
            found[to] = size
    return found


def join_of(node: Node, nodes: dict[str, Node]) -> Node:
    """The first at the same depth of nesting."""
    todo = [(name, 0) for name in node.outputs]
    for name, depth in todo:
        if "Join" in nodes[name].sections and not depth:
            return nodes[name]
        depth += ("Fork" in nodes[name].sections) - ("Join" in nodes[name].sections)
        todo += [(to, depth) for to in nodes[name].outputs if (to, depth) not in todo and depth <= len(nodes)]
    raise Unsupported("a fork with no join")


def read_fork(node: Node, name: str, routing: Routing) -> tuple[dict[str, Any], list[Stop]]:
    """Its keys for one class, and where that class's tasks and its jobs go on from."""
    if node.limit("block") is not None or node.limit("size") is not None:
        raise Unsupported("a fork with a limit on its jobs")
    join, tasks = join_of(node, routing.nodes), dict[Stop, int]()
    for to, count in _tasks(node, name).items():
        end, *others = routing.journey({Stop(to, name): 1.0}).ends or [Stop(to, name)]
        if others or end.choose or end.kind != name or routing.is_sink(end.node):
            raise Unsupported("a branch that begins with a choice, a switch of class or a sink")
        tasks[end] = tasks.get(end, 0) + count
    keys: dict[str, Any] = {
        "to": [end.node for end in tasks],
        "join": join.name,
        "tasks": list(tasks.values()),
    }
    if (rule := join.of_class("JoinStrategy", name)) is not None and kind(rule) != "NormalJoin":
        if kind(rule) != "PartialJoin":
            raise Unsupported(f"the join strategy {kind(rule)}")
        if 0 < (quorum := whole("".join(values(rule)), repr(join.name))) < sum(tasks.values()):
            keys["quorum"] = quorum
    return keys, [*tasks, Stop(join.name, name)]
