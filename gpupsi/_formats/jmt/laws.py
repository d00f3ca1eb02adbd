"""JMT's distributions, as laws of service or of the time between arrivals."""

import math
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from gpupsi import _limits
from gpupsi._errors import ModelError
from gpupsi._expressions import trees
from gpupsi._expressions.code import Op
from gpupsi._expressions.parser import parse
from gpupsi._expressions.trees import Tree
from gpupsi._formats.jmt.document import kind, number, parts, values, whole
from gpupsi._formats.refusals import Unsupported
from gpupsi._model.fields import Field
from gpupsi._model.measurements import read_times
from gpupsi._model.network import PhaseType
from gpupsi._model.scope import Scope
from gpupsi._model.service import mean_rate, mean_time, read_interarrival, read_service

_RATES = ("rate", "rates", "generator", "d0", "d1")


class Law(NamedTuple):
    keys: dict[str, Any]  # as in a model file
    note: str = ""
    speed: Tree | None = None  # a factor on its rates, which a what-if analysis varies

    @property
    def is_exponential(self) -> bool:
        return bool(self.keys["kind"] == "exponential")

    def mean(self, place: str) -> float:
        field = Field(self.keys, place, Scope({}))
        law = read_interarrival(field) if self.keys["kind"] == "map" else read_service(field)
        if isinstance(law, PhaseType):
            return mean_time(law)
        return 1 / ((law if isinstance(law, float) else mean_rate(law)) or 1 / _limits.MAGNITUDE)

    def at_speed(self) -> dict[str, Any]:
        """Its keys, with the speed in them."""

        def scaled(value: Any, op: Op) -> Any:
            if isinstance(value, list):
                return [scaled(each, op) for each in value]
            return trees.call(op, value, self.speed) if value and self.speed else value

        ops = dict.fromkeys(_RATES, Op.MUL) | dict.fromkeys(
            ("mean", "sd", "low", "high", "scale", "values"), Op.DIV
        )
        return {key: scaled(value, ops[key]) if key in ops else value for key, value in self.keys.items()}


def exponential(rate: float | Tree, note: str = "") -> Law:
    return Law({"kind": "exponential", "rate": rate}, note)


def read_law(strategy: Element, place: str, folder: Path, count: Tree | None) -> Law:
    """`count` is the station's customers. It is None for arrivals."""
    if kind(strategy) == "LoadDependentStrategy" and count:
        return _load_dependent(strategy, place, count)
    if kind(strategy) != "ServiceTimeStrategy" or len(own := parts(strategy)) != 2:
        raise Unsupported(f"the strategy {kind(strategy)}")
    name, given = kind(own[0]).removesuffix("Distr"), parts(own[1])
    if name in ("MAP", "MMPP2") and count:
        raise Unsupported(f"service times that depend on each other ({name})")
    if name in ("MAP", "PhaseType") and len(given) == 2:
        first, second = ([[number(x, place) for x in values(row)] for row in parts(each)] for each in given)
        if name == "MAP":
            return Law({"kind": "map", "d0": first, "d1": second})
        return Law({"kind": "phase-type", "initial": [x for row in first for x in row], "generator": second})
    if name == "Replayer":
        return _replayed("".join(values(own[1])), folder)
    if name not in _ARGUMENTS:
        raise Unsupported(f"the distribution {name}")
    if len(numbers := [number(x, place) for x in values(own[1])]) != _ARGUMENTS[name]:
        raise ModelError(
            f"{place}: {name} takes {_ARGUMENTS[name]} numbers, not {len(numbers)}. Correct it in JMT."
        )
    try:
        keys = _markovian(name, *numbers)
        return Law(keys) if keys else Law(_fitted(name, *numbers))
    except (ArithmeticError, ValueError):
        raise ModelError(f"{place}: {name} cannot have the numbers {numbers}. Correct them in JMT.") from None


_ARGUMENTS = {"Exponential": 1, "Deterministic": 1, "HyperExp": 3, "Coxian": 3, "MMPP2": 4}
_ARGUMENTS |= dict.fromkeys(("Erlang", "Gamma", "Uniform", "Lognormal", "Weibull", "Pareto", "Normal"), 2)


