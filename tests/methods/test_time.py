"""Questions about time, by the solver and by runs, against exact answers."""

import json
import math

import numpy as np
import pytest
from scipy import linalg, stats

import gpupsi
from gpupsi._cli.main import main
from tests.helpers import ALARM, EXACT, covers

SURE = {"seed": 1, "confidence": 1 - ALARM}

METHODS = pytest.mark.parametrize("keywords", [{}, {"n": 20_000, **SURE}], ids=["solver", "runs"])


def agrees(found, value):
    return found.low - 1e-5 * value <= value <= found.high + 1e-5 * value


@METHODS
@pytest.mark.parametrize(
    ("name", "key", "steady"),
    [("backlog", "backlog, at times", False), ("day_shift", "day_shift, steady, at times", True)],
)
def test_means_at_times(name, key, steady, keywords):
    found = gpupsi.transient(
        gpupsi.load(name), [float(time) for time in EXACT[key]], steady=steady, **keywords
    )
    assert found.method == ("runs" if keywords else "exact")
    assert all(
        agrees(found[measure][k], value)
        for k, own in enumerate(EXACT[key].values())
        for measure, value in own.items()
    )
    assert len(found.plot().axes) == 2 + steady and len(found.to_pandas()) == 2 * len(found.times)


@METHODS
@pytest.mark.parametrize(("name", "target"), [("backlog", "desk == 0"), ("standby", "down == 3")])
def test_first_passages(name, target, keywords):
    (_, mean), (within, chance) = EXACT[f"{name}, first passage to {target}"].items()
    found = gpupsi.first_passage(gpupsi.load(name), target, [float(within[7:])], **keywords)
    assert agrees(found.mean, mean) and agrees(found.within[0], chance) and found.plot().axes


@pytest.mark.parametrize("keywords", [{}, {"method": "pairs", "n": 512, **SURE}], ids=["solver", "pairs"])
def test_means_over_a_period(keywords):
    found = gpupsi.estimate(gpupsi.load("day_shift"), **keywords)
    assert all(agrees(found[name], value) for name, value in EXACT["day_shift"].items())


def test_runs_cover():
    """The control is a value two half-widths off."""
    runs = [
        gpupsi.transient(gpupsi.load("day_shift"), 17, 300, steady=True, seed=seed, threads=1)["patients"][0]
        for seed in range(200)
    ]
    assert stats.binomtest(sum(covers(each, 22.3004) for each in runs), 200, 0.95).pvalue > ALARM
    assert sum(covers(each, 22.3004 + each.high - each.low) for each in runs) < 30


def beside_busy_queues(model):
    data = model.to_dict()
    data["queues"] |= {f"b{k}": {"rate": 10} for k in range(5)}
    data["arrivals"] += [{"rate": 9, "to": f"b{k}"} for k in range(5)]
    return gpupsi.Model(**data)


@pytest.mark.parametrize("keywords", [{}, {"method": "runs", "n": 80, **SURE}], ids=["solver", "ensemble"])
def test_a_rare_failure(keywords):
    found = gpupsi.first_passage(
        beside_busy_queues(gpupsi.load("standby", {"failure": 1e-5})), "down == 3", [1000], **keywords
    )
    assert found.method == ("ensemble" if keywords else "exact") and found.mean.high < 1.2 * found.mean.low
    assert agrees(found.mean, 4.167e13) and agrees(found.within[0], 2.39021e-11)


@METHODS
def test_a_target_that_may_never_be_reached(keywords):
    events = [{"rate": rate, "when": "a + b == 0", "add": {name: 1}} for name, rate in (("a", 1), ("b", 3))]
    found = gpupsi.first_passage(
        gpupsi.Model({"a": {"capacity": 1}, "b": {"capacity": 1}}, events=events), "a == 1", **keywords
    )
    assert found.mean.value == math.inf and agrees(found.ever, 0.25) and "may never" in str(found)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["mean"]["value"] is None


@METHODS
def test_a_shock(keywords):
    """A delay's mean relaxes exponentially from the old steady state."""
    model = gpupsi.Model(
        {"q": {"servers": "inf", "rate": 1}}, arrivals=[{"rate": "load", "to": "q"}], parameters={"load": 6}
    )
    found = gpupsi.transient(model, [0, 1], steady={"load": 2}, measures=["q", "q.throughput"], **keywords)
    assert (
        agrees(found["q"][0], 2)
        and agrees(found["q"][1], 6 - 4 / math.e)
        and agrees(found["q.throughput"][0], 6)
    )


