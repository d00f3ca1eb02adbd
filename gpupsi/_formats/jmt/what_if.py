"""A what-if analysis, as one parameter of the model and the values that a sweep gives it."""

import re
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from gpupsi._expressions import trees
from gpupsi._expressions.code import Op
from gpupsi._expressions.names import tidy
from gpupsi._expressions.trees import Tree
from gpupsi._formats.jmt.document import kind, number, whole
from gpupsi._formats.refusals import Unsupported

_MOST_STEPS = 1000
_JSIM = {
    "ArrivalRate": "arrival",
    "ServiceTimes": "service",
    "NumberOfCustomer": "customers",
    "PopulationMix": "mix",
}
_JMVA = {
    "Arrival Rates": "arrival",
    "Service Demands": "service",
    "Customer Numbers": "customers",
    "Population Mix": "mix",
}


class Speed(NamedTuple):
    """The factor on a law's rates, as a fraction."""

    numerator: Tree
    denominator: Tree

    def times(self, rate: Tree | float) -> Tree:
        return rate * self.numerator / self.denominator


def _nearest(value: Tree) -> Tree:
    return trees.call(Op.FLOOR, value + 0.5)


class Variation(NamedTuple):
    """What the file asks to vary."""

    varied: str = ""
    kind: str = ""
    station: str = ""
    first: float | None = None  # by default the model's own value
    last: float = 0.0
    steps: int = 0
    listed: tuple[float, ...] = ()


class WhatIf:
    """Of one class, the parameter is its own figure. Of all, it is a factor, or their total population."""

    def __init__(self, variation: Variation, populations: dict[str, int], taken: list[str]) -> None:
        self.variation, self.populations, self.base = variation, populations, None if variation.kind else 1.0
        own = {"arrival": "arrival_rate", "service": "service_demand" if variation.listed else "service_time"}
        self.name = variation.varied
        if variation.varied in own:
            self.name = own[variation.varied] if variation.kind else f"{variation.varied}_factor"
        while self.name in taken:
            self.name += "_"
        self.is_used = False

    def speed(self, varied: str, station: str, name: str, mean: float) -> Speed | None:
        """Of a law with this mean. None if the analysis leaves it alone."""
        variation = self.variation
        if (
            variation.varied != varied
            or variation.kind not in ("", name)
            or (varied == "service" and station != variation.station)
        ):
            return None
        own = 1 / mean if varied == "arrival" else mean
        self.is_used, self.base = True, own if variation.kind else 1.0
        parameter, base = trees.name(self.name), trees.tree(self.base)
        return Speed(parameter, base) if varied == "arrival" else Speed(base, parameter)

    def population(self, name: str) -> Tree | None:
        (varied, own, *_), total = self.variation, sum(self.populations.values())
        parameter = trees.name(self.name)
        if varied == "mix" and total and own in self.populations and len(self.populations) == 2:
            self.is_used, self.base = True, self.populations[own] / total
            first = _nearest(parameter * total)
            return first if name == own else total - first
        if varied != "customers" or own not in ("", name) or not total:
            return None
        self.is_used, self.base = True, self.populations[name] if own else total
        return parameter if own else _nearest(parameter * self.populations[name] / total)

    def _values(self, base: float) -> list[float]:
        varied, own, _, first, last, steps, listed = self.variation
        if listed:
            return (
                [round(base * value) for value in listed]
                if varied == "customers" and not own
                else list(listed)
            )
        if varied != "customers":
            return np.linspace(base if first is None else first, last / (1 if own else 100), steps).tolist()
        total = sum(self.populations.values())  # JSIM counts every class in its last value
        totals = range(total, max(min(int(last), total + 10**5), total) + 1)
        whole_ones = [
            n for n in totals if own or all(n * each % total == 0 for each in self.populations.values())
        ]
        return [
            whole_ones[k * (len(whole_ones) - 1) // max(steps - 1, 1)] - total + base for k in range(steps)
        ]

    def sections(self) -> dict[str, Any]:
        if not self.is_used or self.base is None:
            return {}
        values = [float(f"{value:.12g}") for value in self._values(self.base)]
        return {"parameters": {self.name: self.base}, "sweep": {self.name: list(dict.fromkeys(values))}}


def of_jsim(root: Element) -> Variation:
    found = next(
        (each for each in root.iter("parametric") if each.get("enabled", "").lower() == "true"), None
    )
    if found is None:
        return Variation()
    if (varied := _JSIM.get(kind(found).removesuffix("ParametricAnalysis"))) is None:
        raise Unsupported(kind(found))
    fields = {
        re.sub("[^a-z]", "", each.get("name", "").lower()): tidy(each.get("value", "")) for each in found
    }
    is_single = not any("single" in key and value.lower() == "false" for key, value in fields.items())
    own = next((value for key, value in fields.items() if "class" in key and "single" not in key), "")
    station = next((value for key, value in fields.items() if "station" in key), "")
    first = number(fields["from"], "what-if") if "from" in fields and varied == "mix" else None
    steps = min(max(whole(fields.get("steps"), "what-if"), 1), _MOST_STEPS)
    return Variation(
        varied, own if is_single else "", station, first, number(fields.get("to"), "what-if"), steps
    )


def of_jmva(root: Element) -> Variation:
    if (found := root.find("whatIf")) is None:
        return Variation()
    listed = tuple(number(each, "what-if") for each in found.get("values", "").split(";") if each.strip())
    if (varied := _JMVA.get(found.get("type", ""))) is None or not listed:
        raise Unsupported(found.get("type", ""))
    return Variation(
        varied, tidy(found.get("className", "")), tidy(found.get("stationName", "")), listed=listed
    )
