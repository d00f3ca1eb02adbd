"""The jump loop: the same bits everywhere, against the solver, and exact samples with skipping."""

import numpy as np
import pytest
from scipy import stats

import gpupsi
from experiments.models import erlang
from gpupsi._analysis.facts import facts_of
from gpupsi._analysis.feeders import without_feeders
from gpupsi._backends.numpy.machine import _exponential
from gpupsi._backends.processors import choose_processors, on_host
from gpupsi._cli.main import main
from gpupsi._events.stream import philox
from gpupsi._methods.draws.rows import SkippingRows
from gpupsi._methods.jumps.pilot import Meeting, fresh_items
from gpupsi._methods.jumps.running import PILOT_STREAM, Items, jump_spec, paths_of
from gpupsi._methods.means import choice
from gpupsi._methods.means.jump_pairs import Durations
from gpupsi._routines.routine import DONE, Rows, Writer
from gpupsi._routines.state import State
from gpupsi._runs.options import Options
from gpupsi._stop import Stop
from tests.helpers import ALARM, FAULTS, covers, fit

SURE = {"seed": 1, "confidence": 1 - ALARM}

ENZYME = gpupsi.load(FAULTS / "enzyme.toml")
STIFF = gpupsi.Model(
    {
        "a": {"capacity": 3, "rate": 1, "servers": 2, "abandon": 0.2},
        "b": {"capacity": 2, "rate": 300},
        "c": {"capacity": 3, "service": erlang(2)},
    },
    arrivals=[{"rate": "2 / (1 + c)", "to": "a", "batch": 2}],
    routes=[{"from": "a", "to": "b"}, {"from": "b", "to": "c", "probability": 0.7}],
)
CLOSED = gpupsi.Model(
    {"a": {"servers": "inf", "rate": 0.5, "start": 4}, "b": {"rate": 200}, "c": {"rate": 1}},
    routes=[{"from": a, "to": b} for a, b in ("ab", "bc", "ca")],
)


def test_the_enzyme_by_default():
    found = gpupsi.estimate(ENZYME, **SURE)
    assert found.tuning["apart"] > 0 and not found.short and not found.notes
    assert covers(found["bound"], 4) and covers(found["product"], 7.21142)


def test_intervals_cover_and_the_correction_is_needed(monkeypatch):
    """The pairs are far too short for their start to be forgotten."""
    monkeypatch.setattr(choice, "durations_for", lambda _, apart, pace: Durations(4.0, 8.0, apart, pace))
    monkeypatch.setattr("gpupsi._methods.means.jump_pairs.PATIENCE", 10**4)
    runs = [gpupsi.estimate(ENZYME, 1000, method="pairs", seed=seed, threads=1) for seed in range(100)]
    assert stats.binomtest(sum(covers(each["product"], 7.21142) for each in runs), 100, 0.95).pvalue > ALARM
    assert not covers(gpupsi.estimate(ENZYME, 1000, method="forward", **SURE)["product"], 7.21142)


@pytest.mark.parametrize(
    "name",
    [
        "call_centre",
        "bursty_servers",
        "priority_desk",
        "held_cycle",
        "two_workloads",
        "negative_customers",
        "shortest_queue",
    ],
)
def test_every_kind_of_event_agrees_with_the_solver(name, monkeypatch):
    monkeypatch.setattr(choice, "takes_jumps", lambda *_: True)
    found, exact = (
        gpupsi.estimate(gpupsi.load(name), 256, method="pairs", report=True, **SURE),
        gpupsi.solve(gpupsi.load(name), report=True),
    )
    rows = [row for row in found if row.endswith((".mean", ".throughput"))]
    assert "pace" in found.tuning and all(
        abs(found[row].value - exact[row]) <= 0.6 * (found[row].high - found[row].low) + 1e-9 for row in rows
    )


