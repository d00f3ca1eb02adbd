"""What one customer sees, against exact answers and an independent solver; quantiles; staffing."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, stats

import gpupsi
from experiments.formulas import many_servers
from experiments.models import erlang, tandem, unlimited
from gpupsi._cli.main import main
from gpupsi._methods.customers.sampling import Plan
from gpupsi._methods.jumps.pilot import Meeting
from gpupsi._methods.jumps.running import jump_spec
from gpupsi._methods.means.jump_pairs import Durations
from tests.helpers import ALARM, EXACT, FAULTS, covers, queue
from tests.oracles import tagged

SURE = {"seed": 1, "confidence": 1 - ALARM}

DISCIPLINES = ["fcfs", "ps", "priority", "preemptive", "lcfs", "lcfs-preemptive", "random", "dps", "gps"]
MEASURES = ["q", "served(q.y)", "sojourn(q.y) > 0.8", "wait(q.y) > 0.8"]


@pytest.mark.parametrize("name", ["service_level", "web_tiers", "rework_line"])
def test_the_examples_by_default_and_by_pairs(name):
    model = gpupsi.load(name)
    found = gpupsi.estimate(model)
    assert {key: each.value for key, each in found.items()} == pytest.approx(EXACT[name], rel=1e-5)
    assert dict(gpupsi.solve(model)) == pytest.approx(EXACT[name], rel=1e-5) and found.guarantee == "exact"
    found = gpupsi.estimate(model, 256, method="pairs", **SURE)
    assert all(
        covers(found[key], value) and found[key].high < 1.3 * value for key, value in EXACT[name].items()
    )


def desk(discipline, seed):
    random = np.random.default_rng(seed)
    arrivals, rates = random.uniform(0.3, 1, 2).tolist(), random.uniform(1, 3, 2).tolist()
    abandon, batch = (
        0 if "ps" in discipline else 0.5 * (seed % 2),
        1 + (seed % 3 == 0 and "lcfs" not in discipline and discipline != "random"),
    )
    weights = {"weights": {"x": 3, "y": 1}} if discipline in ("dps", "gps") else {}
    keys = {"capacity": 4, "discipline": discipline, "rate": dict(zip("xy", rates, strict=True))} | weights
    model = gpupsi.Model(
        {"q": keys | ({"abandon": abandon} if abandon else {})},
        classes={"x": {"priority": 1}, "y": {}},
        arrivals=[
            {"class": k, "rate": rate, "to": "q", "batch": batch}
            for k, rate in zip("xy", arrivals, strict=True)
        ],
    )
    return model, tagged.Desk(
        discipline, arrivals, rates, 4, abandon, (3, 1) if weights else (1, 1), batch
    ).answers(1, 0.8)


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("discipline", DISCIPLINES)
def test_every_discipline_against_a_list_of_customers(discipline, seed):
    model, exact = desk(discipline, seed)
    assert list(gpupsi.solve(model, measures=MEASURES).values()) == pytest.approx(exact, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("discipline", ["fcfs", "lcfs-preemptive", "random", "gps"])
def test_the_kernels_against_the_same(discipline):
    model, exact = desk(discipline, 3)
    found = gpupsi.estimate(model, 128, method="pairs", measures=MEASURES, **SURE)
    assert all(covers(found[name], round(value, 9)) for name, value in zip(MEASURES, exact, strict=True))


@pytest.mark.parametrize(
    ("model", "place"),
    [
        (gpupsi.load("held_cycle"), "mill"),
        (gpupsi.load("held_cycle"), "system"),
        (tandem(2, 3, 0.8, erlang(2), when_full="block"), "q1"),
        (queue(4, arrivals=1.5, abandon=0.4, servers=2, discipline="lcfs"), "q"),
        (
            gpupsi.Model(
                {"q": {"capacity": 4, "rate": 2}},
                arrivals=[{"rate": 1, "to": "q", "batch": 3, "partial": True}],
                routes=[{"from": "q", "to": "q", "probability": 0.3}],
            ),
            "q",
        ),
    ],
    ids=range(5),
)
def test_mean_times_obey_littles_law(model, place):
    found = gpupsi.solve(model, measures=[f"sojourn({place})", f"{place}.time"])
    assert found[f"sojourn({place})"] == pytest.approx(found[f"{place}.time"], rel=1e-7)


def test_erlang_c_and_its_distribution():
    found, waits = (
        gpupsi.estimate(
            unlimited(4, servers=5),
            measures=["wait(q0) > 0", "wait(q0) > 20", "quantile(60 * wait(q0), 0.9)"],
        ),
        many_servers(4, 5, 999)[5:].sum(),
    )
    assert [each.value for each in found.values()] == pytest.approx(
        [waits, waits * math.exp(-20), 60 * math.log(10 * waits)], rel=1e-6
    )
    law = found.times["wait(q0)"]
    assert (
        law.tail == pytest.approx(waits * np.exp(-law.times), rel=1e-5)
        and found.plot().axes[1].get_yscale() == "log"
    )
    assert len(law.to_pandas()) == len(json.loads(json.dumps(found.to_dict()))["times"]["wait(q0)"]["tail"])


def test_shares_and_quantiles_cover():
    """The control is a value two half-widths off."""
    model, exact = (
        unlimited(0.5),
        {"wait(q0) > 1": 0.5 * math.exp(-0.5), "quantile(sojourn(q0), 0.9)": 2 * math.log(10)},
    )
    runs = [
        gpupsi.estimate(model, 64, method="pairs", measures=list(exact), seed=seed, threads=1)
        for seed in range(100)
    ]
    for name, value in exact.items():
        assert stats.binomtest(sum(covers(each[name], value) for each in runs), 100, 0.95).pvalue > ALARM
        assert sum(covers(each[name], value + each[name].high - each[name].low) for each in runs) < 20


def test_every_backend_follows_alike(backend, monkeypatch):
    monkeypatch.setattr(
        "gpupsi._methods.customers.run.planned",
        lambda *_: Plan(Durations(1.0, 2.0, 0.0, 50.0), 2, [[k / 20 for k in range(40)]] * 2, 5),
    )
    monkeypatch.setattr(
        "gpupsi._methods.jumps.pilot.learn", lambda facts, *_: Meeting(jump_spec(facts), 0, 1, 1)
    )
    keywords = {"method": "pairs", "measures": "sojourn(q) - wait(q) + 0.25", "seed": 1}
    found, expected = (
        gpupsi.estimate(queue(rate=3), 9, backend=each, **keywords) for each in (backend, "numpy")
    )
    assert dict(found) == dict(expected)


@pytest.mark.parametrize("keywords", [{}, {"method": "pairs", "relative_error": 0.02}], ids=str)
def test_quantiles_of_the_state(keywords):
    measures = ["quantile(q0, 0.95)", "quantile(q0 / 3, 0.55)"]
    found = gpupsi.estimate(unlimited(0.8), measures=measures, **SURE, **keywords)
    assert (
        covers(found[measures[0]], 13)
        and found[measures[1]].value == pytest.approx(1)
        and found[measures[0]].high < 15
    )
    assert list(gpupsi.solve(unlimited(0.8), measures=measures).values()) == [13, 1]


def test_a_rare_sojourn():
    found = gpupsi.rare_event(unlimited(0.5), "sojourn(q0) > 24", replicates=40, **SURE)
    assert (
        found.exact == pytest.approx(math.exp(-12))
        and found.low < found.exact < found.high < 1.5 * found.exact
    )


def test_a_queue_may_be_called_wait():
    model = gpupsi.Model({"wait": {"rate": 1}}, arrivals=[{"rate": 0.5, "to": "wait"}])
    assert list(gpupsi.solve(model, measures=["wait", "wait(wait)"]).values()) == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("model", "measure", "message"),
    [
        ("two_queues", "wait(system)", "at one queue"),
        ("rework_line", "wait(machines) + wait(inspection)", "one customer at one place"),
        ("rework_line", "wait(machines) * machines", "one customer at one place"),
        ("rework_line", "2 * quantile(machines, 0.5)", "whole measure"),
        ("rework_line", "quantile(machines, 95)", "between 0 and 1"),
        ("rework_line", "wait(3)", "takes a queue"),
        ("two_machines", "sojourn(small)", "serves no one"),
        ("negative_customers", "sojourn(system)", "without saying which"),
    ],
)
def test_errors_name_the_cure(model, measure, message):
    with pytest.raises(gpupsi.ModelError, match=message):
        gpupsi.estimate(gpupsi.load(model), measures=measure)


def test_staffing_against_erlang_c(capsys):
    model = gpupsi.Model(
        {"q": {"servers": "c", "rate": 1}},
        arrivals=[{"rate": "load", "to": "q"}],
        parameters={"c": 3, "load": 6},
    )
    found = gpupsi.staff(model, "c", "wait(q) > 0", at_most=0.2)
    assert found.value == next(c for c in range(7, 20) if many_servers(6, c, 999)[c:].sum() <= 0.2)
    assert (
        found.is_least
        and found.between == (found.value,) * 2
        and found.tried[3] is None
        and found.plot().axes
    )
    found = gpupsi.staff(model.with_parameters({"c": 1, "load": 0.1}), "load", "q.time", at_most=4)
    assert not found.is_least and found.between[0] <= 0.75 <= found.between[1] < 0.751
    assert (
        main(
            [
                "staff",
                str(FAULTS / "staffing.toml"),
                "--vary",
                "agents=1:20",
                "--measure",
                "waiting",
                "--at-most",
                "1",
                "--json",
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["is_least"]
    with pytest.raises(gpupsi.GpupsiError, match="none that was tried"):
        gpupsi.staff(model, "c", "q", at_most=1, between=(7, 9))


@pytest.mark.parametrize(
    ("law", "times", "square"),
    [
        ({"kind": "pareto", "shape": 2.5, "scale": 0.6}, 0.6 * np.linspace(1e-7, 1, 10**6) ** -0.4, 1.8),
        ({"kind": "empirical", "values": [0.2, 0.8, 2]}, np.array([0.2, 0.8, 2]), 1.56),
    ],
)
def test_laws_with_sharp_edges(law, times, square):
    """By the formulas of Pollaczek and Khinchine, and of GI/M/1."""
    served = gpupsi.Model({"q": {"service": law}}, arrivals=[{"rate": 0.5, "to": "q"}])
    found = gpupsi.estimate(served, measures="q")["q"]
    assert covers(found, 0.5 + square / 4) and found.high < 1.005 * found.low
    root = optimize.brentq(lambda s: np.exp(-1.25 * (1 - s) * times).mean() - s, 0, 0.99)
    fed = gpupsi.Model({"q": {"rate": 1.25}}, arrivals=[{"interarrival": law, "to": "q"}])
    assert covers(gpupsi.estimate(fed, measures="q")["q"], 0.8 / (1 - root))
