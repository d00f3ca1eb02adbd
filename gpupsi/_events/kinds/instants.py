"""What stations do in no time: a job is split into tasks, and one who waits is picked at random."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from gpupsi._events import effects
from gpupsi._events.builder import Changes, merged
from gpupsi._events.effects import Effect
from gpupsi._events.emitter import Emitter
from gpupsi._events.stations.instant import ForkStation
from gpupsi._events.system import ENTRY, TAGGED, Case
from gpupsi._events.variants import Variant
from gpupsi._expressions.algebra import count
from gpupsi._expressions.conditions import TRUE, Condition, all_of
from gpupsi._model.network import Delivery


def add_instants(emitter: Emitter) -> None:
    with emitter.adding(len(emitter.priorities) + 1):
        for own in emitter.stations.values():
            for is_tagged, weight, _, changes in own.instants():
                with emitter.adding(role=TAGGED if is_tagged else ""):
                    emitter.add(f"start of a service at {own.queue.name}", weight, changes)
            if isinstance(own, ForkStation):
                _add_splits(emitter, own)


def _add_splits(emitter: Emitter, own: ForkStation) -> None:
    for token, (variant, _, _) in own.tokens.items():
        deliveries = own.fork.deliveries(variant.kind)
        rooms = (effects.transfer(emitter.builder, TRUE, (), each).leaves for each in deliveries)
        is_ready = all_of(emitter.builder.at_least(own.pending[token]), *rooms)
        for where, takes, colours in own.splits(token):
            tasks = [replace(each, colour=colour) for each, colour in zip(deliveries, colours, strict=True)]
            with emitter.adding(role=TAGGED if variant.is_tagged else ""):
                _split(emitter, own, token, all_of(is_ready, where), takes, tasks)
            for branch, delivery in enumerate(() if variant.is_tagged else tasks):
                for entry in emitter.with_entries(delivery, Variant(variant.kind))[1:]:
                    with emitter.adding(role=ENTRY):
                        marked = [*tasks[:branch], entry, *tasks[branch + 1 :]]
                        _split(emitter, own, token, all_of(is_ready, where), takes, marked)


def _split(
    emitter: Emitter,
    own: ForkStation,
    token: int,
    guard: Condition,
    takes: Callable[[Condition], Changes],
    tasks: Sequence[Delivery],
) -> None:
    label = f"forks.{own.queue.name}"
    # By the number pending, so that each job is as likely to go next, the tagged one too.
    weight, (guard,) = emitter.builder.once(label, count(own.pending[token]), guard)
    parts = [emitter.transfer(guard, (), delivery) for delivery in tasks]
    cases = merged({own.pending[token]: [Case(guard, -1)]}, takes(guard), *(part.cases for part in parts))
    emitter.emit(label, weight, [Effect(cases, flows=[f for part in parts for f in part.flows])])
