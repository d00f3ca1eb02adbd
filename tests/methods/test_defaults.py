"""One call with no options: which method it takes, how precise it is, and what it says."""

import json
import math
import os
import pty
import re
import select
import signal
import subprocess

import numpy as np
import pytest
from scipy import stats

import gpupsi
from experiments.coverage import CASES, coverage
from experiments.everyday import EVERYDAY
from experiments.models import erlang, tandem, unlimited
from gpupsi import _clock
from gpupsi._cli.main import main
from gpupsi._methods.means import request, run, stopping
from tests.helpers import ALARM, FAULTS, LOADED, command, covers, environment, queue


@pytest.mark.parametrize(
    ("file", "exact"),
    [
        ("day_clock.toml", {"customers": 1.6130337}),
        ("big_centre.toml", {"must_wait": 0.6605211}),
        ("two_loads.toml", {"cpu_web": 3.5421108, "disk_batch": 0.4673776}),
        (
            "three_classes.jmva",
            {
                f"cpu_{k}_Number of Customers": x
                for k, x in (("web", 1.7355093), ("batch", 1.1382383), ("admin", 0.1166529))
            },
        ),
        ("balking.toml", {"desk.balk_rate": 0.9 * 0.9**5 * 0.1 / (1 - 0.9**6)}),
        ("two_ends.sm", {"dead": 0.25, "busy": 0.25}),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_small_models_are_answered_exactly_with_no_compiler(file, exact, tmp_path):
    line = command("estimate", FAULTS / file, "--json")
    done = subprocess.run(line, capture_output=True, text=True, env=environment(GPUPSI_CACHE=tmp_path))
    found = json.loads(done.stdout)
    assert found["method"] == "exact" and not done.stderr and not list(tmp_path.iterdir())
    for name, value in exact.items():
        assert list(found["measures"][name].values()) == pytest.approx([value] * 3, rel=1e-6)


def test_the_solver_counts_states_with_their_classes():
    assert "4,284 states" in str(gpupsi.solve(gpupsi.load(FAULTS / "two_loads.toml")))


def test_a_report_by_pairs_is_finite_in_range_and_on_aim():
    found = gpupsi.estimate(gpupsi.load(FAULTS / "clinic.toml"), seed=1)
    assert found.method == "pairs" and not found.short
    assert all(0 <= each.low <= each.value <= each.high < math.inf for each in found.values())
    assert all(each.high <= 1 for name, each in found.items() if name.endswith(("empty", "utilisation")))
    assert found["reception.throughput"] == gpupsi.Estimate(6, 6, 6) and found["nurses.full"].high == 0
    assert max(stopping.relative_error(found[f"{q}.wait"]) for q in found.model.queues) < 0.01
    assert found["reception.wait"].value == pytest.approx(1 / 12, rel=0.02)
    assert "full" not in str(found) and "loss_rate" not in str(found) and "waiting" in str(found)


def test_waiting_by_class_is_cobhams():
    model = gpupsi.Model(
        {"q": {"discipline": "priority", "rate": {"high": 4, "low": 2}}},
        classes={"high": {"priority": 1}, "low": {}},
        arrivals=[{"class": "high", "rate": 0.8, "to": "q"}, {"class": "low", "rate": 0.6, "to": "q"}],
    )
    found, residual = gpupsi.estimate(model, method="exact"), 0.8 / 16 + 0.6 / 4
    assert [found[f"q.{k}.wait"].value for k in ("high", "low")] == pytest.approx(
        [residual / 0.8, residual / 0.8 / 0.5]
    )


def test_the_held_do_not_count_as_waiting():
    queues = {"a": {"capacity": 4, "servers": 2, "rate": {"x": 1, "y": 2}}, "b": {"capacity": 1, "rate": 0.7}}
    arrivals = [{"class": kind, "rate": 0.5, "to": "a"} for kind in "xy"]
    model = gpupsi.Model(
        queues, classes=["x", "y"], arrivals=arrivals, routes=[{"from": "a", "to": "b", "when_full": "hold"}]
    )
    found = gpupsi.solve(model, report=True, measures={"line": "max(a - 2, 0)"})
    assert (
        found["a.waiting"]
        == pytest.approx(found["line"])
        == pytest.approx(found["a.x.waiting"] + found["a.y.waiting"])
    )
    assert found["a.x.wait"] == pytest.approx(found["a.y.wait"])
    assert found["a.waiting"] < found["a.mean"] - 2 * found["a.utilisation"] - 0.1


def test_bursty_arrivals_balk_and_the_shortest_queue_does_not():
    arrivals = [{"interarrival": erlang(2), "to": "q", "when": "q < 2"}]
    found = gpupsi.solve(gpupsi.Model({"q": {"capacity": 5, "rate": 1}}, arrivals=arrivals))
    assert found["q.balk_rate"] + found["q.throughput"] == pytest.approx(1) and found["q.balk_rate"] > 0.1
    arrivals = [{"rate": 1, "to": name, "when": f"{name} == min(a, b)"} for name in "ab"]
    assert "a.balk_rate" not in gpupsi.solve(
        gpupsi.Model({n: {"capacity": 2, "rate": 1} for n in "ab"}, arrivals=arrivals)
    )


@pytest.mark.parametrize(
    ("keywords", "method"),
    [
        ({}, "exact"),
        ({"relative_error": 0.1}, "exact"),
        ({"seconds": 5}, "exact"),
        ({"n": 100}, "samples"),
        ({"backend": "cpu"}, "samples"),
        ({"antithetic": 2, "relative_error": 0.1}, "samples"),
        ({"split": 0, "relative_error": 0.1}, "samples"),
        ({"method": "samples"}, "samples"),
        ({"method": "pairs"}, "pairs"),
    ],
    ids=str,
)
def test_who_chooses_the_method(keywords, method):
    found = gpupsi.estimate(LOADED, measures="q", seed=1, **keywords)
    assert found.method == method and not found.short and found["q"].value == pytest.approx(0.9824, rel=0.2)


def test_a_checkpoint_keeps_what_was_chosen(tmp_path):
    first = gpupsi.estimate(tandem(3, 6, 0.8), backend="cpu", relative_error=0.002, checkpoint=tmp_path)
    again = gpupsi.estimate(tandem(3, 6, 0.8), checkpoint=tmp_path)
    assert first.tuning and (again.method, again.tuning, dict(again)) == (
        first.method,
        first.tuning,
        dict(first),
    )


def test_every_backend_chooses_and_combines_alike(backend):
    keywords = {
        "measures": ["q.time", "q - q.utilisation / 2", "exp(-q) * log(q + 1) ** 1.5 + sqrt(q)"],
        "seed": 1,
    }
    found, expected = (
        gpupsi.estimate(LOADED, relative_error=0.3, backend=each, **keywords) for each in (backend, "numpy")
    )
    assert (dict(found), found.samples) == (dict(expected), expected.samples)


def test_a_chain_is_solved():
    found = gpupsi.estimate(gpupsi.Chain([[0.7, 0.3], [0.2, 0.8]]))
    assert found.method == "exact" and found["state == 1"].low == pytest.approx(0.6) and found.plot().axes


def test_everything_works_on_an_exact_result():
    for found in gpupsi.estimate(LOADED), gpupsi.estimate(LOADED, report=True):
        assert list(found.to_pandas().columns) == ["measure", "value", "low", "high"]
        assert found.plot().axes and "<table>" in found._repr_html_() and found.samples == 0
        assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["guarantee"] == "exact"


def test_a_measure_that_falls_short_is_marked_with_a_cure(monkeypatch, capsys):
    monkeypatch.setattr(request, "_DEFAULT_BUDGET", 2e8)
    assert (
        main(["estimate", "batch_tandem", "--measure", "q1 == 200", "--measure", "q1 > 30", "--seed", "1"])
        == 0
    )
    printed = capsys.readouterr().out
    assert "q1 == 200 *" in printed and "gpupsi rare batch_tandem --measure 'q1 == 200'" in printed
    found = gpupsi.estimate(gpupsi.load("batch_tandem"), measures=["q1 >= 0", "q1 > 60"], seed=1)
    assert found.short == ("q1 > 60",) and "relative_error=0.01" in found.notes[-1]


def test_a_ratios_interval_is_the_delta_methods():
    model, n = tandem(2, 9, 0.8), 40_000
    first, second = gpupsi.sample(model, n, seed=1).counts.T
    flow = (first > 0) * (second < 9)
    ratio = second.mean() / flow.mean()
    half = 1.96 * np.std(second - ratio * flow) / flow.mean() / math.sqrt(n)
    found = gpupsi.estimate(model, n, measures=["q1.time", "q1 / q1.throughput"], seed=1)
    assert [(each.value, (each.high - each.low) / 2) for each in found.values()] == [
        pytest.approx((ratio, half), rel=0.01)
    ] * 2


def test_what_never_varies_is_exact_or_closely_bounded():
    closed = gpupsi.estimate(gpupsi.load("central_server"), 200, report=True, seed=1)["system.customers"]
    assert closed.low == closed.high
    unseen = gpupsi.estimate(
        unlimited(0.1, servers=8), 1000, measures=["q0.wait", "if(q0 > 7, 1 / (q0 - 7), 0)"], seed=1
    )
    assert all(each.value == 0 < each.high < 1 for each in unseen.values())


@pytest.mark.parametrize("case", CASES)
def test_default_intervals_cover(case):
    """Each count is a binomial test at the false-alarm rate. The control moves the exact value by two
    half-widths."""
    method, shares, control = coverage(case, 150)
    assert method == case.partition(":")[0]
    assert (
        all(stats.binomtest(round(150 * share), 150, 0.95).pvalue > ALARM for share in shares)
        and control < 0.3
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("desk.time", 2),
        ("60 * desk.wait", 60),
        ("`desk.time`", 2),
        ("Desk.Utilization", 0.5),
        ("system.time", 2),
        ("system", 1),
        ("max(desk - 1, 0) / desk.throughput", 1),
        ("desk.balk_rate + desk.only.waiting", 0.5),
    ],
)
def test_a_row_of_the_report_is_a_measure(text, value):
    model = gpupsi.Model(
        {"desk": {"rate": 1}}, classes=["only"], arrivals=[{"rate": 0.5, "to": "desk"}], measures={"m": text}
    )
    assert (
        gpupsi.estimate(model)["m"].value == pytest.approx(value) == gpupsi.solve(model, measures=text)[text]
    )
    assert covers(gpupsi.estimate(model, 20_000, window=0, seed=1, confidence=1 - ALARM)["m"], value)


def test_a_rare_event_may_be_a_row():
    found = gpupsi.rare_event(queue(9, arrivals=0.1), "q.full", relative_error=0.2, seed=1)
    assert found.exact == pytest.approx(9e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gpupsi.estimate(LOADED, measures="q.tiem"), "Did you mean 'time'"),
        (lambda: gpupsi.estimate(LOADED, measures="pow(q, 2)"), r"x \*\* y"),
        (lambda: gpupsi.estimate(LOADED, measures="mean(q)"), "a mean already"),
        (lambda: gpupsi.estimate(LOADED, measures="log(q)"), "logarithm"),
        (lambda: gpupsi.estimate(gpupsi.load("delta"), method="exact"), "some 1e.64 or more"),
        (lambda: gpupsi.estimate(LOADED, method="exact", window=9), "Leave them out of exact"),
        (lambda: queue(service={"kind": "gaussian", "mean": 1, "sd": 2}), 'nearest is kind = "normal"'),
    ],
    ids=range(7),
)
def test_errors_name_what_works(call, message):
    with pytest.raises(gpupsi.GpupsiError, match=message):
        call()


