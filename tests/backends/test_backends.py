"""One suite for every backend: whatever runs it and however, a sample is the reference's.

`pytest -m gpu` runs it on a real card.
"""

import numpy as np
import pytest

import gpupsi
from experiments.models import WIDE, coxian_tandem, tandem
from gpupsi._analysis.facts import facts_of
from gpupsi._backends.base import Slots
from gpupsi._backends.cpu.loops import generated
from gpupsi._backends.self_check import agrees_with_reference
from gpupsi._driver import lag, pilot
from gpupsi._driver.settings import Settings
from gpupsi._events.stream import Stream
from gpupsi._formats.registry import examples
from tests.helpers import EVERYTHING, SMALL, START, draw, opened, queue, reference, rows


@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"least_bits": 16},
        {"least_bits": 32},
        {"batch": 37},
        {"first_horizon": 1},
        {"first_horizon": 3001},
        {"phase_sets": False},
    ],
    ids=str,
)
def test_samples_are_the_references(backend, choices):
    assert np.array_equal(
        rows(draw(EVERYTHING, 333, start=START, backend=backend, **choices)), reference(EVERYTHING)
    )


@pytest.mark.parametrize("bits", [8, 16, 32])
@pytest.mark.parametrize("loop", ["lanes", "mixed", "scalar"])
def test_each_loop_at_every_width(loop, bits):
    assert np.array_equal(
        rows(draw(EVERYTHING, 333, start=START, loop=loop, least_bits=bits)), reference(EVERYTHING)
    )


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_threads_change_nothing(threads):
    assert np.array_equal(rows(draw(EVERYTHING, 333, start=START, threads=threads)), reference(EVERYTHING))


def test_control_seeds_and_indices_matter():
    assert not np.array_equal(rows(draw(EVERYTHING, 333, seed=1 + 2**32, start=START)), reference(EVERYTHING))
    assert not np.array_equal(rows(draw(EVERYTHING, 333, start=START + 2**32)), reference(EVERYTHING))


def test_slices_by_start(backend):
    slices = [
        draw(EVERYTHING, end - begin, start=START + begin, backend=backend)
        for begin, end in [(0, 1), (1, 130), (130, 333)]
    ]
    assert np.array_equal(np.concatenate([rows(each) for each in slices]), reference(EVERYTHING))


@pytest.mark.parametrize("name", [name for name in examples() if name != "day_shift"])
def test_every_example_steps_as_the_reference_does(backend, name):
    assert agrees_with_reference(opened(gpupsi.load(name), backend))


@pytest.mark.parametrize("name", ["delta", "rare_overflow", "batch_tandem", "two_queues", "call_centre"])
def test_examples_on_the_table_loop(name):
    assert agrees_with_reference(opened(gpupsi.load(name), "cpu", loop="scalar"))


@pytest.mark.parametrize("name", WIDE)
def test_wide_events(backend, name):
    assert np.array_equal(rows(draw(WIDE[name], 70, start=START, backend=backend)), reference(WIDE[name], 70))


@pytest.mark.parametrize("bits", [8, 32])
def test_many_events_of_several_patterns_run_on_roles(bits):
    data = coxian_tandem(70).to_dict()
    for k, table in enumerate(data["queues"].values()):
        table["capacity"] = 1 + k % 3
    data["arrivals"].append({"rate": 9, "to": [f"q{k}" for k in range(5, 10)], "choose": "shortest"})
    place = opened(gpupsi.Model(**data), "cpu", loop="mixed", least_bits=bits)
    assert "ROLES = 0" not in generated(place.system, place.compiler, bits, "mixed")[0]["mixed"]
    assert agrees_with_reference(place)


@pytest.mark.parametrize("name", ["everything", "batch_tandem"])
def test_lower_bounds_that_start_late_change_no_sample(monkeypatch, name):
    model, asked = EVERYTHING if name == "everything" else gpupsi.load(name), []
    expected = rows(draw(model, 333))
    monkeypatch.setattr(pilot, "best_lag", lambda backend, *_: asked.append(backend.upper_twin) or 24)
    assert np.array_equal(rows(draw(model, 333)), expected) and asked[0].loop == "upper"


def test_the_lower_bounds_start_late_only_where_queues_drain(monkeypatch):
    monkeypatch.setattr(lag, "_WORTH_COMPILING", 0)
    light, heavy = (
        pilot.learn(facts_of(model._network), opened(model, "cpu"), None, Settings(), 2**15)
        for model in (tandem(3, 100, 0.5), tandem(3, 100, 2.0))
    )
    assert 0 < light.lag < light.mean / 3 and heavy.lag == 0


def test_wide_events_take_the_lanes_loop():
    assert {opened(model, "cpu").loop for model in WIDE.values()} == {"lanes"}


