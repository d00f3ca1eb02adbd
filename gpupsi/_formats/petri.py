"""A Petri net's transition as an event."""

from collections.abc import Mapping
from typing import Any

from gpupsi._expressions import trees
from gpupsi._expressions.code import Op
from gpupsi._expressions.trees import Tree


def arcs(
    inputs: Mapping[str, int], inhibitors: Mapping[str, int], outputs: Mapping[str, int]
) -> dict[str, Any]:
    """The keys `when` and `add`. A token that is taken and put back must be there all the same."""
    tests = [trees.call(Op.GE, trees.name(place), inputs[place]) for place in inputs if place in outputs]
    tests += [trees.call(Op.LT, trees.name(place), limit) for place, limit in inhibitors.items()]
    steps = {place: outputs.get(place, 0) - inputs.get(place, 0) for place in (*inputs, *outputs)}
    return ({"when": trees.joined(Op.AND, tests)} if tests else {}) | {"add": steps}


def enabled_servers(inputs: Mapping[str, int], servers: int | None) -> Tree | int:
    """Where it is enabled. None is for no limit."""
    if servers == 1 or not inputs:
        return servers or 1
    degrees = [
        trees.name(place) if count == 1 else trees.call(Op.FLOORDIV, trees.name(place), count)
        for place, count in inputs.items()
    ]
    return trees.joined(Op.MIN, [*degrees, *([trees.tree(servers)] if servers else [])])
