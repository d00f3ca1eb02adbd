"""Forward runs from a given state."""

import numpy as np
import pytest
from scipy import linalg

import gpupsi
from tests.helpers import ALARM, EVERYTHING, fit, queue
from tests.oracles.counts import Oracle
from tests.strategies import SERVICES


def test_the_transient_law():
    model = queue(3, arrivals=0.8, service=SERVICES[1])
    states, rates = Oracle(model.to_dict()).generator()
    start = (states[:, 0] == 2) * np.array([0.25, 0.75])[states[:, 1]]
    ends = [gpupsi.simulate(model, {"q": 2}, duration=0.9, seed=1, index=index) for index in range(2500)]
    seen = [sum([end["q"][-1], end.phases["q"][-1]] == state for end in ends) for state in states.tolist()]
    at = {time: start @ linalg.expm(time * (rates - np.diag(rates.sum(axis=1)))) for time in (0.9, 1.3)}
    assert fit(seen, at[0.9]) > ALARM > fit(seen, at[1.3])


def test_backends_agree_and_the_start_is_kept():
    compiled, plain = (
        gpupsi.simulate(EVERYTHING, [3, 2, 0, 1, 2], events=501, seed=1, backend=name)
        for name in ("cpu", "numpy")
    )
    assert compiled.counts.shape == (502, 5) and compiled.counts[0].tolist() == [3, 2, 0, 1, 2]
    assert compiled.to_pandas().equals(plain.to_pandas())


def test_a_closed_population_can_be_simulated():
    queues = {name: {"capacity": 5, "rate": 1} for name in "ab"}
    model = gpupsi.Model(queues, routes=[{"from_": "a", "to": "b"}, {"from_": "b", "to": "a"}])
    run = gpupsi.simulate(model, {"a": 4}, duration=5000, seed=1)
    assert (run.counts.sum(axis=1) == 4).all() and run["a"].mean() == pytest.approx(2, abs=0.25)
