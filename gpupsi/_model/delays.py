"""Events whose time has a law. One fires once it has been enabled for that long, and begins anew if it is
disabled before. A queue holds its phase from 1, or 0 while it is not under way.

With `servers` it runs that many clocks, and a queue for each phase counts them.
"""

from collections.abc import Iterator
from dataclasses import replace

from gpupsi._expressions.algebra import apply, chain, count, is_whole, number, total
from gpupsi._expressions.code import Code, Op
from gpupsi._model.network import ALWAYS, PHASE_OF, UNLIMITED, PhaseType, UserEvent

_OUTERMOST = 1e200  # a priority beyond any of the user's


def phase_name(event: int, phase: int | None = None) -> str:
    return f"{PHASE_OF}{event})" if phase is None else f"{PHASE_OF}{event}: {phase + 1})"


def _is_enabled(event: UserEvent, capacities: list[int]) -> Code:
    terms = [event.when]
    for queue, step in ((queue, step) for queue, step in event.add if isinstance(step, int)):
        if step < 0:
            terms.append(apply(Op.GE, count(queue), number(-step)))
        elif capacities[queue] < UNLIMITED:
            terms.append(apply(Op.LE, count(queue), number(capacities[queue] - step)))
    return chain(Op.AND, terms)


def in_phases(
    event: UserEvent, law: PhaseType | float, own: int, capacities: list[int]
) -> Iterator[UserEvent]:
    if not isinstance(law, PhaseType):
        yield replace(event, rate=law)
        return
    is_enabled, inner = _is_enabled(event, capacities), replace(event, add=(), name="", delivers=())
    is_idle = apply(Op.EQ, count(own), number(0))
    is_stopped = apply(Op.AND, apply(Op.NOT, is_idle), apply(Op.NOT, is_enabled))
    yield replace(inner, when=is_stopped, set=((own, 0),), priority=_OUTERMOST)
    for phase in law.reachable():
        is_now = apply(Op.EQ, count(own), number(phase + 1))
        if chance := law.initial[phase]:
            yield replace(
                inner,
                rate=chance,
                when=apply(Op.AND, is_idle, is_enabled),
                set=((own, phase + 1),),
                priority=-_OUTERMOST,
            )
        yield from (
            replace(inner, rate=rate, when=is_now, set=((own, to + 1),))
            for to, rate in enumerate(law.moves[phase])
            if rate
        )
        if rate := law.exits[phase]:
            yield replace(event, rate=rate, when=is_now, set=(*event.set, (own, 0)))


def on_servers(
    event: UserEvent, law: PhaseType | float, servers: Code, own: list[int], capacities: list[int]
) -> Iterator[UserEvent]:
    """Where the servers become fewer, any of the clocks is stopped with the same chance, as in JMT."""

    def times(rate: float, clocks: Code) -> Code:
        return apply(Op.MUL, number(rate), clocks)

    whole = apply(Op.MAX, servers if is_whole(servers) else apply(Op.FLOOR, servers), number(0))
    if not isinstance(law, PhaseType):
        yield replace(event, rate=times(law, whole))
        return
    inner = replace(event, when=ALWAYS, add=(), set=(), name="", delivers=())
    running, wanted = total(own), apply(Op.IF, _is_enabled(event, capacities), whole, number(0))
    for phase in law.reachable():
        clocks, ends = count(queue := own[phase]), (queue, -1)
        yield replace(
            inner, rate=clocks, when=apply(Op.GT, running, wanted), add=(ends,), priority=_OUTERMOST
        )
        if chance := law.initial[phase]:
            is_free = apply(Op.LT, running, wanted)
            yield replace(inner, rate=chance, when=is_free, add=((queue, 1),), priority=-_OUTERMOST)
        for to, rate in ((to, rate) for to, rate in enumerate(law.moves[phase]) if rate):
            yield replace(inner, rate=times(rate, clocks), add=tuple(sorted([ends, (own[to], 1)])))
        if rate := law.exits[phase]:
            yield replace(event, rate=times(rate, clocks), when=ALWAYS, add=(*event.add, ends))
