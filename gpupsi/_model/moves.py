"""Reading the sections that move customers: arrivals, routes, joins, events and regions."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpupsi import _limits
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import Code, Op
from gpupsi._expressions.names import tidy
from gpupsi._model.fields import ROUNDING, Field
from gpupsi._model.network import (
    ALWAYS,
    UNLIMITED,
    ArrivalProcess,
    Delivery,
    Rate,
    Region,
    Route,
    Transfer,
    UserEvent,
)
from gpupsi._model.service import mean_rate, read_interarrival

REGION_KEYS = ["queues", "capacity"], ["class", "when_full", "name"]
EVENT_KEYS = ["rate", "weight", "delay", "priority", "servers", "name", "when", "add", "set"]
_DELIVERY = ("choose", "index", "batch", "partial", "negative")


def read_rate(field: Field) -> Rate:
    return field.formula() or field.rate()


def _delivery(table: dict[str, Field], capacities: list[int]) -> Delivery:
    if "to" not in table:
        for key in sorted(table.keys() & {*_DELIVERY, "when_full"}):
            table[key].fail("there is no 'to' for this to apply to. Add one, or remove the key.")
        return Delivery()
    to = table["to"].queues()
    choose = (
        table["choose"].choice("first", "shortest", "index", "all", "cycle") if "choose" in table else "first"
    )
    negative = "negative" in table and table["negative"].flag()
    when_full = table["when_full"].choice("lose", "block", "hold") if "when_full" in table else "lose"
    block = when_full != "lose"
    if negative and block:
        table["when_full"].fail("a negative customer needs no room, so it cannot block. Remove the key.")
    if negative and choose in ("shortest", "index", "cycle"):
        table["choose"].fail("a negative customer goes to the 'first' queue that is not empty, or to 'all'.")
    if (choose == "index") != ("index" in table):
        table.get("index", table["to"]).fail(
            "choose = \"index\" and an 'index' table go together. Give both."
        )
    return Delivery(
        to=to,
        choose=choose,
        index=_index(table["index"], to, capacities) if "index" in table else (),
        batch=table["batch"].integer(1, _limits.CAPACITY) if "batch" in table else 1,
        partial="partial" in table and table["partial"].flag(),
        negative=negative,
        block=block,
        hold=when_full == "hold",
    )


def _index(field: Field, to: tuple[int, ...], capacities: list[int]) -> tuple[tuple[float, ...], ...]:
    if isinstance(field.value, Mapping):
        by_queue = {row.queue(name): row for name, row in field.named().items()}
        rows = [by_queue[queue] for queue in to if queue in by_queue and len(field.value) == len(to)]
    else:
        rows = field.items(_limits.LIST_LENGTH)
    if len(rows) != len(to):
        field.fail(f"give one table for each of the {len(to)} queues in 'to'.")
    tables = []
    for row, queue in zip(rows, to, strict=True):
        if capacities[queue] == UNLIMITED:
            row.fail("an index needs an entry for each count. Give the queue a finite capacity.")
        values = tuple(item.number() for item in row.items(_limits.CAPACITY))
        if len(values) != capacities[queue]:
            row.fail(
                f"give an entry for each count below the capacity: {capacities[queue]}, not {len(values)}."
            )
        if any(a > b for a, b in itertools.pairwise(values)):
            row.fail("an index may not fall as the queue grows. Make the table non-decreasing.")
        tables.append(values)
    return tuple(tables)


def _when(table: dict[str, Field]) -> Code:
    if "when" not in table:
        return ALWAYS
    code = algebra.folded(table["when"].code())
    if not algebra.components_in(code) and math.isnan(intervals.constant(code)):
        table["when"].fail("the condition divides by zero or overflows. Check its numbers.")
    return code


def read_arrivals(fields: list[Field], capacities: list[int]) -> tuple[Transfer, ...]:
    """Entries with one `source` share the arrivals of the first, each taking its `probability` of them."""
    keys = ["rate", "interarrival", "class", *_DELIVERY, "when", "when_full", "source", "probability"]
    tables, arrivals = [field.table(["to"], keys) for field in fields], []
    sources = [str(table["source"].value) if "source" in table else k for k, table in enumerate(tables)]
    shares = [table["probability"].probability() if "probability" in table else 1.0 for table in tables]
    firsts, totals = dict[object, int](), dict[object, float]()
    for number, (field, table, source) in enumerate(zip(fields, tables, sources, strict=True)):
        firsts.setdefault(source, number)
        totals[source] = totals.get(source, 0) + shares[number]
        if totals[source] > 1 + ROUNDING:
            field.fail(
                f"the probabilities of the source {source!r} sum to {totals[source]:.12g}. Lower them to 1 "
                "or less."
            )
        if firsts[source] < number and table.keys() & {"rate", "interarrival"}:
            field.fail("only a source's first entry gives its 'rate' or 'interarrival'. Remove the key.")
    for number, (field, table, source) in enumerate(zip(fields, tables, sources, strict=True)):
        pace = {key: each for key, each in tables[firsts[source]].items() if key in ("rate", "interarrival")}
        arrival, share = _arrival(field, table | pace, capacities), shares[number]
        rate, process = arrival.rate, arrival.process
        if process and (share < 1 or firsts[source] < number):
            # The first entry moves the phase wherever no entry has an arrival.
            silent = np.add(process.silent, max(1 - totals[source], 0) * np.array(process.arriving))
            silent *= 1 - np.eye(len(silent)) if firsts[source] == number else 0
            quiet, loud = (
                tuple(map(tuple, m.tolist())) for m in (silent, share * np.array(process.arriving))
            )
            process = ArrivalProcess(quiet, loud, firsts[source])
        if share < 1:
            rate = (
                algebra.apply(Op.MUL, rate, algebra.number(share))
                if isinstance(rate, tuple)
                else rate * share
            )
        arrivals.append(replace(arrival, rate=rate, process=process))
    return tuple(arrivals)


def _arrival(field: Field, table: dict[str, Field], capacities: list[int]) -> Transfer:
    delivery = _delivery(table, capacities)
    if delivery.block:
        table["when_full"].fail("an arrival has no queue to wait in. Remove the key, or add a queue before.")
    if "class" in table:
        delivery = replace(delivery, kind=table["class"].kind())
    elif len(field.scope.classes) > 1:
        field.fail(f"the key 'class' is missing. Say which of {', '.join(field.scope.classes)} arrives.")
    if "interarrival" not in table:
        if "rate" not in table:
            field.fail("the key 'rate' is missing. Add it, or an 'interarrival'.")
        return Transfer(field.place, read_rate(table["rate"]), _when(table), (), delivery)
    if "rate" in table:
        field.fail("give either 'rate' or 'interarrival', not both.")
    if isinstance(process := read_interarrival(table["interarrival"]), float):
        return Transfer(field.place, process, _when(table), (), delivery)
    return Transfer(field.place, mean_rate(process), _when(table), (), delivery, process)


def read_join(field: Field, capacities: list[int]) -> Transfer:
    table = field.table(["from", "rate"], ["to", *_DELIVERY, "when", "when_full"])
    if (delivery := _delivery(table, capacities)).hold:
        table["when_full"].fail('a join has no server to hold. Use "block".')
    return Transfer(field.place, read_rate(table["rate"]), _when(table), table["from"].queues(), delivery)


def read_routes(
    fields: list[Field], names: list[str], capacities: list[int], served: list[bool], forks: Mapping[int, int]
) -> list[Route]:
    """For every class that each could apply to. The probability that is left over leaves. A route from a join
    is one of its fork's, which `forks` gives."""
    routes: dict[tuple[int, int], list[Route]] = {}
    may_vary, classes = set(), list(fields[0].scope.classes) if fields else []
    for entry, field in enumerate(fields):
        table = field.table(["from", "to"], ["probability", "class", "becomes", *_DELIVERY, "when_full"])
        source, delivery = table["from"].queue(), _delivery(table, capacities)
        if source in forks.values():
            table["from"].fail("a job goes on from its fork's join. Name that here.")
        if not served[source := forks.get(source, source)]:
            table["from"].fail(
                f"{names[source]!r} serves no one. Give it a 'rate' or a 'service', or use a join."
            )
        chance = table["probability"].probability() if "probability" in table else 1.0
        for kind in [table["class"].kind()] if "class" in table else range(max(len(classes), 1)):
            if "probability" in table and table["probability"].uses_parameters():
                may_vary.add((source, kind))
            delivered = replace(delivery, kind=table["becomes"].kind() if "becomes" in table else kind)
            own = routes.setdefault((source, kind), [])
            own.append(
                Route(
                    field.place, source, chance, delivered, kind, entry if delivery.choose == "cycle" else 0
                )
            )
            if (total := math.fsum(route.probability for route in own)) > 1 + ROUNDING:
                whose = f" of {classes[kind]!r}" if len(classes) > 1 else ""
                field.fail(
                    f"the routes{whose} from {names[source]!r} have probabilities that sum to {total:.12g}. "
                    "Lower them to 1 or less; a route without a 'probability' counts as 1."
                )
    for (source, kind), own in routes.items():
        rest = 1 - math.fsum(route.probability for route in own)
        rest = rest if rest > 1e-15 else 0.0  # what decimal fractions lose to binary is not a way out
        # An exit that a parameter may open is kept, so that a sweep compiles once.
        if rest or (source, kind) in may_vary:
            own.append(way_out(names[source], source, kind, rest))
    return list(itertools.chain(*routes.values()))


