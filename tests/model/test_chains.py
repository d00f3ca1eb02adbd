"""Explicit chains, and their files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse

import gpupsi
from tests.helpers import ALARM, MARCA, covers, fit
from tests.oracles.counts import gth

WALK = np.array([[0.33, 0.56, 0.11], [0.5, 0, 0.5], [0.25, 0.75, 0]])
CHAINS = {
    "walk": (WALK, gth(WALK)),
    "generator": (1e6 * (WALK - np.eye(3)), gth(WALK)),
    "single precision": (WALK.astype(np.float32), gth(WALK)),
    "cycle": (np.roll(np.eye(5), 1, axis=1), [0.2] * 5),
    "bipartite": ([[0, 0.3, 0.7], [1, 0, 0], [1, 0, 0]], [0.5, 0.15, 0.35]),
    "symmetric": (np.full((2, 2), 0.5), [0.5, 0.5]),
    "transient": ([[0.5, 0.25, 0.25], [0, 0.9, 0.1], [0, 0.3, 0.7]], [0, 0.75, 0.25]),
}


@pytest.mark.parametrize("name", CHAINS)
def test_samples_have_the_steady_state(name):
    matrix, law = CHAINS[name]
    for chain in gpupsi.Chain(matrix), gpupsi.Chain(sparse.coo_matrix(matrix)):
        assert fit(np.bincount(gpupsi.sample(chain, 40_000, seed=1).states), law) > ALARM
        assert gpupsi.solve(chain).probabilities == pytest.approx(law, abs=1e-7)


def test_control_the_wrong_law_is_caught():
    assert (
        fit(
            np.bincount(gpupsi.sample(gpupsi.Chain(WALK), 40_000, seed=1).states),
            gth(WALK.T / WALK.sum(axis=0)[:, None]),
        )
        < ALARM
    )


@pytest.mark.parametrize("matrix", [[[0.5, 0.5], [0, 1]], [[-1, 1], [0, 0]]])
def test_an_absorbing_state(matrix):
    assert (gpupsi.sample(gpupsi.Chain(matrix), 50).states == 1).all()


def test_backends_threads_and_slices_agree():
    rates = np.random.default_rng(0).random((40, 40)) ** 8
    chain = gpupsi.Chain(rates / rates.sum(axis=1, keepdims=True))
    expected = gpupsi.sample(chain, 200, seed=1, start=2**32 - 50, backend="numpy").states
    assert np.array_equal(gpupsi.sample(chain, 200, seed=1, start=2**32 - 50, threads=3).states, expected)
    assert np.array_equal(gpupsi.sample(chain, 9, seed=1, start=2**32).states, expected[50:59])
    for backend in ("cpu", "numpy"):
        stopped = gpupsi.sample(
            chain, 200, seed=1, start=2**32 - 50, reward=np.arange(40) > 35, backend=backend
        )
        assert stopped.states is None and np.array_equal(stopped.rewards, expected > 35)


def test_a_reward_couples_sooner_than_the_state():
    size = 200
    walk = sparse.diags_array([[0.9] * (size - 1), [0.1] * (size - 1)], offsets=[-1, 1])
    chain = gpupsi.Chain(walk + sparse.diags_array(1 - walk.sum(axis=1)))
    assert not gpupsi.sample(chain, 50, seed=1, reward="state >= 190", max_horizon=100).rewards.any()
    with pytest.raises(gpupsi.CouplingError, match="raise max_horizon"):
        gpupsi.sample(chain, 50, seed=1, max_horizon=100)


def test_estimates():
    chain, law = gpupsi.Chain(WALK), gth(WALK)
    found = gpupsi.estimate(
        chain, 20_000, seed=1, measures={"cost": [1, 5, -2], "last": "state == 2"}, confidence=1 - ALARM
    )
    assert covers(found["cost"], law @ [1, 5, -2]) and covers(found["last"], law[2])
    assert all(map(covers, gpupsi.estimate(chain, 20_000, seed=1, confidence=1 - ALARM).values(), law))


def test_a_hundred_thousand_states():
    size, random = 100_000, np.random.default_rng(0)
    # A mixture of permutations has a uniform steady state.
    matrix = sum(
        sparse.csr_array((np.full(size, 0.25), (np.arange(size), random.permutation(size)))) for _ in range(4)
    )
    states = gpupsi.sample(gpupsi.Chain(matrix), 40, seed=1).states
    assert len(set(states)) > 37 and fit(np.bincount(states * 2 // size, minlength=2), [0.5, 0.5]) > ALARM


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(2), r"2 closed classes.*\{0\}, \{1\}"),
        ([[0, 0, 1, 0], [0, 0, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0]], r"\{0, 2\}, \{1, 3\}"),
        ([[0.5, 0.5], [0.4, 0.5]], r"row 2 \(state 1\) sums to 0.9.*Correct that row"),
        (WALK.T, "looks transposed"),
        ((WALK - np.eye(3)).T, "generator sums to 0. The columns do"),
        ([[1.5, -0.5], [0.5, 0.5]], "row 1 .* -0.5 in column 2"),
        ([[np.nan, 1], [1, 0]], "must be finite"),
        ([[1, 0, 0], [1, 0, 0]], "square"),
        ([[1, 0], [1]], "real numbers"),
    ],
)
def test_wrong_matrices_are_named(matrix, message):
    with pytest.raises(gpupsi.ModelError, match=message):
        gpupsi.Chain(matrix)


def loaded(path, data):
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return gpupsi.load(path)._matrix.toarray()


@pytest.mark.parametrize(
    "matrix",
    [WALK, np.array([[0.2, 0.8], [0.8, 0.2]]), np.array([[0, 1], [1, 0]])],
    ids=["general", "symmetric", "integer"],
)
@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
def test_matrix_market_as_scipy_writes_it(tmp_path, form, matrix):
    io.mmwrite(tmp_path / "m.mtx", form(matrix), comment="a walk")
    assert np.array_equal(gpupsi.load(tmp_path / "m.mtx")._matrix.toarray(), matrix)


@pytest.mark.parametrize(
    "data",
    [
        MARCA,
        MARCA.encode("utf-16"),
        MARCA.encode("utf-8-sig"),
        MARCA.replace("\n", "\r\n"),
        MARCA.replace(" ", "\t"),
        MARCA.replace("0.25", "1/4").replace("0.75", '"7.5D-1"'),
        ("% café\n" + MARCA).encode("cp1252"),
    ],
)
def test_marca_as_people_save_it(tmp_path, data):
    assert np.array_equal(loaded(tmp_path / "WALK.MARCA", data), WALK)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.56", "0,56", "line 4: '0,56' is not a finite number"),
        ("1 1 0.33", "0 0 0.33", "line 3: the row must be a whole number from 1 to 3"),
        ("3 2 0.75\n", "", "7 entries are declared, but 6 follow"),
        ("2 3 0.5", "2 1 0.5", "line 7: row 2, column 1 is given twice"),
        ("3 3 7", "1e12 1e12 7", "line 1: the size must be"),
        ("2 3 0.5", "2 3", "line 7: expected a row, a column and a value"),
    ],
)
def test_marca_mistakes_name_the_file_and_line(tmp_path, old, new, message):
    with pytest.raises(gpupsi.ModelError, match=f"m.marca: .*{message}"):
        loaded(tmp_path / "m.marca", MARCA.replace(old, new))


@settings(max_examples=400)
@given(
    st.sampled_from(["marca", "mtx"]),
    st.integers(0, 99),
    st.integers(0, 4),
    st.binary(max_size=4) | st.text("0123456789 -.e/\nnaif%", max_size=5).map(str.encode),
)
def test_fuzzed_files_load_or_are_refused(tmp_path, suffix, at, cut, junk):
    data = (b"%%MatrixMarket matrix coordinate real general\n" if suffix == "mtx" else b"") + MARCA.encode()
    try:
        matrix = loaded(tmp_path / f"m.{suffix}", data[:at] + junk + data[at + cut :])
    except gpupsi.ModelError as error:
        assert f"m.{suffix}: " in str(error)
    else:
        assert matrix.sum(axis=1) == pytest.approx(1, abs=1e-5)
