"""What the public calls share: checks of the model, and the docs of their common arguments."""

import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

from gpupsi._errors import GpupsiError
from gpupsi._model.chain import Chain
from gpupsi._model.expression import Code
from gpupsi._model.fields import Field
from gpupsi._model.model import Model

Function = TypeVar("Function", bound=Callable[..., Any])

_ARGUMENTS = {
    "seed": "int, optional\nFrom 0 to 2**64 - 1. Without one, a fresh one is drawn and reported in the result.",
    "start": "int\nThe index of the first sample. Sample i depends only on the model, the seed and i.",
    "confidence": "float\nThe level of the intervals.",
    "backend": "{'auto', 'cuda', 'cpu', 'numpy'}\nAll give the same result. 'auto' takes the first that works.",
    "threads": "int, optional\nCPU threads; by default, one for each core.",
    "device": "int, list of int or 'all', optional\nThe GPUs to use; by default, the first.",
    "client": "dask.distributed.Client, optional\nRun on this cluster, where each worker picks its own backend.",
    "progress": "bool, optional\nShow a bar during long work; by default, only on a terminal.",
    "phase_bounds": "{'set', 'interval'}\nHow the envelopes bound a server's phase. Sets couple sooner.",
    "split": (
        "int, optional\nOnce the envelopes of a stubborn sample hold at most this many states, follow them all.\n"
        "0 turns splitting off. By default it grows with the horizon, from 256 to 2**20."
    ),
    "max_horizon": "int, optional\nThe most events to go back. By default at least 2**24, and more for large models.",
    "unfinished": "{'error', 'bounds'}\nWhat becomes of a sample that has not coupled at `max_horizon`.",
    "checkpoint": "str or path, optional\nA folder that records progress. Repeat the call to resume, or to extend it.",
}


def documented(function: Function) -> Function:
    """Puts the common arguments that the docstring does not describe itself in place of its {common}."""
    text = inspect.cleandoc(function.__doc__ or "")
    names = [
        name
        for name in inspect.signature(function).parameters
        if name in _ARGUMENTS and f"\n{name} :" not in text
    ]
    entries = [f"{name} : {_ARGUMENTS[name]}".replace("\n", "\n    ") for name in names]
    function.__doc__ = text.replace("{common}", "\n".join(entries))
    return function


def checked_model(model: Any) -> Model | Chain:
    if not isinstance(model, Model | Chain):
        cure = (
            "Pass gpupsi.load(path)." if isinstance(model, str | os.PathLike) else "Wrap it in one of them."
        )
        raise GpupsiError(f"expected a gpupsi.Model or gpupsi.Chain, not a {type(model).__name__}. {cure}")
    return model


def checked_network(model: Any, what: str) -> Model:
    if isinstance(found := checked_model(model), Chain):
        raise GpupsiError(
            f"{what} needs a queueing network. An explicit chain can be sampled, estimated and solved."
        )
    return found


def one_measure(model: Model, measure: Any, place: str = "measure") -> Code:
    """The name of one of the model's measures, or an expression."""
    if isinstance(measure, str) and measure in model._measures:
        return model._measures[measure]
    return Field(measure, place, model._scope.with_hints(model._measures)).code()


def chosen_measures(model: Model, measures: Any) -> dict[str, Code]:
    if measures is None:
        return model._measures
    if isinstance(measures, str | list | tuple):
        measures = {str(text): text for text in ([measures] if isinstance(measures, str) else measures)}
        return {name: one_measure(model, text, "measures") for name, text in measures.items()}
    return model._parse_measures(measures)
