"""Closed networks, unlimited queues and dependence on the state, against formulas and a second solver."""

import json

import numpy as np
import pytest
from hypothesis import assume, given, settings

import gpupsi
from experiments.formulas import many_servers, mean_value_analysis
from experiments.models import class_line, cycle, lowered, tandem, unlimited
from gpupsi._analysis.facts import facts_of
from gpupsi._analysis.generator import all_states
from gpupsi._methods.forward.cuts import measured_extent
from tests.helpers import ALARM, agrees, covers, draw, fit, joint_fit, rows, solved
from tests.oracles import brute_force
from tests.oracles.customers import Customers, by_totals
from tests.strategies import dependent_networks


def law_of(model):
    return by_totals(Customers(model.to_dict()).steady_state())


@pytest.mark.parametrize("name", ["central_server", "machine_repair"])
def test_joint_law_of_the_examples(name):
    model = gpupsi.load(name)
    assert joint_fit(gpupsi.sample(model, 40_000, seed=1), law_of(model)) > ALARM


def test_joint_law_of_an_open_network_is_jacksons():
    make, test = many_servers(4 / 3, 2, 150), many_servers(4 / 7.5, 1, 150)
    samples = gpupsi.sample(gpupsi.load("open_feedback"), 60_000, seed=1)
    assert joint_fit(samples, dict(np.ndenumerate(np.outer(make, test)))) > ALARM
    assert joint_fit(samples, dict(np.ndenumerate(np.outer(many_servers(1.37, 2, 150), test)))) < ALARM


@pytest.mark.parametrize(
    ("load", "servers", "n"), [(0.8, 1, 40_000), (30, "inf", 40_000), (45, 50, 10_000), (4800, 5000, 256)]
)
def test_one_queue_follows_erlangs_formulas(load, servers, n):
    counts = gpupsi.sample(unlimited(load, servers=servers), n, seed=2)["q0"]
    law = many_servers(load, float(servers), 8000)
    groups = np.minimum(np.cumsum(law) * 12, 11).astype(int)
    assert fit(np.bincount(groups[counts], minlength=12), np.bincount(groups, law, 12)) > ALARM


def test_many_servers_and_many_users_take_few_events():
    users = {"users": {"servers": "inf", "rate": 0.01, "start": 10_000}, "cpu": {"rate": 120}}
    model = gpupsi.Model(users, routes=[{"from": "users", "to": "cpu"}, {"from": "cpu", "to": "users"}])
    agents = unlimited(4800, servers=5000)._network
    assert (
        len(lowered(model._network).events)
        == len(lowered(agents, extent=measured_extent(facts_of(agents))).events)
        == 2
    )
    assert agrees(model, {"users": mean_value_analysis([[100, 1 / 120]], [True, False], [10_000])[0, 0]}, 64)


def test_a_large_closed_network_follows_mean_value_analysis():
    rates = [1.0, 1.3, 1.2, 1.5, 2.0, 1.25]
    exact = mean_value_analysis([[1 / rate for rate in rates]], [False] * 6, [300])[0]
    assert agrees(
        cycle(rates, 300), {f"q{k}": mean for k, mean in enumerate(exact)}, 12_000, method="samples"
    )


def test_a_long_open_tandem_follows_jacksons_formula():
    assert agrees(unlimited(0.6, 12), {"q0": 1.5, "q11": 1.5, "q3 + q7 == 0": 0.16}, 12_000, method="samples")


@settings(max_examples=50)
@given(dependent_networks())
def test_lowering_means_what_the_model_says(data):
    assume(law := Customers(data).steady_state())
    assert solved(gpupsi.Model(**data)) == pytest.approx(dict(by_totals(law)), abs=1e-9)


@settings(max_examples=3)
@given(dependent_networks())
def test_joint_law_of_random_models(data):
    assume((law := Customers(data).steady_state()) and len(law) > 2)
    assert joint_fit(gpupsi.sample(gpupsi.Model(**data), 5000, seed=3), by_totals(law)) > ALARM


