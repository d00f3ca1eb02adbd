"""A small forward run that learns how long samples take, and whether they need splitting.

A box run forward for h events has the law of one run from h events back, so a single run gives the
chance of being settled at every horizon.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._analysis.faults import several_classes
from gpupsi._backends.base import Backend
from gpupsi._driver import diagnosis
from gpupsi._driver.batch import Batch
from gpupsi._driver.lag import best_lag
from gpupsi._driver.schedule import Plan, grid
from gpupsi._driver.settings import Settings
from gpupsi._driver.splitting import states_to_follow
from gpupsi._driver.trial import coupling_trial
from gpupsi._events.stream import Stream
from gpupsi._expressions.code import Code

_STREAM = Stream(seed=0, first=2**63)  # the plan changes no sample, so any stream will do
_TRIALS = 4  # samples in a trial of splitting: few, as a failed one is dear
_WORTH_COMPILING = 2**24  # events that all the samples would be followed for
_STALLED = 0.85  # boxes have stalled if a fourfold horizon leaves this much of their log size
_PATIENCE = 2**11  # times the backend's split_cost: events after which a stall calls for a search


def learn(
    facts: Facts, backend: Backend, codes: Sequence[Code] | None, settings: Settings, samples: int
) -> Plan:
    system, limit = backend.system, settings.horizon_limit(backend.system)
    if not settings.accept_unfinished:
        diagnosis.refuse(facts.forgotten_start)
    if facts.goes_by_start:
        trial = coupling_trial(facts, backend, None)
        trial = trial if trial.horizon or not codes else coupling_trial(facts, backend, codes)
        splits = trial.splits and (system.plain or settings.split_states != 0)
        if splits and (plan := _try_splitting(backend, codes, settings, trial.horizon, 0, is_known=True)):
            return plan
        is_bounded = settings.max_horizon is not None or settings.accept_unfinished
        if system.plain or (
            (trial.splits or not trial.horizon) and not is_bounded and not settings.split_states
        ):
            raise diagnosis.stalled_error(system, facts.faults.several_classes)
    batch = Batch(backend, _STREAM, min(max(samples // 128, min(backend.granule, 256)), 1024), codes)
    classical = settings.split_states is not None and settings.split_states >= system.size
    horizons, survival, sizes = [0], [1.0], {0: float(min(system.size, 2**62))}
    look_at, searched = 32 * backend.split_cost, settings.accept_unfinished
    for horizon in grid():
        horizon = min(horizon, limit)
        left = batch.bound(batch.all, horizons[-1], horizon, fresh=not horizons[-1]).size
        horizons.append(horizon)
        survival.append(min((left + 0.5) / (batch.all.size + 1), survival[-1]))
        median = next((h for h, share in zip(horizons, survival, strict=True) if share <= 0.5), limit)
        if horizon == limit or (not classical and (left <= batch.all.size // 64 or horizon > 64 * median)):
            break
        if (horizon < look_at or (survival[-1] <= 0.5 and not classical)) and (
            horizon != median or horizon < look_at / 2
        ):
            continue
        look_at *= 2
        sizes[horizon] = system.median_size(backend.download(batch.boxes).astype(np.int64))
        spreads = np.log(list(sizes.values())[1:])
        is_stalled = classical or (
            horizon < median and len(spreads) > 2 and spreads[-1] >= _STALLED * spreads[-3]
        )
        # Envelopes that do meet in the end may still be slower than splitting, if their boxes start small.
        affordable = int(horizon * backend.event_cost / backend.split_cost)
        if is_stalled or samples * affordable >= _WORTH_COMPILING:
            size = min(each for at, each in sizes.items() if at <= affordable or is_stalled)
            if plan := _try_splitting(
                backend, codes, settings, max(affordable, horizon // backend.split_cost), size
            ):
                return plan
        if is_stalled and not (searched or facts.goes_by_start) and horizon >= _PATIENCE * backend.split_cost:
            diagnosis.refuse(several_classes(system))
            searched = True
    plan = Plan(tuple(horizons[1:]), tuple(survival[1:]), classical)
    return replace(plan, lag=best_lag(backend, codes, plan, _STREAM, batch.all.size, samples))


def _try_splitting(
    backend: Backend,
    codes: Sequence[Code] | None,
    settings: Settings,
    horizon: int,
    box_size: float,
    is_known: bool = False,
) -> Plan | None:
    """A plan, if splitting settles most samples from a horizon that costs what the envelopes have had."""
    system = backend.system
    if states_to_follow(system, box_size) > settings.split_limit(system, horizon):
        return None

    def failures(size: int, horizon: int) -> float:
        batch, limit = Batch(backend, _STREAM, size, codes), settings.split_limit(system, horizon)
        return (batch.follow(np.arange(size), horizon, limit, 2**13 * horizon).size + 0.5) / (size + 1)

    if not is_known and failures(_TRIALS, horizon) >= 0.5:
        return None
    curve = {horizon: failures(4 * _TRIALS, horizon)}
    while curve[horizon] < 0.9 and horizon > 8:
        horizon = horizon * 2 // 3
        curve[horizon] = failures(4 * _TRIALS, horizon)
    horizons = sorted(curve)
    survival = np.minimum.accumulate([curve[horizon] for horizon in horizons])
    return Plan(tuple(horizons), (*survival[:-1].tolist(), min(float(survival[-1]), 0.5)), splits_first=True)
