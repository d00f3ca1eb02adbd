"""Classes and stations, against a customer-by-customer solver, formulas and Ciw."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given, reject, settings

import gpupsi
from experiments.formulas import mean_value_analysis, pollaczek_khinchine
from experiments.models import class_line, erlang, unlimited
from experiments.peers import forget_pilots
from gpupsi._cli.main import main
from gpupsi._events.spec import SystemSpec
from gpupsi._results import diagram
from tests.helpers import ALARM, agrees, covers, draw, joint_fit, rows, solved
from tests.oracles.customers import Customers, TooLarge, by_totals
from tests.strategies import stations

HYPER = {"kind": "fit", "mean": 1, "scv": 4}


def law_of(data, most):
    try:
        law = Customers(data, most).steady_state()
    except TooLarge:
        reject()
    assume(law)
    means = sum(chance * np.array(counts) for counts, chance in law.items())
    names = [f"{queue}.{kind}" for queue in data["queues"] for kind in data["classes"]]
    return law, dict(zip(names, means.ravel(), strict=True))


@settings(max_examples=30)
@given(stations())
def test_stations_mean_what_the_model_says(data):
    (law, means), model = law_of(data, 250), gpupsi.Model(**data)
    assert solved(model) == pytest.approx(dict(by_totals(law)), abs=1e-9)
    assert dict(gpupsi.solve(model, measures=list(means))) == pytest.approx(means, abs=1e-9)


@settings(max_examples=3)
@given(stations())
def test_pairs_on_random_stations(data):
    law, means = law_of(data, 250)
    assume(len(law) > 3)
    found = gpupsi.estimate(
        gpupsi.Model(**data), 256, measures=list(means), method="pairs", seed=1, confidence=1 - ALARM
    )
    assert all(found[name].low - 1e-9 <= mean <= found[name].high + 1e-9 for name, mean in means.items())


@pytest.mark.parametrize(("service", "scv"), [(erlang(4), 0.25), (HYPER, 4)])
def test_pollaczek_khinchine_and_the_insensitivity_of_sharing(service, scv):
    in_order = unlimited(0.7, service=service)
    assert agrees(in_order, {"q0": pollaczek_khinchine(0.7, scv)}, method="pairs")
    assert agrees(unlimited(0.7, service=service, discipline="ps"), {"q0": 0.7 / 0.3}, method="pairs")
    assert not agrees(in_order, {"q0": 0.9 * pollaczek_khinchine(0.7, scv)}, method="pairs")


def two_classes(discipline):
    return gpupsi.Model(
        {"q": {"discipline": discipline, "rate": {"low": 1}, "service": {"high": erlang(2)}}},
        classes={"low": {}, "high": {"priority": 1}},
        arrivals=[{"class": "high", "rate": 0.3, "to": "q"}, {"class": "low", "rate": 0.4, "to": "q"}],
    )


def test_cobhams_formula():
    residual = (0.3 * 1.5 + 0.4 * 2) / 2
    exact = {"q.high": 0.3 * (1 + residual / 0.7), "q.low": 0.4 * (1 + residual / (0.7 * 0.3))}
    assert agrees(two_classes("priority"), exact)
    resumed = {"q.high": pollaczek_khinchine(0.3, 0.5), "q.low": 0.4 * (1 / 0.7 + residual / (0.7 * 0.3))}
    assert agrees(two_classes("preemptive"), resumed, method="pairs")


@pytest.mark.parametrize("discipline", ["ps", "preemptive"])
def test_open_sharing_and_preemption_give_exact_samples(discipline):
    data = two_classes(discipline).to_dict()
    data["queues"]["q"] = {"discipline": discipline, "rate": {"high": 2, "low": 1}}
    samples = gpupsi.sample(gpupsi.Model(**data), 20_000, seed=1)
    exact = 0.15 / (0.45 if discipline == "ps" else 0.85)
    assert np.array_equal(samples["q.high"] + samples["q.low"], samples["q"]) and not samples.split
    assert abs(samples["q.high"].mean() - exact) < 3.9 * samples["q.high"].std() / 20_000**0.5


def test_a_region_gives_exact_samples():
    queues = {name: {"rate": 1} for name in "abc"}
    data = {"queues": queues, "arrivals": [{"rate": 0.6, "to": name} for name in queues]}
    data["regions"] = [{"queues": list(queues), "capacity": 7}]
    samples = gpupsi.sample(gpupsi.Model(**data), 20_000, seed=1)
    assert joint_fit(samples, by_totals(Customers(data).steady_state())) > ALARM and not samples.split


def test_mean_value_analysis_with_classes():
    model = gpupsi.Model(
        {
            "users": {"servers": "inf", "rate": {"a": 0.1, "b": 0.05}, "start": {"a": 20, "b": 12}},
            "cpu": {"discipline": "ps", "rate": {"a": 4, "b": 1.25}},
            "disk": {"rate": 2.5},
        },
        classes=["a", "b"],
        routes=[
            {"from": "users", "to": "cpu"},
            {"from": "cpu", "to": "disk"},
            {"from": "disk", "to": "users"},
        ],
    )
    exact = mean_value_analysis([[10, 0.25, 0.4], [20, 0.8, 0.4]], [True, False, False], [20, 12])
    assert agrees(
        model, {f"{q}.{c}": exact[k, n] for n, q in enumerate(model.queues) for k, c in enumerate("ab")}
    )


def test_ciw_agrees_on_priorities_and_blocking_after_service():
    ciw = pytest.importorskip("ciw")
    model = gpupsi.Model(
        {
            "a": {"servers": 2, "discipline": "priority", "service": erlang(2)},
            "b": {"capacity": 2, "rate": 1.6},
        },
        classes={"x": {"priority": 1}, "y": {}},
        arrivals=[{"class": kind, "rate": 0.5, "to": "a"} for kind in "xy"],
        routes=[{"from": "a", "to": "b", "when_full": "hold"}],
    )
    network = ciw.create_network(
        arrival_distributions={kind: [ciw.dists.Exponential(0.5), None] for kind in "xy"},
        service_distributions={kind: [ciw.dists.Gamma(2, 0.5), ciw.dists.Exponential(1.6)] for kind in "xy"},
        routing={kind: [[0.0, 1.0], [0.0, 0.0]] for kind in "xy"},
        priority_classes={"x": 0, "y": 1},
        number_of_servers=[2, 1],
        queue_capacities=[float("inf"), 1],
    )
    ciw.seed(1)
    (simulation := ciw.Simulation(network)).simulate_until_max_time(20_000)
    records, found = simulation.get_all_records(), gpupsi.estimate(model, 256, report=True, seed=1)
    for node, queue, kind in (1, "a", "x"), (1, "a", "y"), (2, "b", "y"):
        stays = [r.exit_date - r.arrival_date for r in records if (r.node, r.customer_class) == (node, kind)]
        batches, ours = (
            [part.mean() for part in np.array_split(np.array(stays), 20)],
            found[f"{queue}.{kind}.time"],
        )
        assert (
            abs(np.mean(batches) - ours.value)
            < 4.9 * np.std(batches, ddof=1) / 20**0.5 + ours.high - ours.value
        )


@pytest.mark.parametrize("name", ["held_cycle", "priority_desk"])
def test_lines_step_alike_on_every_backend(backend, name):
    model = gpupsi.load(name)
    runs = [gpupsi.simulate(model, events=300, seed=1, backend=each).counts for each in ("cpu", "numpy")]
    assert np.array_equal(*runs) and np.ptp(runs[0]) > 2
    assert np.array_equal(rows(draw(model, 5, backend=backend)), rows(draw(model, 5, backend="numpy")))


def test_a_line_that_outgrows_its_buffer_changes_no_number(monkeypatch):
    def estimate():
        forget_pilots()
        return dict(gpupsi.estimate(class_line(2, 1), 64, measures="q0.c0", seed=1))

    monkeypatch.setattr("gpupsi._methods.means.costs.stride", lambda *_: 32)
    expected, widened, wider = estimate(), [], SystemSpec.widened
    monkeypatch.setattr(
        SystemSpec, "widened", lambda spec, alarm: widened.append(alarm) or wider(spec, alarm)
    )
    monkeypatch.setattr("gpupsi._events.builder._LINE_STEP", 1)
    monkeypatch.setattr(
        "gpupsi._methods.pairs.pilot.pairs_spec",
        lambda facts: SystemSpec(
            facts.network, replace(facts.static_extent, cuts=(10**4,), rooms=(2,)), True, True, True, True
        ),
    )
    assert estimate() == expected and widened
    forget_pilots()


def test_order_in_an_unlimited_line_has_no_exact_samples_and_says_what_works():
    with pytest.raises(gpupsi.CouplingError, match=r"in order.*method='pairs'"):
        gpupsi.sample(class_line(2, 1), 1)


def test_the_report_by_class_and_for_the_system():
    model = gpupsi.load("priority_desk")
    exact, found = (
        gpupsi.solve(model, report=True),
        gpupsi.estimate(model, 256, report=True, method="pairs", seed=1, confidence=1 - ALARM),
    )
    assert exact["desk.urgent.mean"] == pytest.approx(0.5335798)
    assert exact["desk.urgent.throughput"] + exact["desk.urgent.loss_rate"] == pytest.approx(1 / 1.5)
    assert exact["desk.routine.throughput"] == pytest.approx(2 * exact["desk.routine.utilisation"])
    assert exact["system.throughput"] == pytest.approx(
        exact["desk.throughput"] - 0.1 * exact["desk.urgent.throughput"]
    )
    assert exact["system.time"] * exact["system.throughput"] == pytest.approx(exact["desk.mean"])
    assert all(
        covers(found[name], exact[name])
        for name in ("desk.urgent.time", "system.routine.customers", "system.time")
    )
    assert "<table" in found._repr_html_() and "desk.urgent" in str(found)


def test_a_deadlock_names_the_queues_that_wait_on_each_other(caplog):
    queues = {name: {"capacity": 1, "rate": 1} for name in ("mill", "wash", "dry")}
    routes = [
        {"from": a, "to": b, "probability": 0.5, "when_full": "hold"}
        for a, b in [("mill", "wash"), ("wash", "mill")]
    ]
    gpupsi.solve(gpupsi.Model(queues, arrivals=[{"rate": 1, "to": ["mill", "dry"]}], routes=routes))
    assert "'mill', 'wash' can deadlock" in caplog.text.replace(" and ", ", ") and "'dry'" not in caplog.text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrivals": [{"rate": 1, "to": "q"}]}, "'class' is missing"),
        ({"arrivals": [{"class": "hihg", "rate": 1, "to": "q"}]}, "no class is named 'hihg'.*high"),
        (
            {"arrivals": [{"class": "low", "rate": 1, "to": "q", "negative": True}]},
            "negative customer cannot apply",
        ),
        ({"routes": [{"from": "q", "to": "q", "when_full": "hold"}]}, "cannot hold"),
        ({"events": [{"rate": 1, "set": {"q": 0}}]}, "an event cannot apply"),
        ({"queues": {"q": {"rate": {"low": 1}}}}, "'high' comes here"),
    ],
)
def test_a_pairing_without_one_meaning_is_refused(change, message):
    with pytest.raises(gpupsi.ModelError, match=message):
        gpupsi.Model(**two_classes("ps").to_dict() | change)


def test_check_draws_what_was_understood(tmp_path, capsys):
    assert main(["check", "priority_desk", "--plot", str(tmp_path / "desk.svg")]) == 0
    assert "priority; urgent: rate 2" in capsys.readouterr().out and (tmp_path / "desk.svg").stat().st_size
    text = "\n".join(
        each.get_text() for each in diagram.draw(gpupsi.load("priority_desk")._network).axes[0].texts
    )
    load = (1 / 1.5 / 2 + 1.1 + 0.1 / 1.5) / 2
    assert all(
        part in text for part in ("2 servers, priority", "urgent 0.1, to routine", f"offered load {load:.3g}")
    )
