"""Coupling times, splitting, and models that cannot couple."""

import numpy as np
import pytest
from scipy import stats

import gpupsi
from experiments.models import lowered, tandem
from gpupsi._analysis.facts import facts_of
from gpupsi._driver.pilot import learn
from gpupsi._driver.schedule import Plan, schedule
from gpupsi._driver.settings import Settings
from gpupsi._events import stream as streams
from gpupsi._methods.coupling_times.bounds import one_queue_bound
from tests.helpers import ALARM, covers, loop, opened, queue
from tests.oracles import brute_force


def test_backward_times_are_those_of_all_states_in_a_monotone_network():
    model = tandem(2, 4, 0.9)
    expected = [
        brute_force.couple_all_states(lowered(model._network), 3, index)[1] for index in range(50, 120)
    ]
    assert gpupsi.coupling_times(model, 70, seed=3, start=50).times.tolist() == expected


def test_with_every_state_followed_they_are_the_classical_ones():
    model = gpupsi.load("needs_splitting")
    expected = [brute_force.couple_all_states(lowered(model._network), 3, index)[1] for index in range(20)]
    assert gpupsi.coupling_times(model, 20, seed=3, split=31).times.tolist() == expected


def test_forward_times_are_exact_to_the_event():
    events, expected = (
        streams.events(streams.thresholds([1, 1]), streams.Stream(3, 0), np.arange(100), 0, 2000),
        [],
    )
    for column in events.T:
        low, high, time = 0, 9, 0
        while low < high:
            step = -1 if column[time] else 1
            low, high, time = min(max(low + step, 0), 9), min(max(high + step, 0), 9), time + 1
        expected.append(time)
    assert gpupsi.coupling_times(queue(9), 100, seed=3, direction="forward").times.tolist() == expected


def test_forward_and_backward_have_one_law():
    model = gpupsi.load("fork_join")
    backward, forward = (
        gpupsi.coupling_times(model, 5000, seed=1, direction=way).times for way in ("backward", "forward")
    )
    assert stats.ks_2samp(backward, forward).pvalue > ALARM > stats.ks_2samp(backward, 1.15 * forward).pvalue


def test_a_measure_settles_no_later_than_the_state():
    whole = gpupsi.coupling_times(tandem(3, 5), 300, seed=1)
    part = gpupsi.coupling_times(tandem(3, 5), 300, seed=1, measure="q0 == 5", direction="forward")
    assert (part.times <= whole.times).all() and part.mean.high < whole.mean.low / 3
    assert part.direction == "backward" and "another law" in part.notes[0]
    assert not gpupsi.coupling_times(tandem(3, 5), 9, measure="q0 <= 5").times.any()


def test_critical_line_takes_about_4100():
    times = gpupsi.coupling_times(gpupsi.load("critical_line"), 5000, seed=1)
    assert 4000 < times.mean.value < 4200 and times.bounds == {
        "Vincent 2008": pytest.approx(29 * 210 * (8 / 4 + 1 / 3 + 1 / 3))
    }


def test_erlang_ten_couples_in_under_60000_events():
    model = queue(20, arrivals=0.8, service={"kind": "erlang", "phases": 10, "mean": 1})
    assert (
        gpupsi.coupling_times(model, 2000, seed=1, direction="forward", confidence=1 - ALARM).mean.high
        < 60_000
    )


@pytest.mark.parametrize("arrivals", [0.3, 0.9, 1, 2.5])
def test_the_bound_for_one_queue_holds(arrivals):
    times = gpupsi.coupling_times(queue(12, arrivals=arrivals), 20_000, seed=1, confidence=1 - ALARM)
    assert times.mean.low <= times.bounds["Vie 2010"] <= times.bounds["Vincent 2008"] == 78
    assert arrivals != 1 or covers(times.mean, 78)  # it is tight in the critical case


