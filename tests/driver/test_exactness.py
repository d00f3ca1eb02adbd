"""Samples against coupling over all states, and their law against independent solutions."""

import numpy as np
import pytest
from hypothesis import given, settings

import gpupsi
from experiments.models import lowered
from gpupsi._events.layout import Layout
from gpupsi._events.lowering import lower
from tests.helpers import ALARM, EVERYTHING, EXACT, covers, draw, fit, joint_counts, queue, rows
from tests.oracles import brute_force
from tests.oracles.counts import Oracle
from tests.strategies import SERVICES, networks


def by_counts(model):
    states, chances = Oracle(model.to_dict()).steady_state()
    shape = [capacity + 1 for capacity in model.capacities]
    return np.bincount(np.ravel_multi_index(states[:, : len(shape)].T, shape), chances)


def all_states_samples(model, n):
    return [brute_force.couple_all_states(lowered(model._network), 1, index)[0] for index in range(n)]


@settings(max_examples=70)
@given(networks(drains=True))
def test_lowering_means_what_the_model_says(data):
    model = gpupsi.Model(**data)
    assert gpupsi.solve(model).probabilities == pytest.approx(by_counts(model), abs=1e-9)


@settings(max_examples=15)
@given(networks(drains=True))
def test_samples_equal_coupling_over_all_states(data):
    model = gpupsi.Model(**data)
    assert rows(draw(model, 8, backend="numpy")).tolist() == all_states_samples(model, 8)


@pytest.mark.parametrize(
    "choices", [{"loop": "lanes"}, {"loop": "table", "phase_sets": False}, {"split": 10**6}], ids=str
)
@settings(max_examples=4)
@given(networks(drains=True))
def test_compiled_samples_equal_coupling_over_all_states(choices, data):
    model = gpupsi.Model(**data)
    assert rows(draw(model, 70, **choices)).tolist()[:12] == all_states_samples(model, 12)


@settings(max_examples=4)
@given(networks(drains=True))
def test_cuda_samples_equal_coupling_over_all_states(cuda, data):
    model = gpupsi.Model(**data)
    assert rows(draw(model, 12, backend=cuda)).tolist() == all_states_samples(model, 12)


def test_a_network_with_everything_equals_coupling_over_all_states():
    assert rows(draw(EVERYTHING, 5)).tolist() == all_states_samples(EVERYTHING, 5)


@pytest.mark.parametrize(
    "name", ["fork_join", "shortest_queue", "negative_customers", "cox_tandem", "needs_splitting"]
)
def test_joint_distribution(name):
    model = gpupsi.load(name)
    assert fit(joint_counts(gpupsi.sample(model, 60_000, seed=2)), by_counts(model)) > ALARM


@pytest.mark.parametrize(
    "model", [gpupsi.load("phase_network"), EVERYTHING], ids=["phase_network", "everything"]
)
def test_joint_distribution_of_counts_and_phases(model):
    states, chances = Oracle(model.to_dict()).steady_state()
    number = {tuple(state): k for k, state in enumerate(states.tolist())}
    seen = [number[tuple(row)] for row in rows(gpupsi.sample(model, 60_000, seed=3)).tolist()]
    assert fit(np.bincount(seen, minlength=len(states)), chances) > ALARM


def test_control_a_rate_three_percent_off_is_caught():
    assert fit(joint_counts(gpupsi.sample(queue(5, 1.03), 60_000, seed=2)), by_counts(queue(5))) < ALARM


def test_control_dropping_slow_samples_is_caught():
    samples = gpupsi.sample(
        queue(5, arrivals=0.7), 60_000, seed=2, max_horizon=12, unfinished="bounds", split=0
    )
    assert fit(np.bincount(samples["q"][samples.finished]), by_counts(samples.model)) < ALARM


def test_neighbouring_samples_are_independent():
    counts = gpupsi.sample(queue(3), 100_000, seed=4)["q"]
    assert fit(np.bincount(4 * counts[::2] + counts[1::2]), np.full(16, 1 / 16)) > ALARM


# Forks, a customer's times and questions about time have tests of their own.
ELSEWHERE = "mirrored_disks", "scatter_gather", "service_level", "web_tiers", "rework_line", "day_shift"
STEADY = [name for name in EXACT if " " not in name and name not in ELSEWHERE]


@pytest.mark.parametrize("name", [name for name in STEADY if name != "rare_overflow"])
def test_examples_agree_with_their_exact_values(name):
    listed = dict.fromkeys(["kanban_line", "priority_desk", "two_workloads", "bursty_servers"], 5000)
    n = {"delta": 4000, "two_queues": 10_000, **listed}.get(name, 100_000)
    estimates = gpupsi.estimate(gpupsi.load(name), n, seed=5, confidence=1 - ALARM)
    assert set(estimates) == set(EXACT[name])
    assert all(covers(estimates[measure], value) for measure, value in EXACT[name].items()), estimates


@pytest.mark.parametrize(
    "name", [name for name in STEADY if name not in ("delta", "batch_tandem", "critical_line")]
)
def test_solver_agrees_with_the_exact_values(name):
    assert dict(gpupsi.solve(gpupsi.load(name))) == pytest.approx(EXACT[name], rel=2e-6, abs=0)


@settings(max_examples=60)
@given(networks(drains=True))
def test_drawing_first_phases_while_idle_keeps_the_law(data):
    model = gpupsi.Model(**data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Layout, "wide_targets", lambda self: set(self.laws))
        lower.cache_clear()
        found = gpupsi.solve(model).probabilities
        lower.cache_clear()
    assert found == pytest.approx(by_counts(model), abs=1e-9)


def test_a_wide_fork_to_random_first_phases_stays_small():
    queues = {f"q{k}": {"capacity": 2, "service": SERVICES[1]} for k in range(16)}
    model = gpupsi.Model(
        queues, arrivals=[{"rate": 0.5, "to": list(queues), "choose": "all", "partial": True}]
    )
    assert len(lowered(model._network).events) < 100
    pair = gpupsi.Model(
        {name: queues[name] for name in ("q0", "q1")},
        arrivals=[model.to_dict()["arrivals"][0] | {"to": ["q0", "q1"]}],
    )
    counts = gpupsi.sample(model, 20_000, seed=6).counts
    assert fit(np.bincount(3 * counts[:, 3] + counts[:, 12]), by_counts(pair)) > ALARM


def test_thirty_two_phases():
    model = queue(2, arrivals=0.8, service={"kind": "erlang", "phases": 32, "mean": 1})
    states, chances = Oracle(model.to_dict()).steady_state()
    samples = gpupsi.sample(model, 3000, seed=7)
    assert fit([(rows(samples) == state).all(axis=1).sum() for state in states], chances) > ALARM


@pytest.mark.parametrize("scv", [0.04, 0.3, 0.5, 0.9, 1, 1.5, 40])
def test_a_fitted_service_has_its_two_moments(scv):
    law = queue(service={"kind": "fit", "mean": 2.5, "scv": scv})._network.queues[0].service
    inverse = np.linalg.inv(np.diag(np.sum(law.moves, axis=1) + law.exits) - law.moves)
    mean, square = (law.initial @ inverse).sum(), 2 * (law.initial @ inverse @ inverse).sum()
    assert (mean, square / mean**2 - 1) == pytest.approx((2.5, scv))
