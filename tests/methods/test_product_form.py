"""Product form, against the solver on random networks and against formulas at large sizes."""

import math

import numpy as np
import pytest

import gpupsi
from experiments.formulas import many_servers, mean_value_analysis
from experiments.models import cycle, unlimited

ERLANG = {"kind": "erlang", "phases": 2}


def random_network(seed):
    """Open, closed or mixed, with classes that may switch."""
    random = np.random.default_rng(seed)
    closed, opened = [(["x", "y"], []), ([], ["x", "y"]), (["x"], ["y"]), (["x", "y"], []), (["x"], [])][
        seed % 5
    ]
    names, classes, switches = "abc" if not opened else "ab", closed + opened, seed % 5 in (1, 3)
    queues = {}
    for name in names:
        rates = {kind: round(random.uniform(1, 3), 2) for kind in classes}
        ways = [
            {"servers": "inf", "rate": rates},
            {"discipline": "ps", "servers": int(random.integers(1, 3)), "rate": rates},
            {
                "discipline": "ps",
                "rate": {k: f"{rate} * min(1 + {name} / 2, 2.5)" for k, rate in rates.items()},
            },
            {"servers": int(random.integers(1, 3)), "rate": rates["x"]},
            {"discipline": "ps", "service": {k: ERLANG | {"mean": 1 / rate} for k, rate in rates.items()}},
        ]
        queues[name] = ways[random.integers(3 if opened else 5)]
    if closed:
        queues["b"]["start"] = dict.fromkeys(closed, 2)
    routes = [
        {"from": name, "class": kind, "to": to, "probability": share * (0.3 if kind in opened else 1)}
        | (
            {"becomes": str(random.choice(classes)) if to != "a" else {"x": "y", "y": "x"}[kind]}
            if switches
            else {}
        )
        for name in names
        for kind in classes
        for to, share in zip(names, random.dirichlet([3] * len(names)).tolist(), strict=True)
    ]
    arrivals = [{"class": kind, "rate": 0.02, "to": "a"} for kind in opened]
    return gpupsi.Model(queues, classes=classes, arrivals=arrivals, routes=routes)


def by_product_form(model, **keywords):
    found = gpupsi.estimate(model, **keywords)
    assert (found.method, found.guarantee) == ("exact", "exact") and "product form" in str(found)
    return found


@pytest.mark.parametrize("seed", range(20))
def test_every_row_agrees_with_the_solver(seed):
    model = random_network(seed)
    found, exact = by_product_form(model), gpupsi.solve(model)
    values = {name: each.value for name, each in found.items()}
    assert values == pytest.approx(dict(exact), rel=1e-8, abs=1e-11, nan_ok=True)
    assert found.distributions["a"][:3] == pytest.approx(exact.distribution("a")[:3])


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_measures_agree_with_the_solver_by_one_way_or_the_other(seed):
    model, separate = random_network(seed), ["3 * a.x - b / 2 + (a > 1)", "sqrt(a) + a.time"]
    for measures in separate, ["a * b", "a.x > 0"]:
        found = (
            by_product_form(model, measures=measures)
            if measures is separate
            else gpupsi.estimate(model, measures=measures)
        )
        assert [each.value for each in found.values()] == pytest.approx(
            list(gpupsi.solve(model, measures=measures).values())
        )


@pytest.mark.parametrize(
    "change",
    [
        {"rate": {"x": 1, "y": 2}},
        {"rate": 1, "discipline": "priority"},
        {"service": ERLANG | {"mean": 1}},
        {"rate": 1, "capacity": 2},
    ],
    ids=str,
)
def test_control_near_misses_have_no_product_form(change):
    model = gpupsi.Model(
        {"a": {"servers": "inf", "rate": 1, "start": 2}, "b": change},
        classes={"x": {}, "y": {"priority": 1}},
        routes=[{"from": "a", "to": "b", "when_full": "block"}, {"from": "b", "to": "a"}],
    )
    assert "by solving" in str(gpupsi.estimate(model))


def test_large_populations_against_mean_value_analysis():
    demands = [[2, 0.01, 0.012], [5, 0.05, 0.02]]
    queues = {
        name: {"discipline": "ps", "rate": {"x": 1 / x, "y": 1 / y}}
        for name, x, y in zip("abc", *demands, strict=True)
    }
    queues["a"] |= {"servers": "inf", "start": {"x": 200, "y": 60}}
    model = gpupsi.Model(
        queues, classes=["x", "y"], routes=[{"from": a, "to": b} for a, b in ("ab", "bc", "ca")]
    )
    found, exact = by_product_form(model), mean_value_analysis(demands, [True, False, False], [200, 60])
    assert [found[f"{q}.{k}.mean"].value for k in "xy" for q in "abc"] == pytest.approx(
        exact.ravel(), rel=1e-9
    )
    assert by_product_form(cycle([1.0] * 5, 100_000))["q3.mean"].value == pytest.approx(20_000, rel=1e-8)


def test_many_servers_with_many_customers_stay_stable():
    """Mean value analysis fails here. Two stations make a chain of births and deaths."""
    queues = {"users": {"servers": "inf", "rate": 0.1, "start": 3000}, "pool": {"servers": 280, "rate": 1}}
    model = gpupsi.Model(queues, routes=[{"from": "users", "to": "pool"}, {"from": "pool", "to": "users"}])
    counts = np.arange(1, 3001)
    logs = np.append(0, np.cumsum(np.log(0.1 * (3001 - counts) / np.minimum(counts, 280))))
    law = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    assert by_product_form(model)["pool.waiting"].value == pytest.approx(law[281:] @ counts[:-280], rel=1e-9)


def test_far_tails_keep_their_digits():
    found = by_product_form(unlimited(0.5, 2), measures=["q0 >= 200", "q0 + q1 == 30"])
    assert [each.value for each in found.values()] == pytest.approx([0.5**200, 31 * 0.5**32], rel=1e-9, abs=0)
    found = by_product_form(unlimited(95, servers=100))
    assert found["q0.wait"].value == pytest.approx(many_servers(95, 100, 2000)[100:].sum() / 5)
    assert math.isclose(found.distributions["q0"].sum(), 1)


def test_a_measure_that_its_tail_carries_is_not_cut_short():
    with pytest.raises(gpupsi.GpupsiError):
        gpupsi.estimate(unlimited(0.5), measures="q0 >= 2000 or 1 / (q0 - 1) > 9", method="exact")
    found = by_product_form(unlimited(0.5), measures="1.1 ** q0")
    assert found["1.1 ** q0"].value == pytest.approx(0.5 / 0.45)