def test_bounds_are_given_only_where_they_were_proved():
    assert one_queue_bound(10, 0.25) == one_queue_bound(10, 0.75) == pytest.approx(20 - (1 - 3.0**-10))
    for name in ("two_queues", "cox_tandem", "call_centre", "batch_tandem"):
        assert gpupsi.coupling_times(gpupsi.load(name), 2, seed=1).bounds == {}


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_censored_runs_are_marked(direction):
    full, cut = (
        gpupsi.coupling_times(queue(9), 500, seed=1, direction=direction, max_horizon=limit)
        for limit in (None, 43)
    )
    assert np.array_equal(cut.censored, full.times > 43) and np.array_equal(
        cut.times, np.minimum(full.times, 43)
    )
    assert cut.mean.high == cut.quantile(0.99) == np.inf and cut.quantile(0.1) == full.quantile(0.1)
    assert "censored at 43" in repr(cut) and cut.to_dict()["mean"]["high"] is None


def test_envelopes_that_never_meet_are_not_run_for_long():
    model = gpupsi.load("needs_splitting")
    assert gpupsi.coupling_times(model, 50, seed=1).censored.all()
    plan = learn(facts_of(model._network), opened(model, "cpu"), None, Settings(), 1000)
    assert plan.splits_first and plan.horizons[-1] < 10_000


def test_a_schedule_starts_where_most_samples_have_coupled_and_ends_at_the_limit():
    horizons = tuple(range(80, 2000, 80))
    plan = Plan(horizons, tuple(stats.norm.sf(horizons, 1000, 200) + 1e-6))
    fitted = schedule(plan, 10**6, 64, 0, 10**5 + 1)
    assert 1100 < fitted[0] < 1500 and fitted == sorted(set(fitted)) and fitted[-1] == 10**5 + 1


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("keys", [{}, {"when_full": "block"}], ids=str)
def test_a_closed_loop_is_refused_with_its_cause(backend, keys):
    with pytest.raises(gpupsi.CouplingError, match="no customer enters or leaves 'a', 'b', 'c'"):
        gpupsi.sample(gpupsi.Model(**loop(1000, **keys)), 10**6, backend=backend)


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_several_steady_states_are_found_by_search(backend):
    model = gpupsi.Model({"q": {"capacity": 9}}, events=[{"rate": 1, "add": {"q": step}} for step in (2, -2)])
    with pytest.raises(gpupsi.CouplingError, match=r"2 closed classes.*\(q = 0\) and \(q = 1\)"):
        gpupsi.estimate(model, 10**6, backend=backend)


def test_a_model_too_large_to_search_ends_at_the_limit():
    flips = [{"rate": 1, "to": "q", "when": "q == 0"}]
    model = gpupsi.Model(
        {"q": {"capacity": 1}, **{f"big{k}": {"capacity": 30, "rate": 1} for k in range(4)}}, arrivals=flips
    )
    stuck = gpupsi.Model(**model.to_dict() | {"arrivals": [{"rate": 1, "to": "q", "when": "q > 0"}]})
    assert gpupsi.sample(model, 5, seed=1)["q"].all()
    with pytest.raises(
        gpupsi.CouplingError, match=r"sample 0 has not coupled within 16,777,216 events.* differ at 'q'"
    ):
        gpupsi.sample(stuck, 10**6, seed=1)


def test_a_slow_sample_is_an_error_and_not_dropped():
    times = gpupsi.coupling_times(queue(9), 1000, seed=1).times
    with pytest.raises(gpupsi.CouplingError, match=f"sample {times.argmax()} has not coupled"):
        gpupsi.sample(queue(9), 1000, seed=1, max_horizon=times.max() - 1)
    assert gpupsi.sample(queue(9), 1000, seed=1, max_horizon=times.max()).finished.all()


@pytest.mark.parametrize("call", [gpupsi.sample, gpupsi.estimate, gpupsi.coupling_times])
def test_a_split_above_its_limit_is_refused_in_words(call):
    with pytest.raises(gpupsi.GpupsiError, match="16,777,216"):
        call(gpupsi.load("delta"), 1, split=2**24 + 1)
