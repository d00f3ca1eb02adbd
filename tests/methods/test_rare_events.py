"""The weighted ensemble against a subtraction-free solution."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import gpupsi
from experiments.models import lowered, tandem
from experiments.rare_models import KINDS, RARE, behind_five
from gpupsi._events.relevance import pruned
from gpupsi._methods.rare import pilot
from gpupsi._results.rare import diagnose
from tests.helpers import ALARM, EXACT, FAULTS, covers, queue
from tests.oracles.counts import Oracle


def exactly(model):
    (text,), (states, chances) = model.measures.values(), Oracle(model.to_dict()).steady_state()
    return chances @ [
        eval(text, {}, dict(zip(model.queues, state, strict=False))) for state in states.tolist()
    ]


def test_rare_overflow_with_default_options():
    found = gpupsi.rare_event(gpupsi.load("rare_overflow"), "overflow", seed=1)
    assert found.trusted and (found.high - found.low) / 2 < 0.05 * found.value
    # Twice a 95 % half-width has a false-alarm rate of about ALARM.
    assert abs(found.value - EXACT["rare_overflow"]["overflow"]) < found.high - found.low


@pytest.mark.parametrize(
    "name", ["phase-type service", "shortest of two", "overflow with batches", "overloaded queue empties"]
)
def test_intervals_cover(name):
    """One run's replicates are dealt into 8 runs of 12. experiments/rare_events.py counts whole runs."""
    exact = exactly(RARE[name])
    assert 1e-20 < exact < 1e-9 and gpupsi.solve(RARE[name])["rare"] == pytest.approx(exact, rel=1e-8, abs=0)
    found = gpupsi.rare_event(RARE[name], seed=2, replicates=96, relative_error=0.15, confidence=1 - ALARM)
    assert covers(found, exact) and found.high < 2 * found.low
    runs = found.replicates.reshape(8, 12)
    hits = np.abs(runs.mean(axis=1) - exact) <= stats.t.ppf(0.975, 11) * stats.sem(runs, axis=1)
    assert stats.binom.cdf(hits.sum(), 8, 0.95) > ALARM


@pytest.mark.parametrize("rounds", [1, 3, 20])
def test_unbiased_at_every_length(rounds):
    keywords = {
        "level": "q",
        "particles": 2,
        "steps": 2,
        "ramp": 0,
        "rounds": rounds,
        "replicates": 6000,
        "confidence": 1 - ALARM,
    }
    found = gpupsi.rare_event(queue(5, arrivals=0.6), "q == 5", seed=1, **keywords)
    exact = 0.6**5 / sum(0.6**k for k in range(6))
    assert covers(found, exact) and not covers(found, 1.25 * exact)


def test_weight_is_conserved():
    found = gpupsi.rare_event(queue(9), "q >= 0", level="q", ramp=0, rounds=50, replicates=4, seed=1)
    assert found.history == pytest.approx(np.ones(50), abs=1e-12)


def test_a_poor_level_is_diagnosed():
    found = gpupsi.rare_event(
        RARE["slow first server"], level="q2", particles=20, steps=4, rounds=400, replicates=60, seed=1
    )
    assert "high" not in repr(found) and "no answer" in repr(found)
    assert repr(found).startswith("exact") and "far too low" in repr(replace(found, exact=None))
    assert (
        not found.trusted
        and "Try a level" in " ".join(repr(found).split())
        and found.to_dict()["trusted"] is False
    )


def test_an_unreached_target_is_diagnosed_and_not_zero_for_sure():
    found = gpupsi.rare_event(gpupsi.load("rare_overflow"), level="q1", rounds=10, replicates=30, seed=1)
    assert found.value == 0 < found.high and "hardly reached" in found.warnings[0]


def test_diagnosis():
    even, often = np.random.default_rng(0).normal(1, 0.2, 60), np.full(60, 100)
    assert not diagnose(even, often)
    assert "a few replicates carry" in diagnose(np.append(even[1:], 30), often)[0]
    assert "too few" in diagnose(even[:4], often[:4])[0]


