"""The measures that a call asks of a network."""

from collections.abc import Mapping
from typing import Any

from gpupsi._checks import is_listing
from gpupsi._errors import ModelError
from gpupsi._expressions.algebra import apply, count, number
from gpupsi._expressions.code import Code, Op
from gpupsi._model.derived import AnyMeasure, Derived, Measure
from gpupsi._model.fields import Field
from gpupsi._model.model import Model
from gpupsi._model.personal import read_any_measure


def named_measure(model: Model, measure: Any, place: str) -> AnyMeasure:
    """The name of one of the model's measures, or an expression."""
    if isinstance(measure, str) and measure in model._measures:
        return model._measures[measure]
    field = Field(measure, place, model._scope.with_hints(model._measures))
    return read_any_measure(field, model._scope, model._network) if isinstance(measure, str) else field.code()


def one_measure(model: Model, measure: Any, place: str = "measure") -> Code:
    if isinstance(found := named_measure(model, measure, place), tuple):
        return found
    if not isinstance(found, Derived):
        raise ModelError(
            f"{place}: {measure!r} is no function of the state. Here, give an expression of the counts."
        )
    name, _, what = found.rows[0].rpartition(".") if found.rows and len(found.code) == 1 else ("", "", "")
    if name in model.queues and what in ("mean", "empty", "full"):
        queue = model.queues.index(name)
        level = 0 if what == "empty" else model._network.capacities[queue]
        return count(queue) if what == "mean" else apply(Op.EQ, count(queue), number(level))
    raise ModelError(f"{place}: {measure!r} is worked out from means. Here, give an expression of the state.")


def settled(measures: Any) -> Any:
    """In a form that can be read more than once, and always in the same order."""
    if isinstance(measures, Parsed):
        return measures
    if isinstance(measures, set | frozenset):
        return sorted(measures, key=str)
    return list(measures) if is_listing(measures) and not hasattr(measures, "shape") else measures


def self_named(measures: Any) -> dict[str, Any]:
    """One measure or a list of them, each under its own text."""
    return {str(text): text for text in ([measures] if isinstance(measures, str) else measures)}


class Parsed(dict[str, AnyMeasure]):
    """Measures that have been read already."""


def means_among(measures: Mapping[str, AnyMeasure]) -> dict[str, Measure]:
    """Those that are means over time."""
    return {name: each for name, each in measures.items() if isinstance(each, tuple | Derived)}


def chosen_measures(model: Model, measures: Any) -> dict[str, AnyMeasure]:
    if isinstance(measures, Parsed):
        return measures
    if measures is None:
        return model._measures
    if isinstance(measures, str) or (is_listing(measures) and not hasattr(measures, "items")):
        return {name: named_measure(model, text, "measures") for name, text in self_named(measures).items()}
    return model._parse_measures(measures)