@METHODS
def test_a_server_that_goes_off_duty_finishes_its_customer(keywords):
    model = gpupsi.Model(
        {"q": {"servers": "staff", "rate": 1, "start": 5}},
        schedules={"staff": {"times": [0, 1e-9, 50], "values": [2, 0, 1]}},
    )
    found = gpupsi.transient(model, [1, 49, 500], measures=["q", "staff"], **keywords)
    assert all(agrees(each, value) for each, value in zip(found["q"][:2], (3 + 2 / math.e, 3), strict=False))
    assert found["q"][2].value < 1e-9 and [round(each.value, 9) for each in found["staff"]] == [0, 0, 1]


def test_a_wait_by_the_hour_of_arrival():
    """Under a constant service rate, one who finds n ahead waits (n - 4) / 5 on average."""
    model, keywords = gpupsi.load("day_shift"), {"steady": True, "times": [10, 16]}
    exact = gpupsi.transient(
        model, measures={"a": "max(ward - 4, 0) / 5 * (ward < 40)", "b": "ward < 40"}, **keywords
    )
    found = gpupsi.transient(model, n=8000, measures="wait(ward)", **keywords, **SURE)["wait(ward)"]
    assert all(
        covers(each, a.value / b.value) for each, a, b in zip(found, exact["a"], exact["b"], strict=True)
    )
    whole = gpupsi.estimate(model, 256, measures="wait(ward)", **SURE)["wait(ward)"]
    assert covers(whole, gpupsi.solve(model, measures="ward.wait")["ward.wait"])


def test_every_backend_runs_alike(backend):
    model = gpupsi.load("standby", {"failure": 0.4})
    found, expected = (
        (
            gpupsi.transient(model, [1, 2], 9, seed=1, backend=each)["down"],
            gpupsi.first_passage(model, "down == 2", 1, 9, seed=1, backend=each).mean,
        )
        for each in (backend, "numpy")
    )
    assert found == expected


def test_commands_and_checkpoints(tmp_path, capsys):
    line = ["transient", "backlog", "--times", "0:20:10", "--seed", "1", "--json", "-n"]
    for words in (
        [*line, "50", "--checkpoint", str(tmp_path)],
        [*line, "99", "--checkpoint", str(tmp_path)],
        [*line, "99"],
    ):
        assert main(words) == 0
    _, resumed, whole = map(json.loads, capsys.readouterr().out.splitlines())
    assert resumed == whole and whole["times"] == [0, 10, 20] and whole["format"] == 3
    assert (
        main(["transient", "standby", "--times", "1", "--steady", "failure=0.2"])
        == main(["passage", "standby", "--target", "down == 3"])
        == 0
    )
    assert "45183.3" in capsys.readouterr().out


PROGRAM = """ctmc
module m x : [0..3];
  [up] x < 3 -> 1 : (x'=x+1);
  [] x > 0 & x < 3 -> 2 : (x'=x-1);
endmodule
rewards "r" true : x; [up] true : 10; endrewards
"""
GENERATOR = np.array([[-1, 1, 0, 0], [2, -3, 1, 0], [0, 2, -3, 1], [0, 0, 0, 0]], float)


def law_at(time, stops=()):
    return linalg.expm(GENERATOR * ~np.isin(np.arange(4), stops)[:, None] * time)


REWARDS = np.array([10, 11, 12, 3])
PROPERTIES = {
    "P=? [F<=2 x=2]": law_at(2, [2])[0, 2],
    "P=? [F=2 x=1]": law_at(2)[0, 1],
    "P=? [G<=2 x<2]": 1 - law_at(2, [2])[0, 2],
    "P=? [x<2 U[1,2] x=1]": law_at(1, [2])[0, :2] @ law_at(1, [1, 2])[:2, 1],
    "P=? [x<2 U>=1 x=2]": law_at(1, [2])[0, :2].sum(),
    "P=? [x!=1 U x=2]": 0,
    "R=? [I=2]": law_at(2)[0] @ np.arange(4),
    "R=? [C<=2]": linalg.expm(2 * np.block([[GENERATOR, REWARDS[:, None]], [np.zeros(5)]]))[0, 4],
    "R=? [F x=3]": linalg.solve(-GENERATOR[:3, :3], REWARDS[:3])[0],
}


@METHODS
def test_prisms_properties(tmp_path, keywords):
    (tmp_path / "m.sm").write_text(PROGRAM)
    (tmp_path / "m.csl").write_text("\n".join(PROPERTIES))
    found = gpupsi.estimate(gpupsi.load(tmp_path / "m.sm", properties=tmp_path / "m.csl"), **keywords)
    assert [
        text
        for k, (text, value) in enumerate(PROPERTIES.items(), 1)
        if not agrees(found[f"property{k}"], value)
    ] == []
