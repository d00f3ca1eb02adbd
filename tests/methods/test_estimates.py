"""Estimates: their values, their intervals, and the ways of stopping and averaging."""

import json
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import gpupsi
from gpupsi._backends.base import UNIT, Sums
from gpupsi._backends.cpu import compiler
from gpupsi._driver.sampler import Sampler
from gpupsi._methods.means import stopping
from gpupsi._methods.means.tally import Quantity, Tally
from gpupsi._results.confidence import mean_interval, mean_of
from tests.helpers import ALARM, EVERYTHING, LOADED, covers, queue
from tests.oracles.counts import Oracle


def geometric(rho, capacity):
    weights = rho ** np.arange(capacity + 1.0)
    return weights / weights.sum()


def enough(hits, trials, level=0.95):
    """Whether this many covering intervals are in keeping with the level."""
    return stats.binom.cdf(hits, trials, level) > ALARM


def test_a_settled_measure_has_the_value_of_the_whole_sample():
    a, _, _, d, e = gpupsi.sample(EVERYTHING, 5000, seed=1).counts.T
    expected = {
        "a > 0": a > 0,
        "e % 2 == 1": e % 2 == 1,
        "abs(a - d)": abs(a - d),
        "d > 0 and a / d > 1": (d > 0) & (a > d),
    }
    for text, values in expected.items():
        assert gpupsi.estimate(EVERYTHING, 5000, seed=1, measures=text)[text].value == values.sum() / 5000


def test_a_measure_takes_far_fewer_events_than_whole_states(monkeypatch):
    batches, couple = [], Sampler.couple
    monkeypatch.setattr(
        Sampler, "couple", lambda *arguments: batches.append(couple(*arguments)) or batches[-1]
    )
    gpupsi.estimate(gpupsi.load("batch_tandem"), 20_000, seed=1, measures="q1 == 200")
    settled = sum(batch.events for batch in batches)
    gpupsi.sample(gpupsi.load("batch_tandem"), 20_000, seed=1)
    assert sum(batch.events for batch in batches) > 50 * settled


def test_sums_do_not_depend_on_the_split_of_the_work():
    results = [gpupsi.estimate(EVERYTHING, 30_001, seed=1, threads=threads) for threads in (1, 3)]
    assert dict(results[0]) == dict(results[1])


def test_counts_are_exact_past_2_to_the_32():
    part = Tally(2**32, *[[Sums((2**32 - 1) * UNIT, (2**32 - 1) * UNIT)]] * 2)
    tally = Tally.from_json(json.loads(json.dumps(part.plus(part).plus(part).to_json())))
    estimate = tally.estimates([Quantity("p", (0, 1))], 0.95)[0]
    assert tally.low[0].total == (3 * 2**32 - 3) * UNIT
    assert (1 - estimate.low) * tally.groups == pytest.approx(stats.gamma.ppf(0.975, 4), rel=1e-5)


@pytest.mark.parametrize(
    ("hits", "n"), [(0, 1), (0, 1000), (1, 10), (3, 10**6), (500, 1000), (999, 1000), (20, 20)]
)
def test_probabilities_get_the_exact_binomial_interval(hits, n):
    found = mean_interval(n, Fraction(hits), Fraction(hits), (0, 1), 0.95)
    assert (found.low, found.high) == pytest.approx(
        tuple(stats.binomtest(hits, n).proportion_ci(0.95)), rel=1e-6
    )


def test_no_hits_give_an_upper_bound():
    assert gpupsi.estimate(gpupsi.load("rare_overflow"), 1000, seed=1)["overflow"].high == pytest.approx(
        0.003682, rel=1e-3
    )


def test_a_large_offset_leaves_the_interval_alone():
    plain, far = gpupsi.estimate(LOADED, 2000, seed=1, measures=["q", "q + 1e11"]).values()
    assert far.high - far.low == pytest.approx(plain.high - plain.low, rel=1e-3)


@pytest.mark.parametrize(
    ("rho", "keywords"), [(0.9, {}), (0.02, {}), (0.6, {"antithetic": 4}), (0.6, {"window": 40})], ids=str
)
def test_coverage_over_many_seeds(rho, keywords):
    model, law = LOADED.with_parameters({"rho": rho}), geometric(rho, 8)
    results = [gpupsi.estimate(model, 200, seed=seed, threads=1, **keywords) for seed in range(300)]
    for name, exact in {"mean": law @ np.arange(9), "full": law[-1]}.items():
        assert enough(sum(covers(result[name], exact) for result in results), 300)
    spread = np.std([result["mean"].value for result in results])
    assert np.mean([result["mean"].high - result["mean"].low for result in results]) < 1.5 * 2 * 1.96 * spread


