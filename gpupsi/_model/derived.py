"""Measures that are worked out from the means of the standard report, such as a response time."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from gpupsi._expressions import algebra
from gpupsi._expressions.code import Code
from gpupsi._model.fields import Field
from gpupsi._model.network import Network
from gpupsi._model.scope import Scope

_QUANTITIES = ("mean", "utilisation", "empty", "throughput", "loss_rate")


@dataclass(frozen=True)
class Derived:
    code: Code  # whose components are the rows
    rows: tuple[str, ...]


Measure: TypeAlias = Code | Derived


def summed(measure: Measure) -> object:
    """What a run adds up for it. A formula of means is only applied at the end."""
    return measure.rows if isinstance(measure, Derived) else measure


def whole_name(network: Network) -> str:
    name = "system"
    while any(queue.name == name for queue in network.queues):
        name += "_"
    return name


@lru_cache(maxsize=2)
def _scope(network: Network, parameters: tuple[tuple[str, float], ...]) -> Scope:
    rows = [f"{queue.name}.full" for queue in network.queues]
    for queue in network.queues:
        kinds = [f".{network.classes[kind]}" for kind, _ in queue.laws if network.counted_classes]
        rows += [f"{queue.name}{kind}.{what}" for kind in ("", *kinds) for what in _QUANTITIES]
    for kind in "", *(f".{name}" for name in network.counted_classes):
        rows += [f"{whole_name(network)}{kind}.{what}" for what in ("customers", "throughput")]
    scope = Scope(dict(parameters), dict.fromkeys(rows))
    scope.spaced = []  # such names are in quotes here, and are too many to try one by one
    return scope


def read_measure(field: Field, network: Network) -> Measure:
    if not isinstance(field.value, dict):
        return field.code()
    text, scope = field.table(["report"])["report"], _scope(network, tuple(field.scope.parameters.items()))
    code, names = Field(text.value, text.place, scope).code(), list(scope.queues)
    used = sorted(algebra.components_in(code))
    return Derived(
        algebra.substituted(code, lambda c: algebra.count(used.index(c))), tuple(names[c] for c in used)
    )
