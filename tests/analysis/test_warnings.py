"""What every call says of a faulty or slow model, and how results look."""

import contextlib
import itertools
import json

import numpy as np
import pandas as pd
import pytest

import gpupsi
from gpupsi._cli import check
from gpupsi._cli.main import main
from gpupsi._runs import progress
from tests.helpers import LOADED, loop, queue

FAULTY = {
    "2 closed classes": gpupsi.Model(
        {"a": {"capacity": 9}}, events=[{"rate": 1, "add": {"a": k}} for k in (2, -2)]
    ),
    "can deadlock: once all": gpupsi.Model(**loop(1, when_full="block"), arrivals=[{"rate": 1, "to": "a"}]),
    "nothing happens once (a = 3)": gpupsi.Model(
        {"a": {"capacity": 3}},
        events=[{"rate": 1, "add": {"a": 1}}, {"rate": 1, "when": "a < 3", "add": {"a": -1}}],
    ),
    "5 servers but room for 2": gpupsi.Model(
        {"a": {"capacity": 2, "rate": 1, "servers": 5}}, arrivals=[{"rate": 1, "to": "a"}]
    ),
}
CALLS = [
    lambda model: gpupsi.sample(model, 2),
    lambda model: gpupsi.sample(model, 2, max_horizon=64, unfinished="bounds"),
    lambda model: list(gpupsi.sample_batches(model, 2)),
    lambda model: gpupsi.estimate(model, 2, measures="a >= 0"),
    lambda model: gpupsi.coupling_times(model, 2, max_horizon=64),
    lambda model: gpupsi.rare_event(model, "a > 0", level="a", rounds=2, replicates=2),
    lambda model: gpupsi.simulate(model, events=2),
    gpupsi.plot_envelopes,
    gpupsi.solve,
]


@pytest.mark.parametrize("fault", FAULTY)
def test_every_call_says_it_once(fault, caplog):
    for call in CALLS:
        caplog.clear()
        try:
            found = call(FAULTY[fault])
            said = caplog.text + " ".join(getattr(found, "notes", ()))
        except gpupsi.GpupsiError as error:
            said = caplog.text + str(error)
        assert said.count(fault) == 1


def test_check_judges_each_event_by_its_own_constants():
    # One pattern, but only emptying `b` in the lower states keeps the order.
    events = [{"rate": 1, "when": "a < 4", "set": {"b": value}} for value in (0, 3)]
    for order, unordered in (events, ["events #2"]), (events[::-1], ["events #1"]):
        model = gpupsi.Model({name: {"capacity": 5} for name in "ab"}, events=order)
        assert check._network_facts(model)["not_monotone"] == unordered


def test_check_marks_what_it_had_no_time_for(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(check, "_PILOT_SECONDS", 0.3)
    (tmp_path / "m.json").write_text(json.dumps(queue(10**9).to_dict()))
    assert main(["check", str(tmp_path / "m.json")]) == 0 and "not measured" in capsys.readouterr().out
    assert main(["check", str(tmp_path / "m.json"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["pilot"]["samples_per_second"] is None


def test_progress_shows_the_horizon_before_the_first_sample(monkeypatch):
    shown = []

    def advance(self, count=0, horizon=0, states=0, original=progress.Progress.advance):
        original(self, count, horizon, states)
        if horizon and self.total:
            shown.append(progress._display._bar.tasks[0].description)
            raise KeyboardInterrupt

    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress.Progress, "advance", advance)
    with contextlib.suppress(KeyboardInterrupt):
        gpupsi.sample(queue(10**9), 1, progress=True)
    assert shown[0].startswith("sampling, horizon ")


def test_tables_fit_eighty_columns_and_lose_nothing(monkeypatch, capsys):
    results = [
        gpupsi.estimate(gpupsi.load("call_centre"), 1000, report=True, seed=1),
        gpupsi.sample(gpupsi.load("delta"), 3, seed=1),
        gpupsi.estimate(LOADED, 9, measures=" + ".join("q" * 30), seed=1),
    ]
    monkeypatch.setenv("COLUMNS", "400")
    wide = [set(repr(result).split()) for result in results]
    monkeypatch.setenv("COLUMNS", "80")
    assert main(["info"]) == 0 and [set(repr(result).split()) for result in results] == wide
    assert (
        max(len(line) for text in (capsys.readouterr().out, *map(repr, results)) for line in text.split("\n"))
        <= 80
    )


def test_tick_labels_do_not_overlap():
    figure = gpupsi.coupling_times(gpupsi.load("critical_line"), 10_000, direction="forward", seed=1).plot()
    figure.canvas.draw()
    for panel in figure.axes:
        boxes = [label.get_window_extent() for label in panel.get_xticklabels()]
        assert all(left.x1 + 4 < right.x0 for left, right in itertools.pairwise(boxes))


def test_anything_that_lists_is_a_list():
    queues = {"a": {"capacity": 2, "rate": 1}, "b": {"capacity": 2, "rate": 1}}
    plain, keyed = (
        gpupsi.Model(queues, arrivals=iter([{"rate": 1, "to": to}])) for to in (["a", "b"], queues.keys())
    )
    assert plain == keyed
    for measures in queues.keys(), iter("ab"), {"b", "a"}, np.array(["a", "b"]), pd.Index(["a", "b"]):
        assert list(gpupsi.estimate(plain, 9, measures=measures)) == ["a", "b"]
    for initial in {"a": 2, "b": 1}.values(), pd.Series({"b": 1, "a": 2}):
        assert gpupsi.simulate(plain, initial, events=0).counts.tolist() == [[2, 1]]
    with pytest.raises(gpupsi.ModelError, match="a set has no order"):
        gpupsi.Model(queues, arrivals=[{"rate": 1, "to": {"a", "b"}}])


@pytest.mark.parametrize("name", ["unload", "info", "unbox", "inf"])
def test_a_capacity_may_be_any_parameter(name):
    assert gpupsi.Model({"q": {"capacity": name}}, parameters={name: 4}).capacities == (4,)


def test_an_exponential_kind_is_a_rate():
    for keys in {"mean": 0.25}, {"rate": 4}:
        assert queue(servers=2, service={"kind": "exponential", **keys}) == queue(servers=2, rate=4)