@settings(max_examples=40)
@given(dependent_networks())
def test_envelopes_hold_the_image_of_every_lawful_state(data):
    system = lowered(gpupsi.Model(**data)._network)
    states, boxes = all_states(system), brute_force.every_box(system)
    for terms, total in system.laws:
        states = states[:, sum(weight * states[c] for c, weight in terms) == total]
    box, state = np.nonzero(
        ((boxes[0, :, :, None] <= states[:, None]) & (states[:, None] <= boxes[1, :, :, None])).all(axis=0)
    )
    for event in range(len(system.events)):
        for coin in 0.02, 0.3, 0.55, 0.97:
            image, after = (
                brute_force.image(system, event, states, coin),
                brute_force.stepped(system, event, boxes, coin),
            )
            assert (after[0][:, box] <= image[:, state]).all() and (image[:, state] <= after[1][:, box]).all()
            singles = brute_force.stepped(system, event, system.boxes_of(states), coin)
            assert np.array_equal(singles, system.boxes_of(image))


SWAPPING = gpupsi.Model(
    {"a": {"capacity": 4, "rate": "1 + a / 3"}, "b": {"servers": "inf", "capacity": 12, "rate": 1}},
    arrivals=[{"rate": "2 / (1 + b)", "to": "a", "when": "a + b < 7"}],
    routes=[{"from": "a", "to": "b"}],
    events=[{"rate": 0.2, "when": "a < b", "set": {"a": "b", "b": "a"}}],
)


@pytest.mark.parametrize(
    "model", [SWAPPING, cycle([1, 2, 3], 5), unlimited(3, servers="inf")], ids=["swap", "closed", "delay"]
)
def test_backends_and_choices_give_the_same_samples(backend, model):
    expected = rows(draw(model, 40, backend="numpy"))
    choices = [{}, {"first_horizon": 3}] + [{"loop": "table"}] * (backend == "cpu")
    assert all(np.array_equal(rows(draw(model, 40, backend=backend, **each)), expected) for each in choices)


def test_a_proved_cut_changes_no_sample_of_a_large_capacity():
    model = tandem(3, 2000)
    assert max(measured_extent(facts_of(model._network)).cuts) < 100
    assert np.array_equal(rows(draw(model, 200)), rows(draw(model, 200, max_horizon=2**24)))


def test_a_proved_cut_is_beyond_two_to_the_minus_64():
    for load, servers in (0.5, 1), (0.99, 1), (20, 25), (100, "inf"):
        (cut,) = measured_extent(facts_of(unlimited(load, servers=servers)._network)).cuts
        assert many_servers(load, float(servers), 4 * cut)[cut + 1 :].sum() < 2.0**-64


def test_a_measured_cut_is_said_to_be():
    proved = gpupsi.estimate(unlimited(0.5), 100, seed=1, method="samples")
    shortest = gpupsi.Model(
        {"a": {"rate": 1}, "b": {"rate": 1}}, arrivals=[{"rate": 1.4, "to": ["a", "b"], "choose": "shortest"}]
    )
    measured = gpupsi.estimate(shortest, 100, seed=1, method="samples")
    assert proved.to_dict()["cuts"]["q0"]["proved"] and not proved.notes
    assert not json.loads(json.dumps(measured.to_dict()))["cuts"]["a"]["proved"]
    assert all(
        "measured, not proved" in " ".join(str(each).split())
        for each in (measured, gpupsi.sample(shortest, 3))
    )


@pytest.mark.parametrize("call", [gpupsi.sample, gpupsi.estimate, gpupsi.coupling_times])
def test_an_unstable_queue_is_refused_with_its_load(call):
    with pytest.raises(gpupsi.ModelError, match=r"queues.q0: .*unstable.* 1\.25"):
        call(unlimited(1.25, 2), 10)


