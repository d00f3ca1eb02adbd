"""The effect of moving customers on the counts: room, regions, batches and the choice of a queue."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gpupsi._events.builder import Changes, SystemBuilder
from gpupsi._events.formulas import rank_code
from gpupsi._events.invariants import parts_of
from gpupsi._events.system import Case, Flow
from gpupsi._expressions import conditions
from gpupsi._expressions.algebra import apply
from gpupsi._expressions.code import Op
from gpupsi._expressions.conditions import (
    FALSE,
    TRUE,
    Condition,
    Lowest,
    Rank,
    all_of,
    any_of,
    at_least,
    negate,
)
from gpupsi._model.network import UNLIMITED, Delivery

NO_LIMIT = 2 * UNLIMITED  # beyond every top, whatever the batch


@dataclass
class Effect:
    cases: Changes = field(default_factory=dict)
    starts: dict[int, Condition] = field(default_factory=dict)  # where a customer finds the queue empty
    sources: Sequence[int] = ()
    exclusive: bool = False  # at most one queue receives, so one random draw can serve them all
    flows: list[Flow] = field(default_factory=list)  # each at rate 1
    leaves: Condition = FALSE
    receives: dict[int, Condition] = field(default_factory=dict)


def limit_of(builder: SystemBuilder, queue: int, batch: int, places: Sequence[int]) -> int:
    """A capacity that the population cannot exceed is not tested. Envelopes would doubt it for ever."""
    if builder.is_elementary or not builder.conserved.has_room(queue, batch, places):
        return builder.network.capacities[queue]
    return NO_LIMIT


def _region_room(builder: SystemBuilder, queue: int, delivery: Delivery, places: Sequence[int]) -> Condition:
    network, terms = builder.network, []
    for region in network.regions:
        if queue in region.queues and region.kind in (None, delivery.kind):
            counted = network.counted(region)
            entering = delivery.batch * (
                len({*region.queues} & {*delivery.to}) if delivery.choose == "all" else 1
            )
            leaving = len({*places} & {part for each in counted for part in parts_of(network, each)})
            if entering > leaving and builder.conserved.most(counted, places) + entering > region.capacity:
                terms.append(
                    negate(
                        conditions.sum_at_least(
                            counted, region.capacity + leaving - entering + 1, builder.tops
                        )
                    )
                )
    return all_of(*terms)


def transfer(
    builder: SystemBuilder, guard: Condition, sources: Sequence[int], delivery: Delivery, kind: int = 0
) -> Effect:
    """Take one customer of a class from each source, none being empty, then deliver. The guard says when."""
    tops, places = builder.tops, [builder.network.place(queue, kind) for queue in sources]
    left = {queue: int(queue in sources) for queue in delivery.to}
    limits = {queue: limit_of(builder, queue, delivery.batch, places) + left[queue] for queue in delivery.to}
    full = {queue: limits[queue] - (1 if delivery.partial else delivery.batch) + 1 for queue in delivery.to}
    shared = [_region_room(builder, queue, delivery, places) for queue in delivery.to]
    if delivery.negative:
        room = [at_least(queue, 1 + left[queue], tops[queue]) for queue in delivery.to]
    else:
        room = [
            all_of(negate(at_least(q, full[q], tops[q])), each)
            for q, each in zip(delivery.to, shared, strict=True)
        ]
    together = delivery.choose == "all" and not delivery.partial and not delivery.negative
    accepted = all_of(*room) if together else any_of(*room)

    if delivery.choose == "all":
        chosen = [accepted] * len(room) if together else room
    elif delivery.choose == "first" or len(room) == 1:
        chosen = [all_of(*map(negate, room[:k]), room[k]) for k in range(len(room))]
    else:
        tables = _rank_tables(delivery, left)
        ranks = tuple(Rank(q, left[q], max(full[q], 0), t) for q, t in zip(delivery.to, tables, strict=True))
        chosen = [_lowest(ranks, k, room, shared) for k in range(len(room))]

    leaves = all_of(guard, accepted) if delivery.block else guard
    effect = Effect({queue: [Case(leaves, -1)] for queue in sources}, sources=sources, leaves=leaves)
    effect.exclusive = delivery.choose != "all"
    change, flow = (
        -delivery.batch if delivery.negative else delivery.batch,
        Flow(0, 1, TRUE, delivery.batch, 0, kind=delivery.kind),
    )
    for queue, choice in zip(delivery.to, chosen, strict=True):
        receives = all_of(guard, choice)
        effect.cases[queue] = [Case(receives, change - left[queue])]
        if left[queue]:
            effect.cases[queue].append(Case(all_of(leaves, negate(choice)), -1))
        if delivery.negative:
            continue
        effect.receives[queue] = receives
        effect.starts[queue] = all_of(receives, negate(at_least(queue, 1 + left[queue], tops[queue])))
        effect.flows.append(flow._replace(queue=queue, condition=receives, ceiling=limits[queue]))
        if delivery.choose == "all":
            effect.flows.append(flow._replace(queue=queue, condition=all_of(leaves, negate(choice))))
    if delivery.to and effect.exclusive and not delivery.negative and not delivery.block:
        effect.flows.append(flow._replace(queue=delivery.to[-1], condition=all_of(guard, negate(accepted))))
    return effect


def _lowest(ranks: tuple[Rank, ...], mine: int, room: list[Condition], shared: list[Condition]) -> Condition:
    if room[mine] == FALSE or len(set(shared)) == 1:
        return FALSE if room[mine] == FALSE else all_of(shared[0], Lowest(ranks, mine))
    beats = (
        any_of(
            negate(room[k]),
            conditions.Formula(apply(Op.LT if k < mine else Op.LE, rank_code(ranks[mine]), rank_code(rank))),
        )
        for k, rank in enumerate(ranks)
        if k != mine
    )
    return all_of(room[mine], *beats)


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


def emptying(queue: int, cases: Sequence[Case], top: int) -> Condition:
    """Where the cases leave the queue empty."""
    ways = []
    for condition, value, assigns in cases:
        if isinstance(value, tuple):
            ways.append(all_of(condition, conditions.Formula(value, holds=False)))
        elif assigns:
            ways.append(all_of(condition, TRUE if value == 0 else FALSE))
        elif value < 0:
            ways.append(all_of(condition, negate(at_least(queue, 1 - value, top))))
    return any_of(*ways)
