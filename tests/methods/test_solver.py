"""The solver against detailed balance and product forms, down to the smallest probability."""

import numpy as np
import pytest
from scipy import io, sparse

import gpupsi
from gpupsi._methods.solver import dissection
from gpupsi._methods.solver import run as solver
from tests.helpers import FAULTS, LOADED
from tests.oracles.counts import gth


def birth_and_death(up, down):
    logs = np.concatenate([[0], np.cumsum(np.log(np.asarray(up, np.longdouble)) - np.log(down))])
    weights = np.exp(logs - logs.max())
    chain = gpupsi.Chain(sparse.diags_array([up, down], offsets=[1, -1]), generator=True)
    return chain, (weights / weights.sum()).astype(float)


def side_by_side(loads, capacity):
    queues = {f"q{k}": {"capacity": capacity, "rate": 1} for k in range(len(loads))}
    return gpupsi.Model(
        queues, arrivals=[{"rate": x, "to": name} for x, name in zip(loads, queues, strict=True)]
    )


def product_form(solution, loads):
    weights = np.prod(np.array(loads) ** solution.counts, axis=1)
    return weights / weights.sum()


def test_two_wells():
    matrix = io.mmread(FAULTS / "two_wells.mtx").toarray()
    found = gpupsi.solve(gpupsi.load(FAULTS / "two_wells.mtx")).probabilities
    assert found == pytest.approx(
        birth_and_death(np.diag(matrix, 1), np.diag(matrix, -1))[1], rel=1e-9, abs=0
    )
    assert found[[0, 50]] == pytest.approx([1.28678152e-37, 0.778312557], rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("up", "down"),
    [
        ([0.5] * 30_000, [1.0] * 30_000),
        ([2.0] * 5000, [1.0] * 5000),
        ([0.1] * 150 + [1.0] * 151, [1.0] * 150 + [0.1] * 151),
        ([0.1] * 700 + [1.0] * 701, [1.0] * 700 + [0.1] * 701),
        ([1e-12, 1e9] * 100, [1e-11, 2e9] * 100),
    ],
    ids=["falls beyond floats", "rises beyond floats", "deep wells", "a barrier beyond floats", "stiff"],
)
def test_detailed_balance(up, down):
    chain, exact = birth_and_death(up, down)
    assert gpupsi.solve(chain).probabilities == pytest.approx(exact, rel=1e-9, abs=1e-280)


@pytest.mark.parametrize("seed", range(4))
def test_stiff_irreversible_chains_with_a_hub(seed):
    random, size = np.random.default_rng(seed), 400
    rates = np.zeros((size, size))
    for step in (1, -1, 7, -20):
        rates[np.arange(size), (np.arange(size) + step) % size] = 10 ** random.uniform(-12, 6, size)
    rates[1:, 0] += 1e-9 * (seed % 2)
    assert gpupsi.solve(gpupsi.Chain(rates, generator=True)).probabilities == pytest.approx(
        gth(rates), rel=1e-9, abs=0
    )


def test_a_network_keeps_its_smallest_probabilities():
    solution = gpupsi.solve(side_by_side(loads := [0.01, 0.3, 5], 22))
    assert solution.error == 0 and solution.probabilities.min() < 1e-60
    assert solution.probabilities == pytest.approx(product_form(solution, loads), rel=1e-9, abs=0)


@pytest.fixture
def too_wide(monkeypatch):
    monkeypatch.setattr(dissection, "_WIDEST", 10)


def test_an_iterative_answer_is_within_its_bound(too_wide):
    solution = gpupsi.solve(side_by_side(loads := [0.5, 0.7, 1.1], 15))
    assert np.abs(solution.probabilities - product_form(solution, loads)).sum() <= solution.error < 1e-8
    assert "at most" in repr(solution)


def test_what_iterating_cannot_vouch_for_is_refused(too_wide):
    with pytest.raises(gpupsi.GpupsiError, match="too slowly"):
        gpupsi.solve(gpupsi.load(FAULTS / "two_wells.mtx"))
    with pytest.raises(gpupsi.GpupsiError, match="drowns 'overflow'"):
        gpupsi.solve(gpupsi.load("rare_overflow"))


def test_a_dear_elimination_takes_over_from_a_failed_iteration(monkeypatch):
    monkeypatch.setattr(solver, "_QUICK_OPERATIONS", 0)
    assert gpupsi.solve(gpupsi.load(FAULTS / "two_wells.mtx")).probabilities[0] == pytest.approx(
        1.28678152e-37, abs=0, rel=1e-8
    )


def test_a_large_chain_that_no_order_keeps_sparse():
    size, random = 100_000, np.random.default_rng(0)
    matrix = sum(
        sparse.csr_array((np.full(size, 0.25), (np.arange(size), random.permutation(size)))) for _ in range(4)
    )
    assert gpupsi.solve(gpupsi.Chain(matrix)).probabilities == pytest.approx(
        np.full(size, 1 / size), rel=1e-6
    )


def test_the_report_comes_beside_the_measures():
    both = gpupsi.solve(LOADED, report=True, measures={"twice": "2 * q"})
    assert both["twice"] == pytest.approx(2 * both["q.mean"])


@pytest.mark.parametrize("start", [1, 20, 39])
def test_several_closed_classes_give_the_long_run_of_the_start(start):
    """The gambler's ruin."""
    steps = [{"rate": rate, "when": "0 < q < 40", "add": {"q": k}} for rate, k in ((1, 1), (3, -1))]
    solution = gpupsi.solve(gpupsi.Model({"q": {"capacity": 40, "start": start}}, events=steps), measures="q")
    assert solution["q"] == pytest.approx(40 * (3**start - 1) / (3**40 - 1), rel=1e-9, abs=0)
    assert "2 closed classes" in solution.notes[0]


def test_a_model_that_names_no_start_starts_empty():
    model = gpupsi.Model({"q": {"capacity": 9}}, events=[{"rate": 1, "add": {"q": k}} for k in (2, -2)])
    assert gpupsi.solve(model, measures="q")["q"] == pytest.approx(4)


def test_the_first_phase_of_a_busy_server_decides_too():
    service = {"kind": "hyperexponential", "probabilities": [0.3, 0.7], "rates": [1, 9]}
    model = gpupsi.Model(
        {"q": {"capacity": 1, "service": service, "start": 1}, "late": {"capacity": 1}},
        events=[{"rate": 1, "when": "q == 1", "set": {"late": 1}}],
    )
    assert gpupsi.solve(model, measures="late")["late"] == pytest.approx(0.3 / 2 + 0.7 / 10)