def _markovian(name: str, a: float, b: float = 0, c: float = 0, d: float = 0) -> dict[str, Any] | None:
    if name == "Exponential":
        return exponential(a).keys
    if name == "HyperExp":
        return {"kind": "hyperexponential", "probabilities": [a, 1 - a], "rates": [b, c]}
    if name == "Coxian":  # its probability is that of finishing after the first phase
        return {"kind": "coxian", "rates": [a, b], "proceed": [1 - c]}
    if name == "MMPP2":
        return {"kind": "map", "d0": [[-a - c, c], [d, -b - d]], "d1": [[a, 0], [0, b]]}
    if name in ("Erlang", "Gamma") and (phases := b if name == "Erlang" else a) in range(
        1, _limits.PHASES + 1
    ):
        return {"kind": "erlang", "phases": int(phases), "mean": _moments(name, a, b)[0]}
    return None


def _moments(name: str, a: float, b: float = 0) -> tuple[float, float]:
    """The mean and the squared coefficient of variation."""
    if name in ("Erlang", "Gamma"):  # a phase's rate and the phases; a shape and a scale
        return (b / a, 1 / b) if name == "Erlang" else (a * b, 1 / a)
    if name == "Uniform":
        return (a + b) / 2, ((b - a) / (a + b)) ** 2 / 3
    if name == "Lognormal":
        return math.exp(a + b**2 / 2), math.expm1(b**2)
    if name == "Weibull":
        return a * math.gamma(1 + 1 / b), math.gamma(1 + 2 / b) / math.gamma(1 + 1 / b) ** 2 - 1
    if name == "Pareto":
        if a <= 2:
            raise Unsupported("a Pareto distribution with no variance, which no phases can fit")
        return a * b / (a - 1), 1 / (a * (a - 2))
    return a, 0.0


def _fitted(name: str, a: float, b: float = 0) -> dict[str, Any]:
    if name in ("Uniform", "Normal"):
        return {
            "kind": name.lower(),
            **dict(zip(("low", "high") if name == "Uniform" else ("mean", "sd"), (a, b), strict=True)),
        }
    mean, scv = _moments(name, a, b)
    if name == "Pareto":
        return {"kind": "pareto", "shape": a, "scale": b}
    if name == "Deterministic":
        return {"kind": "deterministic", "mean": mean}
    return {"kind": "gamma" if name == "Erlang" else name.lower(), "mean": mean, "sd": mean * math.sqrt(scv)}


def _replayed(path: str, folder: Path) -> Law:
    """The path is one of the machine that saved the model, so only a file beside the model is read."""
    name = PureWindowsPath(path).name
    try:
        times = read_times(folder / name, None)
    except ModelError as error:
        raise Unsupported(f"the replayed trace {name!r}, which must be beside the model: {error}") from None
    return Law(
        {"kind": "empirical", "values": times},
        f"the times of {name!r} are drawn at random, not in their order.",
    )


def _load_dependent(strategy: Element, place: str, count: Tree) -> Law:
    rates = {}
    for step in (each for listed in parts(strategy) for each in parts(listed)):
        if len(own := parts(step)) not in (3, 4) or kind(own[1]) != "Exponential":
            raise Unsupported("load-dependent service that is not exponential")
        function = "".join(values(own[3])) if len(own) == 4 else ""
        rate = trees.tree(number("".join(values(own[2])), place))
        if function not in ("", "null"):
            try:
                mean = parse(function, Scope({}, ["n"]), place)
                rate = 1 / trees.of_code(mean, [trees.call(Op.MAX, count, 1)])
            except ModelError:
                raise Unsupported(f"the load-dependent mean {function[:40]!r}") from None
        rates[whole("".join(values(own[0])), place)] = rate
    if not rates:
        raise Unsupported("load-dependent service with no range")
    note = "The rate follows the count at all times, as in JMVA. JSIM fixes it when a service starts."
    return exponential(by_count(count, [(first, rates[first]) for first in sorted(rates)]), note)


def by_count(count: Tree, steps: list[tuple[int, Tree]]) -> Tree:
    """Each value holds from its count on. Halving keeps a long table shallow."""
    if len({value for _, value in steps}) == 1:
        return steps[0][1]
    half = len(steps) // 2
    below, above = by_count(count, steps[:half]), by_count(count, steps[half:])
    return trees.call(Op.IF, trees.call(Op.LT, count, steps[half][0]), below, above)