def test_a_random_graph_by_queue():
    """Three colours and more, as no tandem needs, and a blocking shape beside it."""
    random, names = np.random.default_rng(0), [f"q{k}" for k in range(12)]
    routes = [
        {"from": name, "to": str(to), "probability": 0.1, "when_full": "block" if k < 3 else "lose"}
        for name in names
        for k, to in enumerate(random.choice([other for other in names if other != name], 7, replace=False))
    ]
    queues = {name: {"capacity": 2 + k % 3, "rate": 1} for k, name in enumerate(names)}
    model = gpupsi.Model(queues, arrivals=[{"rate": 0.3, "to": name} for name in names], routes=routes)
    assert agrees_with_reference(opened(model, "cpu", loop="lanes"))


def test_many_events_take_the_table_loop(backend):
    place = opened(tandem(300, 2), backend)
    assert agrees_with_reference(place) and getattr(place, "loop", "scalar") == "scalar"


@pytest.mark.parametrize(("capacity", "bits"), [(254, 8), (255, 16), (65534, 16), (65535, 32)])
def test_word_width_follows_the_capacity_and_nothing_overflows(backend, capacity, bits):
    arrivals = [
        {"rate": 9, "to": "q"},
        {"rate": 2, "to": "q", "batch": 3},
        {"rate": 1, "to": "q", "batch": capacity - 1, "partial": True},
    ]
    place = opened(gpupsi.Model({"q": {"capacity": capacity, "rate": 3}}, arrivals=arrivals), backend)
    assert place.bits == bits and agrees_with_reference(place)


@pytest.mark.parametrize("loop", ["scalar", "mixed"])
def test_spans_narrow_each_samples_time(backend, loop):
    spans = np.sort(np.random.default_rng(0).integers(-300, 100, (2, 90)), axis=0)
    results = []
    for place in (opened(SMALL, name, loop=loop) for name in (backend, "numpy")):
        boxes = place.new_boxes(90)
        place.advance(boxes, Slots(90), Stream(3, 5), -250, 90, True, spans)
        results.append(place.download(boxes))
    assert np.array_equal(*results)


@pytest.mark.parametrize("split", [None, 31, 10**6])
def test_splitting(backend, split):
    model = gpupsi.load("needs_splitting")
    samples = draw(model, 40, start=START, backend=backend, split=split)
    assert np.array_equal(rows(samples), reference(model, 40)) and samples.split == 40


def test_splitting_finishes_what_envelopes_leave_at_the_limit(backend):
    samples = draw(EVERYTHING, 333, start=START, backend=backend, max_horizon=250, split=1000)
    assert np.array_equal(rows(samples), reference(EVERYTHING)) and 0 < samples.split < 333


@pytest.mark.parametrize("split", [0, 20])
def test_bounds_of_unfinished_samples(backend, split):
    found, expected = (
        draw(SMALL, 333, start=START, backend=name, max_horizon=93, bounds=True, split=split)
        for name in (backend, "numpy")
    )
    assert 0 < found.finished.sum() < 333 and np.array_equal(
        found.finished, (found.counts == found.upper).all(axis=1)
    )
    assert (found.counts <= reference(SMALL)).all() and (reference(SMALL) <= found.upper).all()
    assert np.array_equal(found.counts, expected.counts) and np.array_equal(found.upper, expected.upper)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"antithetic": 3},
        {"window": 70, "antithetic": 2},
        {"report": True},
        {"max_horizon": 40, "unfinished": "bounds", "split": 0},
    ],
    ids=str,
)
def test_estimates(backend, keywords):
    measures = (
        None
        if "report" in keywords
        else {"a": "q2 == 0", "b": "q1 / 7 - q2 * 1e9", "c": "abs(q1 - q2) % 3 // 2"}
    )
    found, expected = (
        gpupsi.estimate(SMALL, 700, seed=1, measures=measures, backend=name, **keywords)
        for name in (backend, "numpy")
    )
    assert dict(found) == dict(expected)


def test_sweep(backend):
    model = gpupsi.Model(
        **queue().to_dict() | {"arrivals": [{"rate": "rho", "to": "q"}]},
        parameters={"rho": 1},
        measures={"q": "q"},
    )
    found, expected = (
        gpupsi.sweep(model, {"rho": [0, 0.5, 2]}, 200, seed=1, backend=name) for name in (backend, "numpy")
    )
    assert found["q"] == expected["q"]


@pytest.mark.parametrize(
    "keywords",
    [{}, {"direction": "forward"}, {"measure": "q2 > 4"}, {"split": 10}, {"max_horizon": 100}],
    ids=str,
)
def test_coupling_times(backend, keywords):
    found, expected = (
        gpupsi.coupling_times(SMALL, 150, seed=1, backend=name, **keywords) for name in (backend, "numpy")
    )
    assert np.array_equal(found.times, expected.times) and np.array_equal(found.censored, expected.censored)


@pytest.mark.parametrize("level", ["q1 + q2", ["q2", "q1"]], ids=str)
def test_rare_events(backend, level):
    keywords = {"level": level, "particles": 3, "steps": 3, "rounds": 40, "replicates": 3, "seed": 1}
    found, expected = (
        gpupsi.rare_event(SMALL, "q2 == 10", backend=name, **keywords) for name in (backend, "numpy")
    )
    assert found.value > 0 and np.array_equal(found.replicates, expected.replicates)