def test_instability_that_no_formula_shows_is_measured():
    model = gpupsi.Model(
        {"a": {"rate": 1}, "b": {"rate": 1}}, arrivals=[{"rate": 2.4, "to": ["a", "b"], "choose": "shortest"}]
    )
    with pytest.raises(gpupsi.ModelError, match=r"unstable: its load is 1\.[12]"):
        gpupsi.estimate(model, 10)


def test_a_simulation_never_wraps_a_counter():
    counts = gpupsi.simulate(unlimited(9), events=90_000, seed=1)["q0"]
    assert counts[-1] > 2**16 and np.abs(np.diff(counts)).max() == 1


def test_a_negative_rate_is_an_error_only_where_it_can_fire():
    def model(**keys):
        return gpupsi.Model(
            {"q": {"capacity": 9, "rate": 1}}, arrivals=[{"rate": "4.5 - q", "to": "q", **keys}]
        )

    with pytest.raises(gpupsi.ModelError, match=r"arrivals #1: the rate is negative .*q = 5"):
        gpupsi.sample(model(), 1)
    assert max(solved(model(when="q < 5"))) == (5,)


def test_a_closed_network_with_blocking_is_split_over_its_states_or_refused():
    def blocking(capacity, queues):
        data = cycle([1.0] * queues, 0).to_dict()
        for queue in data["queues"].values():
            queue |= {"capacity": capacity, "start": capacity // 2}
        return gpupsi.Model(
            data["queues"], routes=[route | {"when_full": "block"} for route in data["routes"]]
        )

    assert joint_fit(gpupsi.sample(blocking(4, 3), 5000, seed=4), law_of(blocking(4, 3))) > ALARM
    assert joint_fit(gpupsi.sample(model := gpupsi.load("kanban_line"), 5000, seed=4), law_of(model)) > ALARM
    data = gpupsi.load("kanban_line").to_dict()
    for name in "cards1", "cards2", "cards3":
        data["queues"][name]["start"] = 30
    with pytest.raises(gpupsi.CouplingError, match="method='pairs'"):
        gpupsi.sample(gpupsi.Model(**data), 1)


def test_a_population_can_be_swept():
    data = cycle([1.0, 2.0], 1).to_dict()
    data["queues"]["q0"]["start"] = "n"
    found = gpupsi.sweep(
        gpupsi.Model(**data, parameters={"n": 1}),
        {"n": [1, 5]},
        5000,
        measures="q0",
        seed=1,
        confidence=1 - ALARM,
    )
    exact = [mean_value_analysis([[1, 0.5]], [False, False], [n])[0, 0] for n in (1, 5)]
    assert all(map(covers, found["q0"], exact))


@pytest.mark.parametrize("model", [unlimited(0.2), cycle([1, 3], 3)], ids=["unlimited", "closed"])
def test_coupling_times_are_the_same_on_every_backend(model):
    times = [gpupsi.coupling_times(model, 4, seed=1, backend=each).times for each in ("cpu", "numpy")]
    assert times[0].min() > 2 and np.array_equal(*times)


@pytest.mark.parametrize(
    ("model", "event", "exact"),
    [
        (unlimited(0.25), "q0 >= 40", 0.25**40),
        (unlimited(2, servers="inf"), "q0 >= 16", many_servers(2, 99, 99)[16:].sum()),
        (cycle([1, 3], 20), "q1 == 20", 3.0**-20 * (2 / 3) / (1 - 3.0**-21)),
        (class_line(2, 1), "q0 >= 50", None),
    ],
    ids=["unlimited", "delay", "closed", "classes"],
)
def test_rare_events(model, event, exact):
    if exact is None:  # the counts are those of a hyperexponential service
        service = {"kind": "hyperexponential", "probabilities": [0.5, 0.5], "rates": [2, 2 / 3]}
        exact = gpupsi.solve(unlimited(0.7, service=service), measures=event)[event]
    found = gpupsi.rare_event(model, event, relative_error=0.3, seed=1, confidence=1 - ALARM)
    assert found.trusted and covers(found, exact) and found.low > exact / 2
    assert any("plain run" in note for note in found.notes) == bool(model.classes)
