"""Places that are empty whenever time passes, as a token there always enables an immediate event."""

from functools import lru_cache

from gpupsi._expressions.algebra import apply, chain, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.search import Search
from gpupsi._model.network import UNLIMITED, Network, UserEvent


@lru_cache(maxsize=8)
def vanishing_places(network: Network, ranges: tuple[int, ...]) -> frozenset[int]:
    """Those for which that can be shown from the events that take from them."""
    takers: dict[int, list[Code]] = {}
    for event in () if network.regions else network.events:
        for place in (place for place, step in event.add if step == -1):
            if enabled := _enabled(network, event, place):
                takers.setdefault(place, []).append(enabled)
    waits = {place: apply(Op.NOT, chain(Op.OR, own)) for place, own in takers.items()}
    return frozenset(place for place, code in waits.items() if not Search(code, number(1), ranges, ()).most())


def _enabled(network: Network, event: UserEvent, marked: int) -> Code:
    """Given a token in that place. Empty unless it is immediate, of a fixed weight, and only adds."""
    if (
        event.priority is None
        or isinstance(event.rate, tuple)
        or not event.rate
        or event.set
        or event.delivers
    ):
        return ()
    tests = [apply(Op.NE, event.when, number(0))]
    for place, step in event.add:
        if not isinstance(step, int):
            return ()
        if step < 0 and place != marked:
            tests.append(apply(Op.GE, count(place), number(-step)))
        elif step > 0 and network.capacities[place] < UNLIMITED:
            tests.append(apply(Op.LE, count(place), number(network.capacities[place] - step)))
    return chain(Op.AND, tests)
