"""What the public calls share: their declared options, and the checks of a model."""

import contextlib
import functools
import inspect
import os
import textwrap
import typing
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from gpupsi._analysis.facts import facts_of
from gpupsi._declared import Declared
from gpupsi._errors import GpupsiError, enough_memory, notice, suggestion
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model
from gpupsi._runs.options import Options
from gpupsi._runs.progress import Progress
from gpupsi._runs.watching import watched

Function = TypeVar("Function", bound=Callable[..., Any])


def takes(*groups: type[Declared]) -> Callable[[Function], Function]:
    """Spells out a call's `**keywords` in its signature, and in place of its docstring's {options}."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        types = typing.get_type_hints(typing.get_args(rest.annotation)[0])
        options = {name: each for group in groups for name, each in group.options().items() if name in types}
        added = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=types[name]
            )
            for name, each in options.items()
        ]
        signature = signature.replace(parameters=[*own, *added])

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for name in keywords.keys() - signature.parameters:
                cure = suggestion(name, signature.parameters)
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {name!r}. {cure}")
            with enough_memory("Ask for less at once."):
                return function(*arguments, **keywords)

        entries = [
            f"{name} : {each.kind}\n{textwrap.indent(textwrap.fill(each.help, 96), ' ' * 4)}"
            for name, each in options.items()
        ]
        call.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("{options}", "\n".join(entries))
        vars(call).update(__signature__=signature, _options=options)
        return cast(Function, call)

    return decorate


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


@contextlib.contextmanager
def warning_of(*models: Any, options: Options | None = None, couples: bool = True) -> Iterator[None]:
    """Gives notice of the models' faults, and shows that the call is at work until it ends. A call that
    several closed classes defeat says so in its error."""
    options, networks = (
        options or Options(),
        [each._network for each in map(checked_model, models) if isinstance(each, Model)],
    )
    with Progress(options.progress, "analysing"):
        faults = watched(options, "analysing", lambda: [facts_of(network).faults for network in networks])
        for warning in dict.fromkeys(warning for each in faults for warning in each.warnings):
            notice(warning)
        yield
    for reason in dict.fromkeys(each.several_classes for each in faults if each.several_classes and couples):
        notice(f"this model cannot couple: {reason}")