def test_every_backend_gives_the_same_bits(backend, monkeypatch):
    """With lines, every function, and batches of another size."""
    monkeypatch.setattr(choice, "takes_jumps", lambda *_: True)
    monkeypatch.setattr(choice, "durations_for", lambda *_: Durations(1.0, 2.0, 0.1, 50.0))
    monkeypatch.setattr(choice.jump_pilot, "learn", lambda facts, *_: Meeting(jump_spec(facts), 0, 1, 1))
    model = gpupsi.Model(
        {"q": {"capacity": 4, "rate": {"x": 3, "y": 4}}},
        classes=["x", "y"],
        arrivals=[{"class": k, "rate": 1, "to": "q"} for k in "xy"],
    )
    measures = ["q.x", "exp(-q) + log(q + 1) ** 1.5 + sqrt(q) + q // 2 + q % 3 + abs(1 - q)"]
    found, expected = (
        gpupsi.estimate(model, 21, method="pairs", measures=measures, seed=1, backend=b, threads=t)
        for b, t in ((backend, 2), ("numpy", 1))
    )
    assert dict(found) == dict(expected) and found.backend == backend


@pytest.mark.parametrize("start", [3, 1020, 40_000])
def test_counts_that_outgrow_their_lanes_keep_their_bits(start, backend):
    events = [{"rate": 50, "add": {"a": 1}}, {"rate": "0.01 * a", "add": {"a": -1}}]
    paths = paths_of(
        jump_spec(facts_of(gpupsi.Model({"a": {"start": start}}, events=events)._network)).system
    )
    found = []
    for name in backend, "numpy":
        items = fresh_items(choose_processors(name, 1, None)[0].machine(Stop()), paths, 19)
        items.run(paths.single, until=1.0)
        found.append(items.read(range(paths.rows.size)))
    assert np.array_equal(*found) and (found[0][paths.first[0]] > 1023).all() == (start > 1000)


@pytest.mark.parametrize(
    "rates",
    [
        [0.36, 0.42, 7, 1e-3],
        [2**0.5, 3 * 2**0.5, 1e-9, 1],
        ["0.3 * a", "a * (3 - b) / 7", "a * min(1, 2 / (a + b))", "b * min(1, 2 / (a + b))"],
        ["(a > b) * (a - b) * 0.5", "(b > 0 and 1 / b > 0.4) * 2", "a * a * b", 30_000],
    ],
)
def test_grouped_events_keep_their_rates(rates):
    """Evenly spaced points must choose each event as often as its own rate says."""
    queues = {"a": {"capacity": 9}, "b": {"capacity": 3}} | {f"c{k}": {"capacity": 1} for k in range(4)}
    events = [{"rate": rate, "add": {f"c{k}": 1}} for k, rate in enumerate(rates)]
    events += [{"rate": 1, "add": {name: 1}} for name in "ab"]
    system, rows, size = (
        jump_spec(facts_of(gpupsi.Model(queues, events=events)._network)).system,
        Rows(),
        4000,
    )
    state = State(writer := Writer(rows), system, rows.take(len(system.components)))
    segments, numbers = state.segments(dict.fromkeys(state.numbers(), True)), state.numbers()
    point, seen, own = writer[rows.time] * segments.ends[-1], rows.take(len(numbers)), rows.take(len(numbers))
    for k, number in enumerate(numbers):
        writer[seen[k]], writer[own[k]] = segments.holds(k, point), state.rate(number) / segments.ends[-1]
    routine, machine = writer.finish(DONE), on_host("cpu").machine(Stop())
    for counts in (0, 0), (5, 0), (4, 2), (1, 3):
        values = np.zeros((rows.size, size))
        values[rows.time], values[state.rows[:2]] = np.arange(size) / size, np.array(counts)[:, None]
        Items(machine, system, PILOT_STREAM, values).run(routine)
        assert (values[seen].sum(axis=0) == 1).all() and values[own, 0].sum() == pytest.approx(1, rel=1e-14)
        assert values[seen].mean(axis=1) == pytest.approx(values[own, 0], abs=1.01 / size)


def test_the_holding_times_logarithm():
    words = philox([np.arange(10**5), 0, 0, 0], 1)
    uniforms = ((words[2] << 32 | words[3]) >> 12) / 2**52 + 2**-53
    assert _exponential(words) == pytest.approx(-np.log(uniforms), rel=1e-14)


def test_an_undefined_measure_and_an_unstable_queue_are_errors():
    with pytest.raises(gpupsi.ModelError, match="divides by zero"):
        gpupsi.estimate(ENZYME, 64, method="pairs", measures="1 / bound > 0")
    events = [
        {"rate": 2, "add": {"a": 1}},
        {"weight": 1, "add": {"a": -1, "b": 1}},
        {"rate": 1, "add": {"b": -1}},
    ]
    with pytest.raises(gpupsi.ModelError, match="grows without end"):
        gpupsi.estimate(gpupsi.Model({"a": {}, "b": {}}, events=events), method="pairs")