def test_control_students_interval_fails_near_an_end():
    draws = np.random.default_rng(1).geometric(0.99, (2000, 200)) - 1
    normal = np.abs(draws.mean(axis=1) - 1 / 99) <= 1.97 * stats.sem(draws, axis=1)
    assert not enough(normal.sum(), 2000)
    assert enough(sum(covers(mean_of(row, (0, 8), 0.95), 1 / 99) for row in draws.tolist()), 2000)


@pytest.mark.parametrize(
    "keywords", [{"antithetic": 2}, {"antithetic": 7}, {"window": 5}, {"window": 333}], ids=str
)
def test_averaging_is_unbiased_and_cuts_the_variance(keywords):
    exact, found = (
        gpupsi.solve(EVERYTHING),
        gpupsi.estimate(EVERYTHING, 70_000, seed=1, confidence=1 - ALARM, **keywords),
    )
    assert all(covers(found[name], exact[name]) for name in exact) and found.samples == 70_000
    plain, averaged = (gpupsi.estimate(LOADED, 70_000, seed=1, **each)["mean"] for each in ({}, keywords))
    assert averaged.high - averaged.low < plain.high - plain.low


def test_relative_error_is_met_by_a_number_fixed_beforehand():
    found = gpupsi.estimate(LOADED, relative_error=0.05, method="samples", seed=1)
    assert 0.03 < max(map(stopping.relative_error, found.values())) <= 0.05 and not found.notes
    assert dict(found) == dict(gpupsi.estimate(LOADED, found.samples, seed=1))


def test_an_error_that_cannot_be_met_is_reported():
    found = gpupsi.estimate(gpupsi.load("rare_overflow"), 20_000, relative_error=0.1, seed=1)
    assert found.samples == 20_000 and "Short of ± 10 %" in found.notes[0]


def test_a_time_budget_is_spent_by_the_pilots_pace(monkeypatch):
    clock, asked = [0.0], []

    def run(indices):
        clock[0] += len(indices) / 1e5 + (not asked)  # the first stage compiles
        asked.append(indices)
        return Tally(len(indices))

    monkeypatch.setattr(stopping, "working_time", lambda: clock[0])
    groups = stopping.groups_to_draw(stopping.Target(None, seconds=10), 2**61, 0.0, run, lambda _: 1.0)
    assert 9 < clock[0] + groups / 1e5 <= 10 and groups > 5e5
    assert min(indices.start for indices in asked) >= 2**62


def test_a_time_budget_gives_a_plain_mean():
    found = gpupsi.estimate(LOADED, seconds=0.3, method="samples", seed=1)
    assert dict(found) == dict(gpupsi.estimate(LOADED, found.samples, seed=1))


@pytest.mark.parametrize("keywords", [{}, {"window": 9}, {"report": True}], ids=str)
def test_unfinished_samples_widen_the_interval(keywords):
    full = gpupsi.estimate(LOADED, 3000, seed=1, **keywords)
    cut = gpupsi.estimate(LOADED, 3000, seed=1, max_horizon=30, unfinished="bounds", split=0, **keywords)
    name = "q.mean" if "report" in keywords else "mean"
    assert cut.unfinished > 100 and cut[name].low < full[name].low < full[name].high < cut[name].high
    assert "unfinished" in repr(cut)


def test_the_report_on_one_queue():
    law, report = (
        geometric(0.9, 4),
        gpupsi.estimate(queue(4, rate=2, arrivals=1.8), 100_000, seed=1, confidence=1 - ALARM),
    )
    mean, flow = law @ np.arange(5), 1.8 * (1 - law[-1])
    exact = {"mean": mean, "utilisation": 1 - law[0], "empty": law[0], "full": law[-1], "throughput": flow}
    exact |= {"loss_rate": 1.8 * law[-1], "time": mean / flow}
    exact |= {"waiting": mean - 1 + law[0], "wait": (mean - 1 + law[0]) / flow}
    assert list(report) == [f"q.{name}" for name in exact]
    assert all(covers(report[f"q.{name}"], value) for name, value in exact.items())
    assert report.distributions["q"] == pytest.approx(law, abs=0.006)