def test_the_reported_settings_repeat_the_run():
    first = gpupsi.rare_event(queue(12, arrivals=0.3), "q == 12", relative_error=0.3, seed=1)
    settings = {name: getattr(first, name) for name in ("level", "particles", "steps", "ramp", "rounds")}
    again = gpupsi.rare_event(
        first.model, "q == 12", replicates=len(first.replicates), seed=1, threads=1, **settings
    )
    assert (again.value, again.high) == (first.value, first.high)


def test_heavy_load_gets_wide_bins_whose_settings_repeat_the_run():
    model = RARE["heavy load, long buffer"]
    found = gpupsi.rare_event(model, level="q0", seed=1, relative_error=0.1)
    assert "/" in found.level[0] and found.trusted
    assert abs(found.value - exactly(model)) < found.high - found.low
    settings = {name: getattr(found, name) for name in ("level", "particles", "steps", "ramp", "rounds")}
    assert np.array_equal(
        gpupsi.rare_event(model, seed=1, replicates=2, **settings).replicates, found.replicates[:2]
    )


@pytest.mark.parametrize(
    ("name", "exact"), [("spares", 8.9974e-12), ("big_batch", 1.2023e-13), ("outage", 7.9787e-15)]
)
def test_rare_steps_are_made_to_happen(name, exact):
    found = gpupsi.rare_event(
        gpupsi.load(FAULTS / f"rare_{name}.toml"), relative_error=0.3, seed=1, confidence=1 - ALARM
    )
    assert found.trusted and covers(found, exact) and not covers(found, 1.5 * exact)
    assert found.exact == pytest.approx(exact, rel=1e-4, abs=0) and found.value != found.exact


def test_rare_steps_far_upstream_are_not_missed():
    """The queue behind the five has a ninth of the probability."""
    found = gpupsi.rare_event(behind_five(KINDS["spares"]), relative_error=0.05, seed=1, confidence=1 - ALARM)
    assert found.exact is None and covers(found, 8.9974e-12) and not covers(found, 8e-12)


def test_tilted_runs_are_the_same_on_every_backend(backend):
    keywords = {"level": "<learnt>", "particles": 3, "rounds": 12, "replicates": 3, "seed": 1}
    model = queue(3, arrivals=0.01)
    mine, theirs = (
        gpupsi.rare_event(model, "q == 3", backend=each, **keywords) for each in (backend, "numpy")
    )
    assert np.array_equal(mine.replicates, theirs.replicates) and mine.replicates.all()


def test_no_event_is_spent_on_queues_that_cannot_reach_the_target():
    system = lowered(tandem(6, 5)._network)
    assert len(pruned(system, [1]).events) == 3 and len(pruned(system, [5]).events) == 7


def test_seconds_cut_a_run_short_and_the_result_says_so():
    found = gpupsi.rare_event(queue(12, arrivals=0.3), "q == 12", relative_error=1e-5, seconds=0.5, seed=1)
    assert "allow more time" in found.notes[-1]


@pytest.mark.parametrize("seed", range(3))
def test_it_stops_near_the_error_that_was_asked_for(seed):
    found = gpupsi.rare_event(queue(16, arrivals=0.4), "q == 16", relative_error=0.04, seed=seed)
    assert found.trusted and 0.02 < (found.high - found.low) / 2 / found.value <= 0.04


def test_adding_replicates_moves_the_mean_by_a_small_part_of_the_error():
    """On lognormal replicates whose first 40 fall short. A rule that stops on a high mean is the control."""

    def shift(excess):
        means = []
        for values in np.random.default_rng(0).lognormal(-0.02, 0.2, (20_000, 400)):
            count = 40
            while count < 200 and (
                more := pilot.more_replicates(count, 40, excess(values[:count]), False, 1e9)
            ):
                count += more
            means.append(values[:count].mean())
        return abs(np.mean(means) - 1)

    # The noise in each is 0.0002, so the false-alarm rate is under ALARM.
    assert shift(lambda x: 2 * x.std(ddof=1) / len(x) ** 0.5 / x.mean() / 0.05) < 0.0015
    assert shift(lambda x: 1 + (x.mean() < 1)) > 0.005


def test_an_impossible_event_is_refused():
    with pytest.raises(gpupsi.ModelError, match="0 in every state"):
        gpupsi.rare_event(queue(9), "q > 9")
