"""Questions about time."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from gpupsi._api.arguments import checked_network, takes
from gpupsi._api.keywords import PassageKeywords, TransientKeywords
from gpupsi._clock import working_time
from gpupsi._errors import GpupsiError
from gpupsi._methods.means import run as means
from gpupsi._methods.means.request import Request
from gpupsi._model.derived import summed
from gpupsi._model.fields import Field
from gpupsi._model.measures import chosen_measures, one_measure
from gpupsi._model.model import Model, plain
from gpupsi._model.scope import Scope
from gpupsi._results.estimates import Estimates
from gpupsi._results.through_time import Passage, Transient
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.options import Options
from gpupsi._runs.progress import Progress
from gpupsi._runs.time_limit import OutOfTime
from gpupsi._version import FORMAT_VERSION

if TYPE_CHECKING:
    from gpupsi._methods.means.sampling import Sampling

_MOST_TIMES = 10_000
_METHODS = ("auto", "exact", "runs")


def _times(given: Any) -> list[float]:
    field = Field(plain(given, "times"), "times", Scope({}))
    return [item.rate() for item in (field.items(_MOST_TIMES) if isinstance(field.value, list) else [field])]


def _request(keywords: Mapping[str, Any], n: int | None, method: str) -> Request:
    if method not in _METHODS:
        raise GpupsiError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    return Request.of(keywords, n=n, method="forward" if method == "runs" else method)


def _answered(
    model: Model,
    request: Request,
    options: Options,
    task: dict[str, Any],
    answer: Callable[[Model, "Sampling"], Estimates],
) -> Estimates:
    from gpupsi._methods.means.sampling import Sampling

    def meaning(each: Model) -> object:
        return list(map(summed, chosen_measures(each, request.measures).values()))

    task, options = (
        means.task_of(task.pop("command"), model, request, options) | task,
        means.limited(request, options),
    )
    with (
        contextlib.closing(Checkpoint(options, model, task, meaning)) as store,
        Progress(options.progress, "analysing"),
    ):
        store.require_format(FORMAT_VERSION)
        try:
            return means.of_all_orders(
                model,
                request,
                options,
                "",
                lambda each, own, key: answer(each, Sampling(own, options, store, key, working_time())),
            )
        except OutOfTime:
            raise means.out_of_time(request) from None


@takes(Request, Options)
def transient(
    model: Model,
    times: Iterable[float] | float,
    n: int | None = None,
    *,
    steady: bool | Mapping[str, float] = False,
    method: str = "auto",
    **keywords: Unpack[TransientKeywords],
) -> Transient:
    """Find means and probabilities at given times: by default to ± 1 % of each measure's highest value.

    A customer's measure, such as ``wait(q) <= 2``, is then a mean over those who enter at that time.

    Parameters
    ----------
    model : Model
    times : list of float
    n : int, optional
        The number of runs; with `relative_error` or `seconds`, the most.
    steady : bool or mapping
        Start from the steady state, and not from the model's ``start``. Under schedules it is the periodic
        one, at the start of a period. A mapping gives other parameters, which hold until time 0.
    method : {'auto', 'exact', 'runs'}
        By default the solver where it is quick, and otherwise independent runs.
    {options}

    Returns
    -------
    Transient

    Raises
    ------
    ModelError
        If a measure is invalid, or `steady` asks for a steady state that there is not.

    References
    ----------
    Jensen (1953), *Markoff chains as an aid in the study of Markoff processes*.

    Examples
    --------
    >>> [round(each.value, 1) for each in transient(load("backlog"), [10, 50])["customers"]]
    [25.0, 9.1]
    """
    from gpupsi._methods.through_time import transient as method_

    request, asked = _request(keywords, n, method), _times(times)
    if not asked:
        raise GpupsiError("times: the list is empty. Give at least one time.")
    if not isinstance(steady, bool | Mapping):
        raise GpupsiError(f"steady is True, False or a mapping of parameters, not {steady!r}.")
    measures = (
        {} if request.report else chosen_measures(checked_network(model, "a transient"), request.measures)
    )

    def answer(each: Model, sampling: "Sampling") -> Estimates:
        before = (
            each.with_parameters(steady)._refitted(each._scope.fit) if isinstance(steady, Mapping) else each
        )
        return means.joined(
            method_.estimate(each, None if steady is False else before, measures, asked, sampling)
        )

    task = {"command": "transient", "times": asked, "steady": plain(steady, "steady")}
    found, timetable = _answered(model, request, Options.of(keywords), task, answer), model._network.timetable
    names = tuple(measures or means.measure_set_of(model, request).names)
    return Transient(
        np.array(asked), found, names, timetable.repeats_from if timetable and steady is not False else 0.0
    )


@takes(Request, Options)
def first_passage(
    model: Model,
    target: str,
    times: Iterable[float] | float = (),
    n: int | None = None,
    *,
    method: str = "auto",
    **keywords: Unpack[PassageKeywords],
) -> Passage:
    """Find the mean time from the model's start until a target is first reached, and the chance by given
    times.

    A small model is solved, and a larger one run. Where runs take too long, a weighted ensemble takes over.

    Parameters
    ----------
    model : Model
    target : str
        A condition, or the name of one of the model's measures.
    times : list of float, optional
    n : int, optional
        The number of runs.
    method : {'auto', 'exact', 'runs'}
        As in `transient`.
    {options}

    Returns
    -------
    Passage

    Raises
    ------
    CouplingError
        If no run reaches the target, and it is not known whether one could. None is ever cut short in
        silence.

    Examples
    --------
    >>> round(first_passage(load("standby"), "down == 3").mean.value)
    45183
    """
    from gpupsi._methods.through_time import passage

    code, asked = one_measure(checked_network(model, "a first passage"), target, "target"), _times(times)
    request = replace(_request(keywords, n, method), measures=target)
    task = {"command": "passage", "times": asked}
    found = _answered(
        model, request, Options.of(keywords), task, lambda each, own: passage.estimate(each, code, asked, own)
    )
    return Passage(np.array(asked), found, target)