def test_simulate_and_meeting_times_take_it():
    run = gpupsi.simulate(ENZYME, duration=3000, seed=1)
    assert 6 < len(run.times) / 3000 < 8 and np.diff(run.counts, axis=0).any(axis=1).all()
    assert run["bound"][:-1] @ np.diff(run.times) / 3000 == pytest.approx(4, rel=0.1)
    assert 10 < gpupsi.coupling_times(ENZYME, 300, method="pairs", seed=1).warm_up(0.05) < 1000


def test_a_checkpoint_resumes_on_its_own_loop(tmp_path):
    gpupsi.estimate(ENZYME, 64, method="pairs", seed=1, checkpoint=tmp_path)
    assert dict(gpupsi.estimate(ENZYME, 99, checkpoint=tmp_path)) == dict(
        gpupsi.estimate(ENZYME, 99, method="pairs", seed=1)
    )


@pytest.mark.parametrize(
    "model", [STIFF, CLOSED, gpupsi.load("shortest_queue"), gpupsi.load("fork_join")], ids=range(4)
)
def test_skipping_has_the_joint_law(model):
    exact, drawn = gpupsi.solve(model), gpupsi.sample(model, 30_000, skip=True, seed=1)
    numbers = {tuple(row): k for k, row in enumerate(exact.counts.tolist())}
    seen = np.bincount([numbers[tuple(row)] for row in drawn.counts.tolist()], minlength=len(numbers))
    assert fit(seen, exact.probabilities) > ALARM


def test_control_the_state_at_which_a_box_closes_is_not_exact():
    job = SkippingRows(facts_of(STIFF._network), 1, Options())
    items = job.drawn(on_host("cpu").machine(Stop()), 0, 30_000, job.system)
    counts = np.ravel_multi_index(items.read(job.skipping.first[:3]).astype(int), (4, 3, 4))
    exact = gpupsi.solve(STIFF)
    assert (
        fit(
            np.bincount(counts, minlength=48),
            np.bincount(np.ravel_multi_index(exact.counts.T, (4, 3, 4)), exact.probabilities, 48),
        )
        < ALARM
    )


def test_skipped_samples_go_by_their_index_alone(backend):
    whole = gpupsi.sample(CLOSED, 30, skip=True, seed=1, backend="cpu")
    assert (
        gpupsi.sample(CLOSED, 9, skip=True, seed=1, start=21, backend=backend).counts.tolist()
        == whole.counts[21:].tolist()
    )
    assert gpupsi.estimate(CLOSED, 30, skip=True, seed=1, measures="c")["c"].value == pytest.approx(
        whole["c"].mean()
    )


def test_skipping_is_recorded_and_refused_in_words(tmp_path, capsys):
    assert (
        main(
            [
                "sample",
                "call_centre",
                "--skip",
                "-o",
                str(tmp_path / "s.npz"),
                "--checkpoint",
                str(tmp_path / "c"),
            ]
        )
        == 0
    )
    assert gpupsi.read_samples(tmp_path / "s.npz")._header["skip"]
    with pytest.raises(gpupsi.GpupsiError, match="choice of skip"):
        gpupsi.sample(gpupsi.load("call_centre"), 20, checkpoint=tmp_path / "c")
    with pytest.raises(gpupsi.CouplingError, match="Leave skip out"):
        gpupsi.sample(gpupsi.load("held_cycle"), 2, skip=True)


def test_feeders_are_left_out_only_where_that_changes_nothing():
    def fed(**first):
        queues = {"u": {"rate": 2} | first, "q": {"capacity": 4, "service": erlang(2)}}
        return gpupsi.Model(
            queues, arrivals=[{"rate": 0.5, "to": "u"}], routes=[{"from": "u", "to": "q", "probability": 0.8}]
        )

    reduced = without_feeders(fed()._network, {1})
    assert [(each.rate, each.delivery.to) for each in reduced.arrivals] == [(0.4, (1,))]
    found = gpupsi.rare_event(fed(), "q == 4", **SURE)
    assert found.low < found.exact < found.high
    for model, wanted in (fed(capacity=2), {1}), (fed(abandon=1), {1}), (fed(), {0, 1}):
        assert without_feeders(model._network, wanted) == model._network