@pytest.mark.parametrize(
    ("name", "message"), [("m.xlsx", "as .csv"), ("m.yaml", "as .toml"), ("m.tml", "Did you mean '.toml'")]
)
def test_an_unknown_file_type_names_the_nearest(tmp_path, name, message):
    (tmp_path / name).write_text("queues:\n  desk: 3\n")
    with pytest.raises(gpupsi.ModelError, match=message):
        gpupsi.load(tmp_path / name)


@pytest.mark.parametrize("keywords", [{}, {"method": "exact"}, {"n": 20_000, "seed": 1}], ids=str)
def test_a_sweep_goes_on_past_an_unstable_point(keywords):
    swept = gpupsi.sweep(gpupsi.load(FAULTS / "staffing.toml"), confidence=1 - ALARM, **keywords)
    assert [each.unstable for each in swept.estimates] == [True, False, False, False]
    exact = 6.862439, 1.264956, 0.390998
    assert all(
        each.low - 1e-6 < value < each.high + 1e-6
        for each, value in zip(swept["waiting"][1:], exact, strict=True)
    )
    assert "unstable" in str(swept) and swept.plot().axes and math.isnan(swept["waiting"][0].value)
    assert json.loads(json.dumps(swept.to_dict(), allow_nan=False))["points"][0]["unstable"]


