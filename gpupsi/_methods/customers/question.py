"""The measures that follow a customer at one place, and what their answer holds."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpupsi._analysis.facts import Facts, facts_of
from gpupsi._events.report import reference_nodes
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import COMPARISONS, Code, Op
from gpupsi._model.derived import SOJOURN, WAIT, AnyMeasure, Personal, places, wholes
from gpupsi._model.network import Network, Tagging
from gpupsi._model.personal import with_tagging
from gpupsi._results.confidence import Estimate
from gpupsi._results.distribution import Distribution
from gpupsi._types import Array

_KINKED = (*COMPARISONS.values(), Op.MIN, Op.MAX, Op.ABS)


class Answer(NamedTuple):
    estimates: dict[str, Estimate]
    distributions: dict[str, Distribution]


class Question:
    def __init__(self, network: Network, measures: Mapping[str, Personal]) -> None:
        self.network, self.measures, first = network, dict(measures), next(iter(measures.values()))
        self.queue, self.kind = first.queue, first.kind
        names = {place: name for name, place in places(network).items()}
        self.place = (
            wholes(network)[0 if self.kind is None else self.kind + 1]
            if self.queue is None
            else names[self.queue, self.kind]
        )
        used = set().union(*(algebra.components_in(each.code) for each in measures.values()))
        self.times = {
            f"{word}({self.place})": algebra.count(k)
            for k, word in ((WAIT, "wait"), (SOJOURN, "sojourn"))
            if k in used
        }

    @cached_property
    def facts(self) -> Facts:
        """Of the network in which the customer is followed."""
        turns = reference_nodes(facts_of(self.network).conserved) if self.queue is None else []
        tagging = Tagging(
            self.queue, self.kind, tuple(node for node in turns if self.kind in (None, node[1]))
        )
        return facts_of(with_tagging(self.network, tagging, f"measures.{next(iter(self.measures))}"))


def questions(network: Network, measures: Mapping[str, AnyMeasure]) -> list[Question]:
    by_place: dict[tuple[int | None, int | None], dict[str, Personal]] = {}
    for name, each in measures.items():
        if isinstance(each, Personal):
            by_place.setdefault((each.queue, each.kind), {})[name] = each
    return [Question(network, own) for own in by_place.values()]


def at_times(code: Code, times: Array, is_served: float) -> Array:
    """Of an expression that names one of the two times."""
    return intervals.values(code, np.array([times, times, np.full(len(times), is_served)]))


def kinks(code: Code, longest: float) -> list[float]:
    """The times at which it may jump or bend, up to the longest."""
    found, grid, stack = set[float](), np.append(0, np.geomspace(1e-12, 1, 2000)) * longest, list[Code]()
    for instruction in code:
        parts = [stack.pop() for _ in range(instruction.op.operands)][::-1]
        stack.append((*(each for part in parts for each in part), instruction))
        for is_served in (0, 1) if instruction.op in _KINKED else ():
            gap = algebra.apply(Op.SUB, *parts) if len(parts) > 1 else parts[0]
            signs = np.sign(at_times(gap, grid, is_served))
            changes = np.flatnonzero(
                (signs[1:] != signs[:-1]) & (signs[:-1] != 0) & ~np.isnan(signs[1:] + signs[:-1])
            )
            low, high = grid[changes], grid[changes + 1]
            for _ in range(50 if len(changes) else 0):
                is_before = np.sign(at_times(gap, middle := (low + high) / 2, is_served)) == signs[changes]
                low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
            found.update(high.tolist())
    return sorted(found)


def extent_of(code: Code) -> tuple[float, float]:
    least, most = map(float, intervals.bounds(code, np.zeros(3), np.array([1e50, 1e50, 1])))
    return (least if least > -1e30 else -math.inf), (most if most < 1e30 else math.inf)
