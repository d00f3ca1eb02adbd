"""What the public calls share: checks of the model, and the docs of their common arguments."""

import inspect
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

from gpupsi._errors import GpupsiError
from gpupsi._model.chain import Chain
from gpupsi._model.expression import Code
from gpupsi._model.fields import Field
from gpupsi._model.model import Model

Function = TypeVar("Function", bound=Callable[..., Any])

_COMMON = """\
seed : int, optional
    From 0 to 2**64 - 1. Without one, a fresh one is drawn and reported in the result.
start : int
    The index of the first sample. Sample i depends only on the model, the seed and i.
confidence : float
    The level of the intervals.
backend : {'auto', 'cuda', 'cpu', 'numpy'}
    All give the same result. 'auto' takes the first that works.
threads : int, optional
    CPU threads; by default, one for each core.
device : int, list of int or 'all', optional
    The GPUs to use; by default, the first.
client : dask.distributed.Client, optional
    Run on this cluster, where each worker picks its own backend.
progress : bool, optional
    Show a bar during long work; by default, only on a terminal.
phase_bounds : {'set', 'interval'}
    How the envelopes bound a server's phase. Sets couple sooner.
split : int, optional
    Once the envelopes of a stubborn sample hold at most this many states, follow them all.
    0 turns splitting off. By default it grows with the horizon, from 256 to 2**20.
max_horizon : int, optional
    The most events to go back. By default at least 2**24, and more for large models.
unfinished : {'error', 'bounds'}
    What becomes of a sample that has not coupled at `max_horizon`.
checkpoint : str or path, optional
    A folder that records progress. Repeat the call to resume, or to extend it."""
_ENTRIES = {entry.partition(" ")[0]: entry for entry in re.split(r"\n(?! )", _COMMON)}


def documented(function: Function) -> Function:
    """Puts the common arguments that the docstring does not describe itself in place of its {common}."""
    text, names = inspect.cleandoc(function.__doc__ or ""), inspect.signature(function).parameters
    entries = [_ENTRIES[name] for name in names if name in _ENTRIES and f"\n{name} :" not in text]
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


def self_named(measures: Any) -> dict[str, Any] | None:
    """One measure or a list of them, each under its own text. None if they are given in another way."""
    if not isinstance(measures, str | list | tuple):
        return None
    return {str(text): text for text in ([measures] if isinstance(measures, str) else measures)}


def chosen_measures(model: Model, measures: Any) -> dict[str, Code]:
    if measures is None:
        return model._measures
    if (listed := self_named(measures)) is not None:
        return {name: one_measure(model, text, "measures") for name, text in listed.items()}
    return model._parse_measures(measures)
