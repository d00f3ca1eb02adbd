"""Estimates over a grid of parameters."""

import contextlib
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpupsi._analysis.facts import facts_of
from gpupsi._errors import GpupsiError, ModelError, UnstableError
from gpupsi._expressions.names import tidy
from gpupsi._methods.means.exact import Exact
from gpupsi._methods.means.request import Request
from gpupsi._methods.means.run import exact_estimates, measure_set_of, run_estimate, task_of
from gpupsi._model.derived import summed
from gpupsi._model.measures import chosen_measures
from gpupsi._model.model import Model
from gpupsi._model.scope import Scope
from gpupsi._results.estimates import Estimates, Sweep
from gpupsi._runs.checkpoint import Checkpoint
from gpupsi._runs.options import Options

MOST_POINTS = 10_000  # each is a model, and all are checked before the first runs


def run(model: Model, parameters: Any, models: list[Model], request: Request, options: Options) -> Sweep:
    """`models` are the grid's."""
    names = [str(Scope(model.parameters).spelling(tidy(name))) for name in parameters]
    points = [{name: each.parameters[name] for name in names} for each in models]
    if not (request.n is None and request.method in ("auto", "exact") and options.may_solve):
        options = _with_one_width(models, request, options)
    keys = [", ".join(f"{name} = {value!r}" for name, value in point.items()) for point in points]

    def meaning(network: Model) -> object:
        """Models that agree at their own parameters may differ at others."""
        return [
            (each._network, list(map(summed, chosen_measures(each, request.measures).values())))
            for each in map(network.with_parameters, points)
        ]

    with contextlib.closing(
        Checkpoint(options, model, task_of("sweep", model, request, options), meaning)
    ) as store:
        estimates = [
            _point(each, request, options, store, key) for each, key in zip(models, keys, strict=True)
        ]
    return Sweep(points, estimates)


def _with_one_width(models: list[Model], request: Request, options: Options) -> Options:
    """So that the kernels are compiled once."""
    from gpupsi._codegen.patterns import word_bits

    known = (facts_of(each._network) for each in models if request.method in ("auto", "samples"))
    bits = max(
        (word_bits(facts.uncut_system(options.phase_sets)) for facts in known if facts.is_elementary),
        default=8,
    )
    return replace(options, tuning=replace(options.tuning, least_bits=bits))


def _point(model: Model, request: Request, options: Options, store: Checkpoint, key: str) -> Estimates:
    try:
        return run_estimate(model, request, options, store, key)
    except UnstableError as error:
        measures = {} if request.report else chosen_measures(model, request.measures)
        values = dict.fromkeys(measures or measure_set_of(model, request).names, math.nan)
        found = Exact(values, {}, "no steady state", (str(error),))
        return replace(exact_estimates(found, model, store.seed, options), unstable=True)
    except ModelError as error:
        raise ModelError(f"at {key}: {error}") from None


def grid(model: Model, parameters: Any) -> list[Model]:
    try:
        values = [
            list(itertools.islice(each, MOST_POINTS + 1))
            for each in parameters.values()
            if not isinstance(each, str)
        ]
    except (AttributeError, TypeError):
        values = []
    if (
        not values
        or len(values) < len(parameters)
        or not 1 <= np.prod([float(len(each)) for each in values]) <= MOST_POINTS
    ):
        raise GpupsiError(
            f"a sweep takes lists of values, as in {{'rho': [0.5, 0.9]}}, for 1 to {MOST_POINTS:,} points."
        )
    return [
        model.with_parameters(dict(zip(parameters, point, strict=True)))
        for point in itertools.product(*values)
    ]
