"""A small chain on the components that matter most to a target. The others keep their typical values."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpupsi._analysis import structure
from gpupsi._events.invariants import Invariant
from gpupsi._events.relevance import distances
from gpupsi._events.system import Event, System
from gpupsi._events.transition import firing, following
from gpupsi._expressions import intervals
from gpupsi._expressions.algebra import apply, chain, components_in, number, total
from gpupsi._expressions.code import Code, Op
from gpupsi._methods.rare.start import reach_of
from gpupsi._types import Array

_MOST_STATES = 2**13  # a factorisation of a fraction of a second, in any number of dimensions
_MOST_OWN_STATES = 2**16  # where the target's own components need more
_MOST_BACKGROUNDS = 24  # typical values of the other components, for one event
_POOL = -1  # that feature
_MODE = 4  # values; a neighbour with fewer is a switch or a phase, and comes before the queues
_MOST_MOVES = 2**23


class Moves(NamedTuple):
    event: Array
    source: Array
    target: Array
    chance: Array  # at one step of the system


class Coarse:
    """`sums` and `populations` are laws. One member of each follows from the others, and is no feature."""

    def __init__(
        self, system: System, sums: list[Invariant], populations: list[Invariant], typical: Array
    ) -> None:
        self.system, self.sums, self.populations, self.typical = system, sums, populations, typical
        self.sizes: dict[int, int] = {}  # of the features
        self.pool: list[int] = []  # queues upstream, of which only the sum is a feature

    def _parts(self, component: int) -> list[int]:
        law = next((law for law in self.sums if law.weights[0][0] == component), None)
        return [component] if law is None else [part for c, _ in law.weights[1:] for part in self._parts(c)]

    def choose(self, target: Code, ranges: tuple[int, ...]) -> bool:
        """The nearest components first, while they fit. False if the target's own do not."""
        system, seen = self.system, self.typical.max(axis=1)
        own = sorted({part for component in components_in(target) for part in self._parts(component)})
        goal = min(reach_of(target), 2**20)
        tops = [*ranges, *system.tops[len(ranges) :].tolist()]
        near, queues = distances(system, [*own, *components_in(target)]), range(len(system.network.queues))
        order = sorted(
            (c for c in near if self._parts(c) == [c]), key=lambda c: (c not in own, near[c], tops[c], c)
        )
        lawful = {member for law in self.populations for member in self._members(law)}
        fed = {
            c if c in queues else (c - len(queues)) // len(system.network.classes)
            for c in components_in(target)
        }
        upstream = [c for c in order if c in structure.upstream(system.network, fed) - lawful - {*own}]
        if len(upstream) > 1:
            self.pool, order = upstream, [*(c for c in order if c not in upstream), _POOL]
            order.insert(
                len(own) + sum(tops[c] < _MODE and near[c] < 2 for c in order[len(own) : -1]), order.pop()
            )
        for c in order:
            top, most = (
                (tops[c], seen[c])
                if c != _POOL
                else (sum(tops[q] for q in self.pool), self.typical[self.pool].sum(axis=0).max())
            )
            laws = [members for law in self.populations if c in (members := self._members(law))]
            if any(members.keys() - {c} <= self.sizes.keys() for members in laws):
                continue
            wide, narrow = (min(top, int(most) + 4 + extra) + 1 for extra in (goal, 0))
            room = _MOST_STATES * (1 + (c == _POOL)) // self.size
            if c in own or room >= narrow:
                self.sizes[c] = wide if c in own else min(wide, room)
            if self.size > _MOST_OWN_STATES:
                return False
        if _POOL not in self.sizes:
            self.pool = []
        return bool(self.sizes)

    def _counted(self, feature: int) -> list[int]:
        return self.pool if feature == _POOL else [feature]

    def _members(self, law: Invariant) -> dict[int, int]:
        return {part: weight for component, weight in law.weights for part in self._parts(component)}

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def index_code(self) -> Code:
        """A state's number in the chain."""
        terms, stride = [], 1
        for component, size in reversed(self.sizes.items()):
            term, tops = total(self._counted(component)), self.system.extent.tops
            if not 0 <= component < len(tops) or tops[component] >= size:
                term = apply(Op.MIN, term, number(size - 1))
            terms.append(term if stride == 1 else apply(Op.MUL, term, number(stride)))
            stride *= size
        return chain(Op.ADD, terms)

    def index(self, states: Array) -> Any:
        values = tuple(states[self._counted(feature)].sum(axis=0) for feature in self.sizes)
        return np.ravel_multi_index(values, tuple(self.sizes.values()), mode="clip")

    @cached_property
    def _urns(self) -> Array:
        """Ways to share each sum among the pool, as an array [way, queue, sum]. Pólya's urn gives the law
        that like queues have."""
        random, means = np.random.default_rng(0), self.typical[self.pool].mean(axis=1) + 1e-3
        urns = np.zeros((_MOST_BACKGROUNDS, len(self.pool), self.sizes[_POOL]), np.int64)
        for size in range(1, urns.shape[2]):
            urns[:, :, size] = counts = urns[:, :, size - 1]
            ends = np.cumsum(
                (counts + 1) * means / (1 + means) * (counts < self.system.tops[self.pool]) + 1e-12, axis=1
            )
            evenly = (random.permutation(len(urns))[:, None] + 0.5) / len(urns)
            urns[np.arange(len(urns)), (ends < evenly * ends[:, -1:]).sum(axis=1), size] += 1
        return urns

    def states(self, background: Array, way: int = 0) -> tuple[Array, Array]:
        """A whole state for each of the chain's, and which of them can occur."""
        states, is_lawful = np.repeat(background[:, None], self.size, axis=1), np.ones(self.size, bool)
        for feature, values in zip(self.sizes, np.indices(tuple(self.sizes.values())), strict=True):
            states[self._counted(feature)] = (
                self._urns[way][:, values.ravel()] if feature == _POOL else values.ravel()
            )
        for law in self.populations:
            members = self._members(law)
            left = law.total - sum(weight * states[c] for c, weight in members.items() if c in self.sizes)
            # What the features leave goes to the others. The fullest takes up the difference.
            others = sorted(members.keys() - self.sizes.keys(), key=lambda c: (self.typical[c].mean(), c))
            for c in others:
                states[c] = np.clip(
                    left // members[c], 0, self.system.tops[c] if c == others[-1] else background[c]
                )
                left = left - members[c] * states[c]
            is_lawful &= left == 0
        for whole in (law.weights[0][0] for law in self.sums):
            states[whole] = states[self._parts(whole)].sum(axis=0)
            is_lawful &= states[whole] <= self.system.tops[whole]
        return np.minimum(states, self.system.tops[:, None]), is_lawful

    def _backgrounds(self, event: Event) -> tuple[Array, Array]:
        """Typical states that differ in what else the event reads, and their shares."""
        others = sorted({part for c in event.reads() for part in self._parts(c)} - self.sizes.keys())
        order = np.lexsort(self.typical[others]) if others else np.arange(self.typical.shape[1])
        firsts = np.flatnonzero(np.append(True, np.diff(self.typical[others][:, order]).any(axis=0)))
        if len(firsts) > _MOST_BACKGROUNDS or {*others} & {*self.pool}:
            middles = (np.arange(_MOST_BACKGROUNDS) + 0.5) * len(order) / _MOST_BACKGROUNDS
            return self.typical[:, order[middles.astype(int)]], np.full(
                _MOST_BACKGROUNDS, 1 / _MOST_BACKGROUNDS
            )
        return self.typical[:, order[firsts]], np.diff([*firsts, len(order)]) / len(order)

    def moves(self) -> Moves | None:
        system, found, work = self.system, list[tuple[Array, ...]](), 0
        for number_, event in enumerate(system.events):
            touched = {part for update in event.updates for part in self._parts(update.component)}
            if not event.rate or not (touched & {*self.sizes, *self.pool} or system.reactions):
                continue
            backgrounds, shares = self._backgrounds(event)
            if (work := work + len(shares) * self.size) > _MOST_MOVES:
                return None
            for way, (background, share) in enumerate(zip(backgrounds.T, shares, strict=True)):
                states, is_lawful = self.states(background, way)
                target, chance = (
                    self.index(following(system, number_, states)),
                    firing(event, states) * is_lawful,
                )
                (source,) = np.nonzero((target != np.arange(self.size)) & (chance > 0))
                found.append(
                    (
                        np.full(len(source), number_),
                        source,
                        target[source],
                        chance[source] * share * event.rate / system.total_rate,
                    )
                )
        return Moves(*map(np.concatenate, zip(*found, strict=True))) if found else None

    def rewards(self, target: Code) -> Array:
        states, is_lawful = self.states(self.typical[:, 0])
        return np.asarray(np.abs(np.nan_to_num(intervals.values(target, states))) * is_lawful)
