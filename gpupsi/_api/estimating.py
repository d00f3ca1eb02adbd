"""Estimates of means, and exact values."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

from gpupsi._api.arguments import checked_network, takes, warning_of
from gpupsi._api.keywords import AimKeywords, EstimateKeywords, RareKeywords
from gpupsi._errors import GpupsiError, enough_memory
from gpupsi._methods.means.request import Request
from gpupsi._methods.rare.settings import EnsembleSettings
from gpupsi._model.chain import Chain
from gpupsi._model.fields import Field
from gpupsi._model.measures import settled
from gpupsi._model.model import Model, plain
from gpupsi._model.rewards import reward_vectors
from gpupsi._model.scope import Scope
from gpupsi._results.estimates import Estimates, Sweep
from gpupsi._results.exact import Solution
from gpupsi._results.rare import RareEvent
from gpupsi._results.staffing import Staffing, Target
from gpupsi._runs.options import Options
from gpupsi._runs.time_limit import OutOfTime
from gpupsi._runs.watching import watched


@takes(Request, Options)
def estimate(model: Model | Chain, n: int | None = None, **keywords: Unpack[EstimateKeywords]) -> Estimates:
    """Find steady-state means and probabilities: by default to ± 1 %, by the cheapest method without bias.

    That may be product form, the solver, exact samples or coupled pairs. A call that gives `n`, a `method`,
    an option of exact samples or an existing checkpoint keeps its method. One that names a backend or a
    cluster samples there.

    Parameters
    ----------
    model : Model or Chain
    n : int, optional
        The number of samples; with `relative_error` or `seconds`, the most.
    {options}

    Returns
    -------
    Estimates

    Raises
    ------
    CouplingError
        If a sample does not couple, or a pair does not meet. None is ever dropped: that would bias the rest.
    ModelError
        If a measure is invalid or is undefined in a state that occurs, or an unlimited queue is unstable.

    References
    ----------
    Vincent (2005), *On monotonicity of finite capacity queueing networks and their perfect simulation*,
    algorithm 4: a sample stops as soon as all the measures are settled. Jacob, O'Leary and Atchadé (2020),
    *Unbiased Markov chain Monte Carlo methods with couplings*.

    Examples
    --------
    >>> round(estimate(load("cox_tandem"))["first"].value, 1)
    6.4
    """
    return estimated(model, Request.of(keywords, n=n), Options.of(keywords))


def estimated(model: Model | Chain, request: Request, options: Options) -> Estimates:
    from gpupsi._methods.means import run as means

    try:
        with warning_of(model, options=means.limited(request, options), couples=False):
            return means.run(model, request, options)
    except OutOfTime:
        raise means.out_of_time(request) from None


@takes(Request, Options)
def sweep(
    model: Model,
    parameters: Mapping[str, Iterable[float]] | None = None,
    n: int | None = None,
    **keywords: Unpack[EstimateKeywords],
) -> Sweep:
    """Run `estimate` at every combination of some parameters' values.

    Rates and capacities are data to the kernels, so they are compiled once. All points share the seed,
    which makes curves smooth; each interval holds by itself. A point that has no steady state is kept, and
    marked ``unstable``.

    Parameters
    ----------
    model : Model
    parameters : mapping, optional
        For each parameter to vary, its values. By default the model's own sweep, or what-if analysis.
    n : int, optional
        As in `estimate`, for each point.
    {options}

    Returns
    -------
    Sweep

    Raises
    ------
    ModelError
        If the model is invalid at some point. That is found before any point runs.

    Examples
    --------
    >>> arrivals = [{"rate": "rho", "to": "q"}]
    >>> queue = Model({"q": {"capacity": 5, "rate": 1}}, arrivals=arrivals, parameters={"rho": 1})
    >>> [round(e.value, 1) for e in sweep(queue, {"rho": [0, 1]}, 10**5, measures="q", seed=1)["q"]]
    [0.0, 2.5]
    """
    return swept(model, parameters, Request.of(keywords, n=n), Options.of(keywords))


def swept(model: Model, parameters: Any, request: Request, options: Options) -> Sweep:
    from gpupsi._methods.means import sweep as sweeps

    network = checked_network(model, "a sweep")
    parameters = network._sweep if parameters is None else parameters
    with warning_of(*(models := sweeps.grid(network, parameters)), options=options, couples=False):
        return sweeps.run(model, parameters, models, request, options)


@takes(Request, Options)
def staff(
    model: Model,
    parameter: str,
    measure: str,
    *,
    at_least: float | None = None,
    at_most: float | None = None,
    between: tuple[float, float] | None = None,
    **keywords: Unpack[AimKeywords],
) -> Staffing:
    """Find the least or greatest value of a parameter at which a measure meets a target.

    It is the least where more of the parameter helps, as with servers, and the greatest where it harms, as
    with demand. A value with no steady state meets no target.

    Parameters
    ----------
    model : Model
    parameter : str
    measure : str
        The name of one of the model's measures, or an expression.
    at_least, at_most : float
        The target. Give one.
    between : pair of floats, optional
        Where to search. By default the search goes outwards from the parameter's own value.
    {options}

    Returns
    -------
    Staffing

    Raises
    ------
    GpupsiError
        If the target is met at every value that was tried, or at none.

    Examples
    --------
    >>> desk = {"desk": {"servers": "c", "rate": 1}}
    >>> model = Model(desk, arrivals=[{"rate": 4, "to": "desk"}], parameters={"c": 5})
    >>> staff(model, "c", "desk.wait", at_most=0.1).value
    7.0
    """
    from gpupsi._methods.means import staffing

    bounds = [
        Field(plain(each, "the target"), "the target", Scope({})).number()
        for each in (at_least, at_most)
        if each is not None
    ]
    if len(bounds) != 1:
        raise GpupsiError("give the target as either at_least or at_most.")
    ends = (
        None
        if between is None
        else [each.number() for each in Field(plain(between, "between"), "between", Scope({})).items(2)]
    )
    if ends is not None and len(set(ends)) != 2:
        raise GpupsiError("between takes two values, as in (10, 30).")
    options, target = Options.of(keywords), Target(measure, bounds[0], at_most is None)
    with warning_of(checked_network(model, "staffing"), options=options, couples=False):
        return staffing.find(model, parameter, target, ends, Request.of(keywords, measures=measure), options)


@takes(EnsembleSettings, Options)
def rare_event(model: Model, measure: str | None = None, **keywords: Unpack[RareKeywords]) -> RareEvent:
    """Estimate a tiny steady-state probability with a weighted ensemble started from exact samples.

    Each replicate is unbiased whatever the settings; they decide its variance. Those left out are chosen
    from the model and a pilot, which is then discarded. Check the result's ``trusted``.

    Parameters
    ----------
    model : Model
    measure : str, optional
        The name of one of the model's measures, or an expression. By default the model's only measure.
    {options}

    Returns
    -------
    RareEvent

    Raises
    ------
    ModelError
        If the measure is 0 in every state, or a level is invalid.

    References
    ----------
    Huber and Kim (1996), *Weighted-ensemble Brownian dynamics simulations for protein association
    reactions*.

    Examples
    --------
    >>> 1e-13 < rare_event(load("rare_overflow"), relative_error=0.3, seed=1).value < 2e-12
    True
    """
    from gpupsi._methods.rare import run as rare

    options = Options.of(keywords)
    with warning_of(checked_network(model, "a rare event"), options=options):
        return rare.run(model, measure, EnsembleSettings.of(keywords), options)


def solve(
    model: Model | Chain,
    *,
    measures: Mapping[str, Any] | Iterable[Any] | str | None = None,
    report: bool = False,
    progress: bool | None = None,
) -> Solution:
    """Compute the steady state of a model of up to five million states.

    Elimination gives every probability, however small, to nine digits. Where the state space is too wide
    for that, the solver iterates, and the result's ``error`` is a proved bound. A network with several closed
    classes gets the long run of its start, with a note.

    Parameters
    ----------
    model : Model or Chain
    measures : mapping, list or str, optional
        As in `estimate`.
    report : bool
        Give the standard report on each queue, beside any `measures`.
    progress : bool, optional
        As in `estimate`.

    Returns
    -------
    Solution

    Raises
    ------
    ModelError
        If a measure is undefined in a state that occurs, or an unlimited queue is unstable.
    GpupsiError
        If it is too large, or an iterative answer fails its check.

    References
    ----------
    Grassmann, Taksar and Heyman (1985), *Regenerative analysis and steady state distributions for Markov
    chains*.

    Examples
    --------
    >>> f"{solve(load('rare_overflow'))['overflow']:.6e}"
    '6.916736e-13'
    """
    from gpupsi._methods.means.run import one_point
    from gpupsi._methods.solver.everything import solve_model
    from gpupsi._methods.solver.run import solve_chain

    def solved() -> Solution:
        if isinstance(model, Chain):
            return solve_chain(model, reward_vectors(model, settled(measures)))
        return solve_model(model, settled(measures), report)

    options = Options(progress=progress)
    with warning_of(model, options=options, couples=False), enough_memory("Use estimate."):
        found = watched(options, "solving", solved)
    return replace(found, notes=(*found.notes, *one_point(model)))
