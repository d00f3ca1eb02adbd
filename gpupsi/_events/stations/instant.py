"""Stations at which customers wait for something other than a server: a region's gate, and forks."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

from gpupsi._events.builder import Changes, SystemBuilder
from gpupsi._events.formulas import chance
from gpupsi._events.lines import Reaction
from gpupsi._events.stations.base import Abandonment, Position, Station
from gpupsi._events.system import Case
from gpupsi._events.variants import Variant
from gpupsi._expressions import algebra
from gpupsi._expressions.algebra import apply, chain, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import TRUE, Condition, all_of, negate
from gpupsi._model.network import Colour, Fork


class _InstantStation(Station):
    is_instant = True

    def position(self, guard: Condition, ends: Callable[[Condition], Changes]) -> Position:
        return Position(lambda label, rate: self.builder.once(label, rate, guard), lambda *_: {}, ends)

    def abandonments(self, label: str) -> Iterator[Abandonment]:
        return iter(())

    def serving(self, tokens: list[int]) -> Code:
        return number(0)


class Gate(_InstantStation):
    """The first in its line goes on as soon as there is room."""

    def __init__(self, builder: SystemBuilder, index: int) -> None:
        super().__init__(builder, index)
        self.add_lines(self.tokens, builder.tops[index])

    def positions(self, token: int) -> Iterator[Position]:
        yield self.position(self.lines[0].has(token), lambda where: self.lines[0].left(where, 1))


# Where a job can be split, what that changes, and the colour of the tasks on each branch.
Split = tuple[Condition, Callable[[Condition], Changes], list[Colour]]


class ForkStation(_InstantStation):
    """A job is `pending` until its tasks have room, and is released once enough of them have `arrived`."""

    def __init__(self, builder: SystemBuilder, fork: Fork, colours: int, most: int) -> None:
        super().__init__(builder, fork.queue)
        self.fork = fork
        self.pending = {
            token: builder.component(builder.tops[fork.queue], fork.queue) for token in self.tokens
        }
        self.joined = [builder.component(most) for _ in range(colours)]

    def arrived(self, condition: Condition, variant: Variant, batch: int, mark: int) -> Changes:
        return self.counted(condition, variant.kind, batch) | self.counted_in(
            self.pending, condition, variant, batch, mark
        )

    @abstractmethod
    def splits(self, token: int) -> Iterator[Split]: ...

    def counting_tasks(self, total: Code) -> Reaction:
        return "tasks at a join", {self.fork.join: [Case(TRUE, total, True)]}, ()


class OrderedFork(ForkStation):
    """No task overtakes, so jobs are released in order, and the tasks that have arrived are counted by
    branch."""

    def __init__(self, builder: SystemBuilder, fork: Fork) -> None:
        super().__init__(builder, fork, len(fork.branches), builder.tops[fork.join])
        self.add_lines(self.tokens, builder.tops[fork.queue])

    def splits(self, token: int) -> Iterator[Split]:
        colours: list[Colour] = [(self.index, branch) for branch in range(len(self.joined))]
        yield TRUE, lambda where: self.lines[0].joined(where, token), colours

    def positions(self, token: int) -> Iterator[Position]:
        needs = [(own, tasks) for own, (_, tasks) in zip(self.joined, self.fork.branches, strict=True)]
        guard = all_of(self.lines[0].has(token), *(self.builder.at_least(*need) for need in needs))
        yield self.position(
            guard,
            lambda where: self.lines[0].left(where, 1) | {own: [Case(where, -tasks)] for own, tasks in needs},
        )

    def reactions(self, again: int) -> list[Reaction]:
        return [self.counting_tasks(algebra.total(self.joined))]


class MatchingFork(ForkStation):
    """Each job takes the first free slot, which holds its token, and its tasks have that slot's colour. The
    slot is free again once the job is released and all its tasks have arrived."""

    def __init__(self, builder: SystemBuilder, fork: Fork) -> None:
        super().__init__(builder, fork, builder.slots[fork.queue], fork.tasks)
        self.released = len(self.tokens) + 1
        self.jobs = [builder.component(self.released) for _ in self.joined]

    def splits(self, token: int) -> Iterator[Split]:
        for slot, job in enumerate(self.jobs):
            is_first_free = all_of(
                *map(self.builder.at_least, self.jobs[:slot]), negate(self.builder.at_least(job))
            )

            def takes(where: Condition, job: int = job) -> Changes:
                return {job: [Case(where, token)]}

            yield is_first_free, takes, [(self.index, slot)] * len(self.fork.branches)

    def positions(self, token: int) -> Iterator[Position]:
        for job, joined in zip(self.jobs, self.joined, strict=True):

            def ends(where: Condition, job: int = job, joined: int = joined) -> Changes:
                if self.fork.quorum < self.fork.tasks:
                    return {job: [Case(where, self.released - token)]}
                return {job: [Case(where, -token)], joined: [Case(where, -self.fork.tasks)]}

            yield self.position(
                all_of(self.builder.equals(job, token), self.builder.at_least(joined, self.fork.quorum)), ends
            )

    def reactions(self, again: int) -> list[Reaction]:
        if self.fork.quorum == self.fork.tasks:
            return [self.counting_tasks(algebra.total(self.joined))]
        builder, freed, waiting = self.builder, dict[int, list[Case]](), []
        for job, joined in zip(self.jobs, self.joined, strict=True):
            is_over = all_of(builder.at_least(job, self.released), builder.at_least(joined, self.fork.tasks))
            freed |= {own: [Case(is_over, 0, True)] for own in (job, joined)}
            waiting.append(apply(Op.MUL, chance(negate(builder.at_least(job, self.released))), count(joined)))
        return [("the last task of a job", freed, ()), self.counting_tasks(chain(Op.ADD, waiting))]
