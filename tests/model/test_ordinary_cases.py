"""Everyday models that are easy to get subtly wrong."""

import numpy as np
import pytest

import gpupsi
from tests.helpers import ALARM, covers, fit, queue


def test_capacity_counts_the_customer_in_service():
    assert fit(np.bincount(gpupsi.sample(queue(3), 40_000, seed=1)["q"]), [1 / 4] * 4) > ALARM


@pytest.mark.parametrize("when_full", ["lose", "block"])
def test_a_served_customer_can_always_rejoin_its_queue(when_full):
    loop = {"from": "q", "to": "q", "probability": 0.5, "when_full": when_full}
    model = gpupsi.Model(**queue(2, rate=2).to_dict(), routes=[loop])
    assert fit(np.bincount(gpupsi.sample(model, 40_000, seed=1)["q"]), [1 / 3] * 3) > ALARM


def test_a_stopped_server_leaves_the_queue_full():
    assert (gpupsi.sample(queue(3, rate=0), 1000, seed=1)["q"] == 3).all()


def test_without_arrivals_the_queue_is_empty():
    assert not gpupsi.sample(queue(3, arrivals=0), 1000, seed=1).counts.any()


def test_a_queue_without_room_is_empty():
    report = gpupsi.estimate(queue(0), 100, seed=1)
    assert (report["q.mean"].high, report["q.loss_rate"].value) == (0, 1)


def test_wait_before_service_with_three_servers():
    model, measures = queue(200, rate=4, arrivals=10, servers=3), {"wait": "max(q - 3, 0) / 10"}
    assert gpupsi.solve(model, measures=measures)["wait"] == pytest.approx(0.351124, abs=1e-6)
    assert covers(
        gpupsi.estimate(model, 200_000, measures=measures, seed=1, confidence=1 - ALARM)["wait"], 0.351124
    )
    assert gpupsi.solve(model)["q.time"] == pytest.approx(0.351124 + 1 / 4, abs=1e-6)