def test_one_point_of_a_what_if_says_so():
    model = gpupsi.load(FAULTS / "staffing.toml")
    assert all("one point, agents = 6" in str(call(model)) for call in (gpupsi.estimate, gpupsi.solve))
    assert "one point" not in str(gpupsi.sweep(model))


def test_seconds_limit_the_solver_and_the_pilots(monkeypatch):
    monkeypatch.setattr(run, "_GRACE", 0)
    slow = gpupsi.load(FAULTS / "wards.toml"), queue(10**8, arrivals=1)
    for model, method in zip(slow, ("exact", "samples"), strict=True):
        with pytest.raises(gpupsi.GpupsiError, match=r"no answer within 0\.3 seconds"):
            gpupsi.estimate(model, method=method, seconds=0.3)


def test_the_clock_stands_still_for_a_compiler():
    with _clock.compiling():
        began = _clock.working_time()
        gpupsi.solve(EVERYDAY["Erlang A"])
        assert _clock.working_time() == began
    assert _clock.working_time() > began


def test_a_long_solution_shows_its_states_on_a_terminal_and_answers_ctrl_c():
    ours, theirs = pty.openpty()
    line, shown = command("solve", FAULTS / "wards.toml"), ""
    process = subprocess.Popen(
        line,
        stderr=theirs,
        env=environment(TERM="xterm"),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not re.search(r"solving, [\d,]+ states", shown) and select.select([ours], [], [], 60)[0]:
        shown += os.read(ours, 4096).decode(errors="replace")
    process.send_signal(signal.SIGINT)
    assert "states" in shown and process.wait(60) == 130
