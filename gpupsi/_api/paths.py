"""How runs unfold: coupling times, one sample's rounds, and forward paths."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from gpupsi._api.arguments import checked_network, takes, warning_of
from gpupsi._api.keywords import Seeded, SimulateKeywords, TimesKeywords
from gpupsi._checks import choice, whole, within
from gpupsi._errors import GpupsiError
from gpupsi._events.stream import Stream
from gpupsi._limits import DRAWN_STATES
from gpupsi._model.fields import Field
from gpupsi._model.model import Model, plain
from gpupsi._results.exact import Trajectory
from gpupsi._results.times import CouplingTimes
from gpupsi._runs.options import LAST_INDEX, Options, seed_or_fresh


@takes(Options)
def coupling_times(
    model: Model,
    n: int,
    *,
    measure: str | None = None,
    direction: str = "backward",
    method: str = "samples",
    split: int = 0,
    **keywords: Unpack[TimesKeywords],
) -> CouplingTimes:
    """Measure coupling times, exact to the event. Runs are censored at `max_horizon`.

    Parameters
    ----------
    model : Model
    n : int
        The number of runs.
    measure : str, optional
        Time until this measure (a name or an expression) is settled, rather than the whole state.
    direction : {'backward', 'forward'}
        Backward: the least horizon that settles each sample. Forward: when envelopes run forward first
        meet, which has the same law and costs about a fifth. With `measure` or `split` a forward run
        would have another law, so they are always timed backward.
    method : {'samples', 'pairs'}
        With 'pairs', time the meeting of two plain trajectories from the start, one of which lags. These
        times bound a simulation's distance from steady state: see the result's ``warm_up``.
    split : int
        Time the algorithm that splits at this many states. By default, the envelopes alone.
    {options}

    Returns
    -------
    CouplingTimes

    Raises
    ------
    CouplingError
        If the model cannot couple, and no `max_horizon` is given.

    References
    ----------
    Vie (2010) and Vincent (2008), whose bounds the result gives where they apply. Biswas, Jacob and
    Vanetti (2019), *Estimating convergence of Markov chains with L-lag couplings*.

    Examples
    --------
    >>> round(coupling_times(load("critical_line"), 2000, seed=1).mean.value, -2)
    4100.0
    """
    from gpupsi._methods.coupling_times import meeting
    from gpupsi._methods.coupling_times import run as times

    options = Options.of(keywords, split=split or 0)
    with warning_of(checked_network(model, "a study of coupling times"), options=options):
        if choice("method", method, "samples", "pairs") == "pairs":
            if measure is not None or split:
                raise GpupsiError(
                    "pairs meet as whole states, and are never split. Leave out measure and split."
                )
            return meeting.run(model, n, options)
        return times.run(model, n, measure, choice("direction", direction, "backward", "forward"), options)


@takes(Options)
def plot_envelopes(
    model: Model,
    *,
    queues: Iterable[str] | str | None = None,
    split: int = 32,
    index: int = 0,
    **keywords: Unpack[Seeded],
) -> Any:
    """Draw one sample's envelopes over its last doubling rounds, and its trajectories after the split.

    Parameters
    ----------
    model : Model
    queues : str or list of str, optional
        The queues to show; by default the first three.
    split : int
        Follow every state once the envelopes hold at most this many, up to 4,096; 0 for never.
    index : int
        Which sample.
    {options}

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    CouplingError
        If the sample takes too many events to draw.

    Examples
    --------
    >>> len(plot_envelopes(load("cox_tandem"), seed=1).axes)
    2
    """
    from gpupsi._methods.draws.rounds import last_rounds
    from gpupsi._results.rounds import figure_of

    with warning_of(checked_network(model, "a plot of envelopes")):
        shown = Field(
            plain(model.queues[:3] if queues is None else queues, "queues"), "queues", model._scope
        ).queues()
        stream = Stream(seed_or_fresh(Options.of(keywords).seed), whole("index", index, 0, LAST_INDEX - 1))
        rounds = last_rounds(model, stream, whole("split", split, 0, DRAWN_STATES))
        return figure_of(rounds, {model.queues[queue]: queue for queue in shown}, stream)


@takes(Options)
def simulate(
    model: Model,
    initial: Mapping[str, int] | Iterable[int] | None = None,
    *,
    events: int | None = None,
    duration: float | None = None,
    index: int = 0,
    **keywords: Unpack[SimulateKeywords],
) -> Trajectory:
    """Run one trajectory forward from a given state, on the CPU.

    Parameters
    ----------
    model : Model
    initial : mapping or sequence, optional
        The counts at time 0, by name (the others are empty) or in the order of ``model.queues``; by
        default the model's ``start``. A class is named like ``"queue.class"``. A busy phase-type server
        starts a fresh service.
    events : int, optional
        How many events to apply.
    duration : float, optional
        How long to run instead, in the model's unit of time.
    index : int
        Runs with one seed and different indices are independent.
    {options}

    Returns
    -------
    Trajectory

    Raises
    ------
    ModelError
        If a count is beyond its queue's capacity.

    Examples
    --------
    >>> simulate(load("cox_tandem"), {"q1": 20}, events=100).counts.shape
    (101, 2)
    """
    from gpupsi._methods.draws import simulation

    if (events is None) == (duration is None):
        raise GpupsiError("say how long to run: give either events or duration.")
    events = None if events is None else whole("events", events, 0)
    duration = None if duration is None else within("duration", duration, 0, math.inf)
    options = Options.of(keywords, start=whole("index", index, 0, LAST_INDEX - 1))
    with warning_of(checked_network(model, "a simulation")):
        return simulation.run(model, initial, events, duration, options)
