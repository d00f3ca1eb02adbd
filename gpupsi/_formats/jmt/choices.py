"""The chances with which a customer joins a station, as formulas of the counts."""

import math
from collections.abc import Sequence

from gpupsi._expressions import trees
from gpupsi._expressions.code import Op
from gpupsi._expressions.trees import Tree
from gpupsi._formats.jmt.document import kind, number, parts, values, whole
from gpupsi._formats.jmt.laws import by_count
from gpupsi._formats.jmt.nodes import Node
from gpupsi._formats.refusals import Unsupported


def is_shortest(name: str, names: Sequence[str], sampled: int) -> Tree:
    """Of so many that are drawn from them all, with ties broken at random."""
    at_least, longer = (
        trees.total(trees.call(op, trees.name(each), trees.name(name)) for each in names)
        for op in (Op.GE, Op.GT)
    )
    draws = [
        trees.joined(Op.MUL, [trees.call(Op.MAX, own - k, 0) for k in range(sampled)])
        for own in (at_least, longer)
    ]
    return (draws[0] - draws[1]) / trees.call(Op.MAX, at_least - longer, 1) / math.perm(len(names), sampled)


def balking(node: Node, name: str) -> Tree | None:
    """The chance that this class turns away. It goes by those who wait, and is zero if no one does."""
    if (rule := node.of_class("impatience", name)) is None or kind(rule) != "Balking" or not parts(rule):
        return None
    place, chances = repr(node.name), {0: 0.0}
    if "true" in values(parts(rule)[-1])[-1:] and len(node.classes) > 1:
        raise Unsupported("balking that counts only the classes of higher priority")
    for step in (each for listed in parts(parts(rule)[0]) for each in parts(listed) if values(each)):
        first, chance = whole(values(step)[0], place), number(values(step)[-1], place)
        chances[max(first, 1)] = min(max(chance, 0.0), 1.0)
    if "Delay" in node.sections or "PSServer" in node.sections or not (servers := node.limit("maxJobs")):
        return None  # no one waits
    steps = [(first and first + servers, trees.tree(chances[first])) for first in sorted(chances)]
    return by_count(trees.name(node.name), steps)