def test_the_report_on_a_network():
    exact, found = (
        gpupsi.solve(EVERYTHING, report=True),
        gpupsi.estimate(EVERYTHING, 50_000, seed=1, report=True, confidence=1 - ALARM),
    )
    assert [name for name in exact if not covers(found[name], exact[name])] == []


@pytest.mark.parametrize(
    "delivery",
    [{}, {"batch": 3}, {"batch": 3, "partial": True}, {"choose": "shortest"}, {"choose": "all"}],
    ids=str,
)
def test_flows_balance(delivery):
    queues = {"a": {"capacity": 4, "rate": 1, "servers": 2}, "b": {"capacity": 3, "rate": 0.5}}
    model = gpupsi.Model(queues, arrivals=[{"rate": 1.5, "to": ["a", "b"], **delivery}])
    exact, (states, chances) = gpupsi.solve(model), Oracle(model.to_dict()).steady_state()
    served = chances @ np.minimum(states, [2, 1]) * [1, 0.5]
    assert [exact["a.throughput"], exact["b.throughput"]] == pytest.approx(served)
    offered = 1.5 * delivery.get("batch", 1) * (2 if delivery.get("choose") == "all" else 1)
    assert exact["a.loss_rate"] + exact["b.loss_rate"] == pytest.approx(offered - served.sum())


@pytest.mark.parametrize("text", ["1 / q", "q % (q - 1)", "1e100 * q * 1e100"])
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_an_undefined_measure_is_an_error(backend, text):
    with pytest.raises(gpupsi.ModelError, match="measure 'bad' divides by zero or exceeds"):
        gpupsi.estimate(LOADED, 100, seed=1, measures={"bad": text}, backend=backend)


def test_a_sweep_compiles_once_and_may_start_at_zero(monkeypatch):
    sources, library = set(), compiler.Compiler.library
    monkeypatch.setattr(
        compiler.Compiler, "library", lambda self, source: sources.add(source) or library(self, source)
    )
    swept = gpupsi.sweep(
        LOADED, {"rho": [0, 0.4, 1.7], "room": [1, 7, 300]}, 5000, seed=1, confidence=1 - ALARM
    )
    assert sum("KERNEL advance" in source for source in sources) == 1
    for point, estimates in swept:
        assert covers(
            estimates["mean"], geometric(point["rho"], point["room"]) @ np.arange(point["room"] + 1)
        )
    assert swept.to_pandas().shape == (18, 6) and len(swept.plot().axes) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gpupsi.estimate(LOADED, 0), "n must be a whole number"),
        (lambda: gpupsi.sample(LOADED, 2.5), "n must be a whole number"),
        (lambda: gpupsi.sample(LOADED, 10**14), "GB of memory"),
        (lambda: gpupsi.sample(LOADED, 5, seed=-1), "seed must be"),
        (lambda: gpupsi.sample(LOADED, 5, threads=0), "threads must be"),
        (lambda: gpupsi.sample(LOADED, 5, backend="cdua"), "Did you mean 'cuda'"),
        (lambda: gpupsi.sample("two_queues.toml", 5), "gpupsi.load"),
        (lambda: gpupsi.sample(LOADED, 5)["qq"], "Did you mean 'q'"),
        (lambda: gpupsi.estimate(LOADED, 5)["ful"], "Did you mean 'full'"),
        (lambda: gpupsi.estimate(LOADED, 5, measures="ful"), "Did you mean 'full'"),
        (lambda: gpupsi.estimate(LOADED, 5, confidence=95), "confidence must be"),
        (lambda: gpupsi.estimate(queue(), 5, window=9, unfinished="bounds"), "Name some"),
        (lambda: gpupsi.sweep(LOADED, {"rho": 0.5}, 5), "lists of values"),
        (lambda: gpupsi.sweep(LOADED, {"roh": [0.5]}, 5), "Did you mean 'rho'"),
        (lambda: gpupsi.solve(gpupsi.load("delta")), "Use estimate"),
        (lambda: gpupsi.simulate(LOADED, {"q": 9}, events=1), "initial.q"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(gpupsi.GpupsiError, match=message):
        call()
