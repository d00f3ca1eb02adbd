"""The public, frozen description of a network."""

import copy
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._checks import is_listing
from gpupsi._errors import ModelError, abridged, suggestion
from gpupsi._expressions.names import tidy
from gpupsi._model.derived import AnyMeasure
from gpupsi._model.fields import Field
from gpupsi._model.laws import fit_notes
from gpupsi._model.measurements import with_measurements
from gpupsi._model.network import UNLIMITED
from gpupsi._model.personal import read_any_measure
from gpupsi._model.reading import read_network, read_notes, read_parameters, read_scope, read_sweep
from gpupsi._model.scope import Scope


class Model:
    """A queueing network, in the same words as a model file.

    Parameters
    ----------
    queues : mapping
        Each queue's name, with a mapping of its keys.
    arrivals, routes, joins, events, regions : sequence of mappings, optional
        The entries of those sections. The keys ``from`` and ``class`` may be spelt ``from_`` and ``class_``.
    classes : mapping or list, optional
        Each class's name, with a mapping of its keys.
    forks, schedules : mapping, optional
        Each one's name, with a mapping of its keys.
    measures : mapping, optional
        Names, with an expression of the state for each, or ``{"report": expression}`` of the report's means.
    formulas : mapping, optional
        Names, with an expression for each that other expressions may use.
    sweep : mapping, optional
        For some parameters, the values that `sweep` takes by default.
    notes : sequence of str, optional
        Lines that every result repeats.
    parameters : mapping, optional
        Names, with a number for each. Any number in the model may be an expression of these.

    Raises
    ------
    ModelError
        With the place and the cure, if anything is invalid.

    Examples
    --------
    >>> Model(queues={"desk": {"capacity": 3, "rate": 1}}, arrivals=[{"rate": 1, "to": "desk"}])
    <gpupsi.Model with 1 queue: desk>
    """

    def __init__(
        self,
        queues: Mapping[str, Mapping[str, Any]],
        *,
        arrivals: Sequence[Mapping[str, Any]] = (),
        routes: Sequence[Mapping[str, Any]] = (),
        joins: Sequence[Mapping[str, Any]] = (),
        events: Sequence[Mapping[str, Any]] = (),
        measures: Mapping[str, Any] | None = None,
        parameters: Mapping[str, float | str] | None = None,
        classes: Mapping[str, Mapping[str, Any]] | Sequence[str] | None = None,
        regions: Sequence[Mapping[str, Any]] = (),
        formulas: Mapping[str, str] | None = None,
        sweep: Mapping[str, Sequence[float]] | None = None,
        notes: Sequence[str] = (),
        forks: Mapping[str, Mapping[str, Any]] | None = None,
        schedules: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        sections = {
            "notes": notes,
            "parameters": parameters,
            "classes": classes,
            "schedules": schedules,
            "queues": queues,
            "forks": forks,
            "formulas": formulas,
            "arrivals": arrivals,
            "routes": routes,
            "joins": joins,
            "events": events,
            "regions": regions,
            "measures": measures,
            "sweep": sweep,
        }
        given = {key: plain(value, key) for key, value in sections.items()}
        self._data = {
            key: value for key, value in given.items() if key == "queues" or value not in (None, [], {})
        }
        self._data = with_measurements(self._data, Path())
        self._read(0)

    def _read(self, fit: int) -> None:
        self._parameters = read_parameters(self._data.get("parameters", {}))
        self._scope = read_scope(self._data, self._parameters)
        self._scope.fit = fit
        self._network = read_network(self._data, self._scope)
        self._measures = self._parse_measures(self._data.get("measures", {}))
        self._notes = (*read_notes(self._data), *fit_notes(self._scope.fitted))
        self._sweep = read_sweep(self._data, self._scope)

    def _refitted(self, fit: int) -> "Model":
        """With coarser fits of its laws."""
        other = copy.copy(self)
        other._read(fit)
        return other

    @property
    def queues(self) -> tuple[str, ...]:
        """The queues' names, in the order of the samples' columns."""
        return tuple(self._scope.queues)

    @property
    def capacities(self) -> tuple[int | Any, ...]:
        """The queues' capacities, in the same order; ``math.inf`` for an unlimited one."""
        return tuple(math.inf if capacity == UNLIMITED else capacity for capacity in self._network.capacities)

    @property
    def classes(self) -> tuple[str, ...]:
        """The classes' names."""
        return self._network.classes

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters' values."""
        return dict(self._parameters)

    @property
    def measures(self) -> dict[str, Any]:
        """The measures' expressions, by name."""
        return {tidy(name): copy.copy(text) for name, text in self._data.get("measures", {}).items()}

    def with_parameters(self, parameters: Mapping[str, float | str]) -> "Model":
        """Return a copy with other values for some parameters.

        Parameters
        ----------
        parameters : mapping
            New values, for parameters that the model declares.

        Returns
        -------
        Model
        """
        return Model(**override(self._data, parameters))

    def to_dict(self) -> dict[str, Any]:
        """Return the model as plain data: valid as a JSON model file, and as ``Model(**data)``."""
        return copy.deepcopy(self._data)

    def _parse_measures(self, measures: Any) -> dict[str, AnyMeasure]:
        fields = Field(plain(measures, "measures"), "measures", self._scope).named()
        return {name: read_any_measure(field, self._scope, self._network) for name, field in fields.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and (self._network, self._measures) == (
            other._network,
            other._measures,
        )

    def __hash__(self) -> int:
        return hash(self._network)

    def __repr__(self) -> str:
        noun = "queues" if len(self.queues) > 1 else "queue"
        return f"<gpupsi.Model with {len(self.queues)} {noun}: {abridged(self.queues, 8)}>"


def override(data: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """A model's sections, with other values for some of its parameters."""
    fields = Field(data.get("parameters", {}), "parameters", Scope({})).named()
    values = {name: field.value for name, field in fields.items()}
    scope = Scope(dict.fromkeys(values, 0.0))
    for name, field in Field(plain(parameters, "parameters"), "parameters", scope).named().items():
        declared = scope.spelling(name)
        if declared is None:
            field.fail(f"the model has no such parameter. {suggestion(name, values)}")
        values[declared] = field.value
    return {**data, "parameters": values}


def plain(value: Any, place: str, depth: int = 0) -> Any:
    """A private copy made of JSON's types, so that the model can be stored and cannot change."""
    if depth > _limits.EXPRESSION_DEPTH:
        raise ModelError(f"{place.partition('.')[0]}: lists or tables are nested too deeply. Flatten them.")
    if type(getattr(value, "dist", None)).__module__.startswith("scipy.stats"):
        value = {
            "kind": "scipy",
            "name": value.dist.name,
            "arguments": list(value.args),
            "keywords": value.kwds,
        }
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, set | frozenset) and len(value) > 1:
        raise ModelError(f"{place}: a set has no order, and the order decides the samples. Give a list.")
    if hasattr(value, "to_dict") and is_listing(value):  # pandas: labels are names, unless they only count
        is_counted = value.ndim == 1 and list(value.index) == list(range(len(value)))
        if value.ndim == 1:
            value = list(value) if is_counted else value.to_dict()
        else:
            value = value.to_numpy().tolist()
    if isinstance(value, Mapping):
        for key in value:
            if not isinstance(key, str):
                raise ModelError(f"{place}: the key {key!r} must be text. Put it in quotes.")
        return {key: plain(item, f"{place}.{key}", depth + 1) for key, item in value.items()}
    if is_listing(value):
        return [plain(item, place, depth + 1) for item in value]
    if isinstance(value, numbers.Real) and not isinstance(value, int):
        return "inf" if value == math.inf else float(value)  # JSON has no infinity
    return value
