"""Measures of what one customer sees, and quantiles; and the network in which such a customer is followed."""

import math
import re
from dataclasses import replace
from types import MappingProxyType

from gpupsi._errors import ModelError
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import Code, Op
from gpupsi._model.derived import (
    WAIT,
    AnyMeasure,
    OfPath,
    Personal,
    Quantile,
    ReportScope,
    places,
    read_measure,
    wholes,
)
from gpupsi._model.fields import Field
from gpupsi._model.forks import task_routes
from gpupsi._model.network import Network, Route, Tagging, Transfer
from gpupsi._model.queues import station_discipline
from gpupsi._model.reading import check_pairings, to_stations
from gpupsi._model.scope import Scope

_TIMES = ("wait", "sojourn", "served")
_CALL = re.compile(r"\b(wait|sojourn|served|quantile)\s*\(", re.IGNORECASE)
_FIRST = 10**7  # the component that stands for a wait while a measure is read; the others follow it


class _PersonalScope(ReportScope):
    calls = MappingProxyType({**dict.fromkeys(_TIMES, 1), "quantile": 2})

    def __init__(self, scope: Scope, network: Network) -> None:
        super().__init__(scope, network)
        kinds = [None, *range(len(network.counted_classes))]
        self.places: dict[str, tuple[int | None, int | None]] = dict(places(network))
        self.places |= {name: (None, kind) for name, kind in zip(wholes(network), kinds, strict=True)}
        if not network.counted_classes:  # a lone class's count is its queue's
            self.stems |= {
                index: queue.name for index, queue in enumerate(network.queues) if queue.name in self.places
            }
        self.followed, self.quantiles = set[tuple[int | None, int | None]](), list[tuple[Code, float]]()

    def called(self, name: str, operands: list[Code]) -> Code | str:
        if name == "quantile":
            share = intervals.constant(operands[1]) if not algebra.components_in(operands[1]) else -1
            if not 0 < share < 1:
                return "the second number of a quantile is a share between 0 and 1, such as 0.95."
            self.quantiles.append((operands[0], share))
            return algebra.count(_FIRST + len(_TIMES))
        (op, value), *others = operands[0]
        if others or op is not Op.COMPONENT or int(value) not in self.stems:
            return f"{name} takes a queue, a class that comes to a queue, or system."
        self.followed.add(place := self.places[self.stems[int(value)]])
        if place[0] is None and name == _TIMES[WAIT]:
            return "a wait is at one queue. Name it, or use sojourn(system)."
        return algebra.count(_FIRST + _TIMES.index(name))


def _of_path(field: Field) -> OfPath:
    table = field.table([], ["value", "total", "time", "stop", "hold", "after"])
    if ("value" in table) == ("total" in table):
        field.fail("give either 'value' or 'total'.")
    time = table["time"].rate() if "time" in table and not table["time"].is_infinite() else math.inf
    after = table["after"].rate() if "after" in table else 0.0
    if after > time or (time == math.inf and "stop" not in table):
        field.fail("a path ends at a 'time', which is not before 'after', or at a 'stop'. Give one.")
    stop, hold = (table[key].code() if key in table else () for key in ("stop", "hold"))
    return OfPath((table.get("value") or table["total"]).code(), "total" in table, time, stop, hold, after)


def read_any_measure(field: Field, scope: Scope, network: Network) -> AnyMeasure:
    if isinstance(field.value, dict) and field.value.keys() == {"path"}:
        return _of_path(field.named()["path"])
    if not (
        isinstance(field.value, str) and _CALL.search(re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", field.value))
    ):
        return read_measure(field, scope, network)
    if field.value in scope.names:
        return field.code()
    own = _PersonalScope(scope, network)
    code, share = Field(field.value, field.place, own).code(), None
    if own.quantiles:
        if len(code) > 1 or len(own.quantiles) > 1:
            field.fail("a quantile is a whole measure. Move the rest inside, as in quantile(60 * x, 0.95).")
        code, share = own.quantiles[0]
    named = algebra.components_in(code)
    if not own.followed and share and max(named, default=0) < own.first:
        return Quantile(code, share)
    if len(own.followed) != 1 or min(named) < _FIRST:
        field.fail(
            "one measure follows one customer at one place, and names nothing else that varies. Make several."
        )
    return Personal(
        *own.followed.pop(), algebra.substituted(code, lambda c: algebra.count(c - _FIRST)), share
    )


def with_tagging(network: Network, tagging: Tagging, place: str) -> Network:
    """The queues that the customer may come to tell their customers apart."""
    followed = range(len(network.queues)) if tagging.queue is None else [tagging.queue]
    entered = {q for each in network.deliveries() for q in each.to if not each.negative} - {
        f.join for f in network.forks
    }
    queues = list(network.queues)
    for index, queue in ((index, queues[index]) for index in followed):
        if not queue.servers and (index in entered or tagging.queue is not None):
            raise ModelError(
                f"{place}: {queue.name!r} serves no one, so it is not known who leaves it when. Use its "
                f"mean time, {queue.name}.time."
            )
        if queue.servers and not queue.laws and not network.counted_classes:
            discipline = station_discipline(queue.order, ())
            queues[index] = replace(
                queue, rate=None, service=None, laws=((0, queue.law(0)),), discipline=discipline
            )
    if tagging.queue is None:
        tasks = {route for fork in network.forks for route in task_routes(network, fork)}
        moves: list[Transfer | Route] = [*network.arrivals, *(r for r in network.routes if r not in tasks)]
        for item in moves:
            doubles = item.delivery.choose == "all" and len(item.delivery.to) > 1
            if doubles or (item.delivery.batch > 1 and item not in network.arrivals):
                raise ModelError(
                    f"{place}: {item.label} turns one customer into several. Use a fork, or follow one queue."
                )
    events = (
        network.events
        if network.counted_classes
        else tuple(to_stations(each, queues) for each in network.events)
    )
    if tagging.queue is None and any(event.delivers for event in events):
        raise ModelError(
            f"{place}: events bring customers in, and do not say whether they are new. Follow one queue."
        )
    found = replace(network, queues=tuple(queues), events=events, tagging=tagging)
    try:
        check_pairings(found)
    except ModelError as error:
        raise ModelError(
            f"{place}: no customer can be followed where {str(error).partition(':')[0]} moves one without "
            "saying which. "
            "Use the report's mean wait and time."
        ) from None
    return found
