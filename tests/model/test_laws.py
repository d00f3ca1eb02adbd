"""Fitted laws against the formulas of M/G/1 and GI/M/1, and files of measured times."""

import json
import math

import numpy as np
import pytest
from scipy import optimize, stats

import gpupsi
from experiments.models import erlang, unlimited
from tests.helpers import ALARM, covers, queue

SURE = {"seed": 1, "confidence": 1 - ALARM}

LAWS = [
    ({"kind": "deterministic", "mean": 1}, stats.uniform(1, 1e-9)),
    ({"kind": "uniform", "low": 0.5, "high": 1.5}, stats.uniform(0.5, 1)),
    ({"kind": "triangular", "low": 0, "mode": 0.5, "high": 2.5}, stats.triang(0.2, 0, 2.5)),
    ({"kind": "normal", "mean": 0.9, "sd": 0.6}, stats.truncnorm(-1.5, np.inf, 0.9, 0.6)),
    ({"kind": "lognormal", "mean": 1, "sd": 1}, stats.lognorm(math.log(2) ** 0.5, scale=0.5**0.5)),
    ({"kind": "gamma", "mean": 1, "sd": 2**0.5}, stats.gamma(0.5, scale=2)),
    (
        {"kind": "weibull", "mean": 1, "sd": (4 / math.pi - 1) ** 0.5},
        stats.weibull_min(2, scale=2 / math.pi**0.5),
    ),
    ({"kind": "pareto", "shape": 4, "scale": 0.75}, stats.pareto(4, scale=0.75)),
    ({"kind": "empirical", "values": [0, 1, 2]}, stats.randint(0, 3)),
    (stats.beta(2, 2, scale=2), stats.beta(2, 2, scale=2)),
]


@pytest.mark.parametrize(("law", "true"), LAWS, ids=range(len(LAWS)))
def test_one_server_with_each_law(law, true):
    load, mean = 0.6 * true.mean(), true.mean()
    served = gpupsi.estimate(unlimited(0.6, service=law), measures="q0", method="exact")

    def roots(s):
        return true.expect(lambda x: np.exp(-(1 - s) * x / 0.6 / mean)) - s

    arriving = gpupsi.Model({"q0": {"rate": 1 / 0.6 / mean}}, arrivals=[{"interarrival": law, "to": "q0"}])
    exact = load + 0.36 * true.moment(2) / 2 / (1 - load), 0.6 / (1 - optimize.brentq(roots, 1e-3, 0.99))
    for found, value in zip(
        (served, gpupsi.estimate(arriving, measures="q0", method="exact")), exact, strict=True
    ):
        is_sharp = law in (LAWS[7][0], LAWS[8][0])  # no phases follow an edge, and the interval says so
        assert covers(found["q0"], value)
        assert found["q0"].high - found["q0"].low < (0.12 if is_sharp else 0.04) * value
        assert found.guarantee == "fitted" and "exact" not in str(found) and "high" in str(found)


def test_constant_service_is_extrapolated():
    model = unlimited(0.9, service=LAWS[0][0])
    assert (
        gpupsi.estimate(model, measures="q0")["q0"].value
        == pytest.approx(4.95)
        == gpupsi.solve(model, measures="q0")["q0"]
    )
    assert gpupsi.solve(unlimited(0.9, service=erlang(32)), measures="q0")["q0"] > 5.05
    assert "exact" not in str(gpupsi.solve(model)) and "fits" in str(
        gpupsi.sample(queue(service=LAWS[1][0]), 2)
    )


def test_constant_service_on_two_servers():
    """Looks one service time apart form a chain (Crommelin 1932)."""
    counts = np.arange(200)
    moves = stats.poisson.pmf(counts - np.maximum(counts - 2, 0)[:, None], 1.4)
    exact = np.linalg.matrix_power(moves, 2000)[0] @ counts
    found = gpupsi.estimate(unlimited(1.4, servers=2, service=LAWS[0][0]), measures="q0", **SURE)["q0"]
    assert covers(found, exact) and found.high - found.low < 0.04 * exact


def test_a_normal_says_what_mean_is_left():
    assert f"{LAWS[3][1].mean():.6g}" in str(gpupsi.solve(queue(service=LAWS[3][0])))


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("1.5\n2\n0.25\n", None),
        ("\ufeffminutes\r\n1,5\r\n2\r\n\r\n0,25", None),
        ("# calls\nid;Time\n1;1,5\n2;2\n3;NA\n4;0,25\n", "time"),
        ('who,"time"\n"a, b",1.5\nc,2\nd,.25\n', None),
        (",t\n0,1.5\n1,2\n2,2.5e-1\n", None),
        ("```csv\nid,t\n1,1.5\n2,2\n3,0.25\nTotal,3.75\n```", "t"),
        ("7 1.5\n8  2\n9 0.25\n", 2),
    ],
)
def test_a_file_of_times_as_people_save_it(tmp_path, text, column):
    (tmp_path / "t.csv").write_text(text, "utf-8", newline="")
    law = {"kind": "empirical", "file": "t.csv", "column": column}
    (tmp_path / "m.json").write_text(json.dumps({"queues": {"q": {"service": law}}}))
    assert gpupsi.load(tmp_path / "m.json").to_dict()["queues"]["q"]["service"] == {
        "kind": "empirical",
        "values": [1.5, 2, 0.25],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n-2\n", "line 2"),
        ("a,b\n1,2\n", "which with 'column'"),
        ("", "no times"),
        ("1\n2 min\n", "line"),
        ("0.5\n1,200\n", "line 2"),
    ],
)
def test_a_bad_file_names_the_place(tmp_path, text, message):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(gpupsi.ModelError, match=message):
        queue(service={"kind": "empirical", "file": tmp_path / "t.txt"})
