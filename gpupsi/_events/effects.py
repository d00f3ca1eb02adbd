"""What transfers and users' events do to the counts, before any phase is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gpupsi._events.system import Case, Flow
from gpupsi._model.conditions import (
    FALSE,
    TRUE,
    Condition,
    Lowest,
    Rank,
    all_of,
    any_of,
    at_least,
    between,
    negate,
)
from gpupsi._model.network import Delivery, UserEvent


@dataclass
class Effect:
    cases: dict[int, list[Case]] = field(default_factory=dict)
    starts: dict[int, Condition] = field(default_factory=dict)  # where a customer finds the queue empty
    sources: Sequence[int] = ()
    exclusive: bool = False  # at most one queue receives, so one random draw can serve them all
    flows: list[Flow] = field(default_factory=list)  # each at rate 1


def transfer(guard: Condition, sources: Sequence[int], delivery: Delivery, tops: Sequence[int]) -> Effect:
    """Take one customer from each source, none being empty, then deliver. The guard says when."""
    left = {queue: int(queue in sources) for queue in delivery.to}
    need = 1 if delivery.partial else delivery.batch
    full = {queue: tops[queue] + left[queue] - need + 1 for queue in delivery.to}
    if delivery.negative:
        room = [at_least(queue, 1 + left[queue], tops[queue]) for queue in delivery.to]
    else:
        room = [negate(at_least(queue, full[queue], tops[queue])) for queue in delivery.to]
    together = delivery.choose == "all" and not delivery.partial and not delivery.negative
    accepted = all_of(*room) if together else any_of(*room)

    if delivery.choose == "all":
        chosen = [accepted] * len(room) if together else room
    elif delivery.choose == "first" or len(room) == 1:
        chosen = [all_of(*map(negate, room[:k]), room[k]) for k in range(len(room))]
    else:
        tables = _rank_tables(delivery, left)
        ranks = tuple(Rank(q, left[q], max(full[q], 0), t) for q, t in zip(delivery.to, tables, strict=True))
        chosen = [FALSE if room[k] == FALSE else Lowest(ranks, k) for k in range(len(room))]

    leaves = all_of(guard, accepted) if delivery.block else guard
    effect = Effect({queue: [Case(leaves, -1)] for queue in sources}, sources=sources)
    effect.exclusive = delivery.choose != "all"
    change = -delivery.batch if delivery.negative else delivery.batch
    for queue, choice in zip(delivery.to, chosen, strict=True):
        receives = all_of(guard, choice)
        effect.cases[queue] = [Case(receives, change - left[queue])]
        if left[queue]:
            effect.cases[queue].append(Case(all_of(leaves, negate(choice)), -1))
        if delivery.negative:
            continue
        effect.starts[queue] = all_of(receives, negate(at_least(queue, 1 + left[queue], tops[queue])))
        effect.flows.append(Flow(queue, 1, receives, delivery.batch, tops[queue] + left[queue]))
        if delivery.choose == "all":
            effect.flows.append(Flow(queue, 1, all_of(leaves, negate(choice)), delivery.batch, 0))
    if delivery.to and effect.exclusive and not delivery.negative and not delivery.block:
        effect.flows.append(Flow(delivery.to[-1], 1, all_of(guard, negate(accepted)), delivery.batch, 0))
    return effect


def _rank_tables(delivery: Delivery, left: dict[int, int]) -> list[tuple[int, ...] | None]:
    """The user's indices as small whole numbers in the same order, for each count before the event."""
    if not delivery.index:
        return [None] * len(delivery.to)
    rank = {value: place for place, value in enumerate(sorted(set().union(*delivery.index)))}
    tables: list[tuple[int, ...] | None] = []
    for queue, values in zip(delivery.to, delivery.index, strict=True):
        ranks = [rank[value] for value in values] or [0]
        tables.append(tuple([ranks[0], *ranks] if left[queue] else [*ranks, ranks[-1]]))
    return tables


def user_event(event: UserEvent, tops: Sequence[int]) -> Effect:
    fits = [between(queue, -change, tops[queue] - change, tops[queue]) for queue, change in event.add]
    guard = all_of(event.when, *fits)
    effect = Effect()
    for assigns, changes in ((False, event.add), (True, event.set)):
        for queue, value in changes:
            effect.cases[queue] = [Case(guard, value, assigns)]
            if value > 0:
                effect.starts[queue] = all_of(guard, negate(at_least(queue, 1, tops[queue])))
                effect.flows.append(Flow(queue, 1, guard, value, value if assigns else tops[queue], False))
    return effect


def emptying(queue: int, cases: Sequence[Case], top: int) -> Condition:
    """Where the cases leave the queue empty."""
    ways = []
    for condition, value, assigns in cases:
        if assigns:
            ways.append(all_of(condition, TRUE if value == 0 else FALSE))
        elif value < 0:
            ways.append(all_of(condition, negate(at_least(queue, 1 - value, top))))
    return any_of(*ways)