def way_out(name: str, source: int, kind: int, probability: float) -> Route:
    return Route(f"exit from {name}", source, probability, Delivery(kind=kind), kind)


def read_event(field: Field, capacities: list[int]) -> UserEvent:
    table = field.table([], EVENT_KEYS)
    if len(paces := table.keys() & {"rate", "weight", "delay"}) != 1:
        field.fail(
            "give one of 'rate', 'weight' and 'delay'."
            if paces
            else "the key 'rate' is missing. Add it, a 'delay', or a 'weight' to take no time."
        )
    if "priority" in table and "weight" not in table:
        table["priority"].fail("only an event with a 'weight' has a priority. Remove the key.")
    if "servers" in table and "delay" not in table:
        table["servers"].fail("only an event with a 'delay' has servers. Multiply its rate by them.")
    delivers = []
    changes: dict[str, dict[int, int | Code]] = {"add": {}, "set": {}}
    for key in (key for key in ("add", "set") if key in table):
        for name, item in table[key].named().items():
            stem, _, kind = name.rpartition(".")
            if key == "add" and stem in item.scope.queues and item.scope.spelling(name) is None:
                delivers.append(
                    Delivery(
                        (item.queue(stem),),
                        batch=item.integer(1, _limits.LINE),
                        block=True,
                        kind=item.kind(kind),
                    )
                )
                continue
            queue = item.queue(name)
            if queue in changes["add"] or queue in changes["set"]:
                item.fail("the event changes this queue twice. Keep one change.")
            if formula := item.formula():
                how, value = _simplest(queue, key, formula)
                changes[how][queue] = value
            elif key == "set":
                changes[key][queue] = item.integer(0, min(capacities[queue], _limits.CAPACITY))
            else:
                changes[key][queue] = item.integer(-_limits.CAPACITY, _limits.CAPACITY)
    if not 1 <= len(changes["add"]) + len(changes["set"]) + len(delivers) <= _limits.LIST_LENGTH:
        field.fail(f"an event changes from 1 to {_limits.LIST_LENGTH} queues, with 'add' or 'set'.")
    added, assigned = (tuple(sorted(change.items())) for change in changes.values())
    priority = table["priority"].number() if "priority" in table else 0.0
    rate = 1.0 if "delay" in table else read_rate(table.get("rate") or table["weight"])
    name = _event_name(table["name"]) if "name" in table else ""
    return UserEvent(
        field.place,
        rate,
        _when(table),
        added,
        assigned,
        priority if "weight" in table else None,
        name,
        tuple(delivers),
    )


def _event_name(field: Field) -> str:
    if not isinstance(field.value, str) or not (name := tidy(field.value)) or not name.isprintable():
        field.expected("a name in quotes")
    if name in field.scope.names or name in field.scope.formulas:
        field.fail("a queue, a parameter or a formula has the same name. Rename one of them.")
    return name


def _simplest(queue: int, key: str, formula: Code) -> tuple[str, int | Code]:
    """A fixed step if it is one, and else the new value, in which like terms have cancelled."""
    new = formula if key == "set" else algebra.apply(Op.ADD, algebra.count(queue), formula)
    form = algebra.linear(new) if algebra.is_whole(new) else None
    if form is None or abs(form.constant) > _limits.CAPACITY:
        return "set", new
    if form.weights == {queue: 1}:
        return "add", int(form.constant)
    return "set", form.code() if form.weights or form.constant else 0


def read_region(field: Field) -> Region:
    table = field.table(*REGION_KEYS)
    return Region(
        table["queues"].queues(),
        table["capacity"].limit(0),
        table["class"].kind() if "class" in table else None,
    )
