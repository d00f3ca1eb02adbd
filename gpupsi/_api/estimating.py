"""Estimates of means, and exact values."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from gpupsi._api.arguments import checked_network, takes, warning_of
from gpupsi._api.keywords import EstimateKeywords, RareKeywords
from gpupsi._errors import enough_memory
from gpupsi._methods.means.request import Request
from gpupsi._methods.rare.settings import EnsembleSettings
from gpupsi._model.chain import Chain
from gpupsi._model.measures import settled
from gpupsi._model.model import Model
from gpupsi._results.estimates import Estimates, Sweep
from gpupsi._results.exact import Solution
from gpupsi._results.rare import RareEvent
from gpupsi._runs.options import Options


@takes(Request, Options)
def estimate(model: Model | Chain, n: int | None = None, **keywords: Unpack[EstimateKeywords]) -> Estimates:
    """Estimate steady-state means and probabilities, with confidence intervals, in flat memory.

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
    >>> round(estimate(load("cox_tandem"), 10**5, seed=1)["first"].value, 1)
    6.4
    """
    from gpupsi._methods.means import run as means

    with warning_of(model):
        return means.run(model, Request.of(keywords, n=n), Options.of(keywords))


@takes(Request, Options)
def sweep(
    model: Model,
    parameters: Mapping[str, Iterable[float]] | None = None,
    n: int | None = None,
    **keywords: Unpack[EstimateKeywords],
) -> Sweep:
    """Run `estimate` at every combination of some parameters' values.

    Rates and capacities are data to the kernels, so they are compiled once. All points share the seed,
    which makes curves smooth; each interval holds by itself.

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
    with warning_of(*(models := sweeps.grid(network, parameters))):
        return sweeps.run(model, parameters, models, request, options)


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

    with warning_of(checked_network(model, "a rare event")):
        return rare.run(model, measure, EnsembleSettings.of(keywords), Options.of(keywords))


def solve(
    model: Model | Chain,
    *,
    measures: Mapping[str, Any] | Iterable[Any] | str | None = None,
    report: bool = False,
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
    from gpupsi._methods.solver.run import solve_chain, solve_network

    with warning_of(model, couples=False), enough_memory("Use estimate."):
        if isinstance(model, Chain):
            return solve_chain(model, settled(measures))
        return solve_network(model, settled(measures), report)
