"""Measures that are worked out from means, such as `desk.time` or `5 * desk + 20 * desk.loss_rate`."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from gpupsi._errors import ModelError
from gpupsi._expressions import algebra
from gpupsi._expressions.code import Code, Instruction, Op
from gpupsi._model.fields import Field
from gpupsi._model.network import Network
from gpupsi._model.scope import Scope

_QUANTITIES = ("mean", "utilisation", "empty", "throughput", "loss_rate")
_SPELLINGS = {"utilization": "utilisation", "customers": "mean", "mean": "customers"}


@dataclass(frozen=True)
class Derived:
    code: Code  # whose components are the means of the rows, and then those of the states
    rows: tuple[str, ...]
    states: tuple[Code, ...] = ()


@dataclass(frozen=True)
class Personal:
    """A mean over the customers who enter a place, or a quantile."""

    queue: int | None  # None for the whole network
    kind: int | None
    code: Code  # whose components are WAIT, SOJOURN and IS_SERVED
    share: float | None = None  # below the quantile


@dataclass(frozen=True)
class Quantile:
    code: Code  # of the state
    share: float


@dataclass(frozen=True)
class OfPath:
    """A mean over paths from the start, which end at the `time` or where they `stop`: of the value at the
    end, or of its integral. Up to the time `after` they do not stop, but count for nothing once `hold` has
    failed."""

    code: Code
    is_total: bool
    time: float
    stop: Code = ()
    hold: Code = ()
    after: float = 0.0


WAIT, SOJOURN, IS_SERVED = range(3)
Measure: TypeAlias = Code | Derived
AnyMeasure: TypeAlias = Measure | Personal | Quantile | OfPath


def summed(measure: AnyMeasure) -> object:
    """What a run adds up for it. A formula of means is only applied at the end."""
    return (measure.rows, measure.states) if isinstance(measure, Derived) else measure


def whole_name(network: Network) -> str:
    name = "system"
    while any(queue.name == name for queue in network.queues):
        name += "_"
    return name


def places(network: Network) -> dict[str, tuple[int, int | None]]:
    """Each queue, and then each class that comes to it, by its name in the report."""
    found: dict[str, tuple[int, int | None]] = {}
    for index, queue in enumerate(network.queues):
        if queue.is_internal:
            continue
        found[queue.name] = index, None
        for kind, _ in queue.laws if network.counted_classes else ():
            found[f"{queue.name}.{network.classes[kind]}"] = index, kind
    return found


def event_names(network: Network) -> list[str]:
    return list(dict.fromkeys(event.name for event in network.events if event.name))


def is_flow(row: str) -> bool:
    return row.endswith((".throughput", ".loss_rate", ".balk_rate"))


def wholes(network: Network) -> list[str]:
    return [whole_name(network), *(f"{whole_name(network)}.{name}" for name in network.counted_classes)]


def ratios(network: Network) -> dict[str, tuple[str, str]]:
    """The rows that Little's law gives, each with the two that it divides."""
    found = {f"{name}.time": (f"{name}.customers", f"{name}.throughput") for name in wholes(network)}
    for name in places(network):
        found[f"{name}.time"] = f"{name}.mean", f"{name}.throughput"
        found[f"{name}.wait"] = f"{name}.waiting", f"{name}.throughput"
    return found


class ReportScope(Scope):
    """A model's names, and the report's rows as further components."""

    member_noun = "class or row of the report"

    def __init__(self, scope: Scope, network: Network) -> None:
        super().__init__(scope.parameters, scope.queues, scope.classes)
        self.formulas, self.first, self.ratios = scope.formulas, len(network.names), ratios(network)
        # A checkpoint holds its sums in this order.
        self.rows = [f"{queue.name}.full" for queue in network.queues]
        self.rows += [f"{name}.{what}" for name in places(network) for what in _QUANTITIES]
        self.rows += [f"{name}.{what}" for name in wholes(network) for what in ("customers", "throughput")]
        self.rows += [f"{name}.{what}" for name in places(network) for what in ("waiting", "balk_rate")]
        self.rows += [*self.ratios, *(f"{name}.throughput" for name in event_names(network))]
        self.numbers = {row: number for number, row in enumerate(self.rows, self.first)}
        self.names |= {row: Instruction(Op.COMPONENT, number) for row, number in self.numbers.items()}
        self.members += tuple(dict.fromkeys(row.rpartition(".")[2] for row in self.rows))
        self.stems = {
            index if kind is None else network.place(index, kind): name
            for name, (index, kind) in places(network).items()
        }
        self.stems |= {self.numbers[f"{name}.customers"]: name for name in wholes(network)}
        for name in event_names(network):
            self.names[name] = self.names[f"{name}.throughput"]
            self.stems[self.numbers[f"{name}.throughput"]] = name
        self.names.setdefault(whole_name(network), self.names[f"{whole_name(network)}.customers"])

    def member(self, component: int, name: str) -> int | None:
        stem, kind = self.stems.get(component), self.class_number(name)
        if kind is not None and component < self.first:
            return super().member(component, name)
        if kind is not None:
            return (
                self.numbers.get(f"{stem}.{self.members[kind]}.customers")
                if len(self.classes) > 1
                else component
            )
        return self.numbers.get(f"{stem}.{name.lower()}") or self.numbers.get(
            f"{stem}.{_SPELLINGS.get(name.lower())}"
        )

    def without_ratios(self, component: int) -> Code:
        if component < self.first or (row := self.rows[component - self.first]) not in self.ratios:
            return algebra.count(component)
        return algebra.apply(Op.DIV, *(algebra.count(self.numbers[each]) for each in self.ratios[row]))


report_scope = lru_cache(maxsize=2)(ReportScope)


def read_measure(field: Field, scope: Scope, network: Network) -> Measure:
    """`scope` is the model's own, whose meaning of a name comes first."""
    if isinstance(field.value, dict):
        field = field.table(["report"])["report"]
    else:
        try:
            return field.code()
        except ModelError:
            if not isinstance(field.value, str) or not (
                "." in field.value or whole_name(network) in field.value
            ):
                raise
    report = report_scope(scope, network)
    code = Field(field.value, field.place, report.with_hints(field.scope.hints)).code()
    return _derived(algebra.substituted(code, report.without_ratios), report)


def _derived(code: Code, report: ReportScope) -> Derived:
    """Each largest part that names no row stands for its own mean."""
    rows = sorted(each for each in algebra.components_in(code) if each >= report.first)
    states: dict[Code, int] = {}

    def as_mean(part: Code, has_rows: bool) -> Code:
        if has_rows or not algebra.components_in(part):
            return part
        return algebra.count(states.setdefault(part, len(rows) + len(states)))

    stack: list[tuple[Code, bool]] = []
    for op, value in code:
        parts = [stack.pop() for _ in range(op.operands)][::-1]
        if op is Op.COMPONENT and value >= report.first:
            stack.append((algebra.count(rows.index(int(value))), True))
        elif any(has_rows for _, has_rows in parts):
            stack.append((algebra.apply(op, *(as_mean(*part) for part in parts)), True))
        else:
            stack.append(((*(each for part, _ in parts for each in part), Instruction(op, value)), False))
    return Derived(
        as_mean(*stack[0]), tuple(report.rows[each - report.first] for each in rows), tuple(states)
    )
