"""Customers in order. Each is a *token*, a number from 1; where all have the same one, a count is enough."""

from collections.abc import Mapping, Sequence

from gpupsi._events.builder import Changes, SystemBuilder
from gpupsi._events.system import Case, Edit
from gpupsi._expressions.algebra import apply, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.conditions import FALSE, Condition, all_of, negate

_PADDING = 5  # cells beyond the longest line, as kernels move four at a time and read one ahead

Reaction = tuple[str, Changes, tuple[Edit, ...]]


class Line:
    """Events leave word in scratch components, and one reaction edits the line, however many events there
    are."""

    def __init__(
        self,
        builder: SystemBuilder,
        tokens: Sequence[int],
        top: int,
        owner: int | None,
        batch: int = 1,
        is_stack: bool = False,
        twins: Mapping[int, int] | None = None,
    ) -> None:
        """Customers join a stack at its head. `twins` has the token that a tagged customer has in place of
        each."""
        self.builder, self.tokens, self.owner = builder, tokens, owner
        self.is_stack, self.twins = is_stack, twins or {}
        self.length, self.customers = builder.component(top, owner), list[int]()
        self.is_ordered, self.cells, self._is_left = len(tokens) > 1, range(0), False
        if self.is_ordered:
            self.incoming, self.leaving = builder.component(max(tokens)), builder.component(top, owner)
            # Those still to join, after the next.
            self.pending = builder.component(batch) if batch > 1 else None
            self.mark = (
                builder.component(batch) if batch > 1 and twins else None
            )  # counts down to the tagged one
            builder.ordered.update([] if owner is None else [owner])

    def lay_out(self) -> None:
        """Adds the cells. They come after every other component, as only their number depends on the
        counters."""
        builder = self.builder
        builder.initial[self.length] = len(self.customers)
        if self.is_ordered:
            size = (
                builder.tops[self.length]
                if self.owner is None
                else min(builder.tops[self.length], builder.ceiling(self.owner))
            )
            starts = [*self.customers, *[0] * (size + _PADDING - len(self.customers))]
            cells = [builder.component(max(self.tokens), start=start) for start in starts]
            self.cells = range(cells[0], cells[-1] + 1)

    def has(self, token: int, place: int = 1) -> Condition:
        """The customer at this place, from 1, is there and has the token."""
        if not self.is_ordered:
            return self.builder.at_least(self.length, place)
        return self.builder.equals(self.cells[place - 1], token) if place <= len(self.cells) else FALSE

    def head(self) -> int | Code:
        return count(self.cells.start) if self.is_ordered else self.tokens[0]

    def joined(self, condition: Condition, token: int, batch: int = 1, mark: int = 0) -> Changes:
        """With `mark`, the one at that place in the batch is tagged."""
        if not self.is_ordered:
            return {self.length: [Case(condition, batch)]}
        more = {self.pending: [Case(condition, batch - 1)]} if self.pending is not None else {}
        if mark > 1 and self.mark is not None:
            more[self.mark] = [Case(condition, mark - 1)]
        return {self.incoming: [Case(condition, self.twins[token] if mark == 1 else token)], **more}

    def left(self, condition: Condition, place: int) -> Changes:
        if not self.is_ordered:
            return {self.length: [Case(condition, -1)]}
        self._is_left = True
        return {self.leaving: [Case(condition, place)]}

    def head_taken(self, condition: Condition) -> tuple[Changes, tuple[Edit, ...]]:
        """For a reaction, which may edit the line itself."""
        edits = (Edit(condition, self.cells.start, self.length, None),) if self.is_ordered else ()
        return {self.length: [Case(condition, -1)]}, edits

    def reactions(self, again: int) -> list[Reaction]:
        if not self.is_ordered:
            return []
        builder, first = self.builder, self.cells.start
        goes, comes = builder.at_least(self.leaving), builder.at_least(self.incoming)
        more = FALSE if self.pending is None else builder.at_least(self.pending)
        take = {self.length: [Case(goes, -1)], self.leaving: [Case(goes, 0, True)]}
        put = {self.length: [Case(comes, 1)], self.incoming: [Case(all_of(comes, negate(more)), 0, True)]}
        if self.pending is not None:
            put |= {self.pending: [Case(more, -1)], again: [Case(more, 1, True)]}
        if self.mark is not None:
            put[self.mark] = [Case(more, -1)]
            for token, twin in self.twins.items():
                is_next = all_of(more, builder.equals(self.incoming, token), builder.equals(self.mark, 1))
                was = all_of(more, builder.equals(self.incoming, twin))
                put[self.incoming] += [Case(is_next, twin - token), Case(was, token - twin)]
        edits: tuple[Edit, ...] = (Edit(comes, first, self.length, self.incoming, True),)
        if self.is_stack:
            befores, edits = zip(self.cells[:-_PADDING], (self.incoming, *self.cells), strict=False), ()
            put |= {cell: [Case(comes, count(before), True)] for cell, before in befores}
        taking = (
            [("leaving a line", take, (Edit(goes, first, self.length, self.leaving),))]
            if self._is_left
            else []
        )
        return [*taking, ("joining a line", put, edits)]


class MarkedLine(Line):
    """All alike but for the tagged customer, whose place is then all that there is to know."""

    def __init__(
        self, builder: SystemBuilder, tokens: Sequence[int], top: int, owner: int, is_stack: bool
    ) -> None:
        super().__init__(builder, tokens[:1], top, owner, is_stack=is_stack)
        self.tokens, self.place = tokens, builder.component(top, owner)

    def has(self, token: int, place: int = 1) -> Condition:
        is_marked = self.builder.equals(self.place, place)
        return (
            is_marked
            if token == self.tokens[1]
            else all_of(self.builder.at_least(self.length, place), negate(is_marked))
        )

    def head(self) -> Code:
        return apply(Op.IF, apply(Op.EQ, count(self.place), number(1)), *map(number, self.tokens[::-1]))

    def joined(self, condition: Condition, token: int, batch: int = 1, mark: int = 0) -> Changes:
        """As in any line, one who comes with the tagged token needs no mark."""
        changes, mark = super().joined(condition, token, batch), mark or int(token == self.tokens[1])
        if mark:
            place = mark if self.is_stack else apply(Op.ADD, count(self.length), number(mark))
            changes[self.place] = [Case(condition, place, True)]
        elif self.is_stack:
            changes[self.place] = [Case(all_of(condition, self.builder.at_least(self.place)), batch)]
        return changes

    def left(self, condition: Condition, place: int) -> Changes:
        """From the head."""
        return {self.length: [Case(condition, -1)], self.place: [Case(condition, -1)]}

    def head_taken(self, condition: Condition) -> tuple[Changes, tuple[Edit, ...]]:
        return self.left(condition, 1), ()
