"""A join takes one customer from each of several queues."""

from gpupsi._events.emitter import Emitter
from gpupsi._expressions.conditions import all_of
from gpupsi._model.network import Transfer


def add_join(emitter: Emitter, number_: int, item: Transfer) -> None:
    builder = emitter.builder
    guard = all_of(*map(builder.at_least, item.sources), builder.when(item.label, item.when))
    emitter.offer(
        item.label, builder.once(item.label, item.rate, guard), item.sources, item.delivery, -1 - number_
    )
