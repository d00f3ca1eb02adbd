"""Stored samples: whole, readable by others, and readable by every later release."""

import csv
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import gpupsi
from tests.helpers import EVERYTHING, LOADED, ROOT, queue, rows

SUFFIXES = ["npz", "csv", "parquet"]
CHAIN = gpupsi.Chain([[0.5, 0.5], [0.2, 0.8]])
STORED = ROOT / "tests" / "format_1"


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (EVERYTHING, {}),
        (EVERYTHING, {"max_horizon": 90, "unfinished": "bounds", "split": 0}),
        (queue(70_000, arrivals=9), {}),
        (CHAIN, {}),
        (CHAIN, {"reward": [0.1, -2e-30]}),
    ],
    ids=["network", "bounds", "large counts", "chain", "rewards"],
)
def test_round_trip(tmp_path, suffix, model, keywords):
    keywords, path = keywords | {"seed": 2**64 - 1, "start": 2**40}, tmp_path / f"s.{suffix}"
    assert gpupsi.write_samples(model, 300, path, **keywords) == 2**64 - 1
    stored, drawn = gpupsi.read_samples(path), gpupsi.sample(model, 300, **keywords)
    assert stored.to_pandas().equals(drawn.to_pandas()) and (stored.seed, stored.start, len(stored)) == (
        2**64 - 1,
        2**40,
        300,
    )
    assert (stored._header["format"], stored._header["stream"]) == (1, 1)
    assert model is CHAIN or stored.model == model
    assert [each.name for each in tmp_path.iterdir() if each.name.startswith(".")] == []


def test_other_tools_read_the_files(tmp_path):
    samples = gpupsi.sample(EVERYTHING, 200, seed=1)
    for suffix in SUFFIXES:
        samples.save(tmp_path / f"s.{suffix}")
    with np.load(tmp_path / "s.npz") as stored:
        assert np.array_equal(stored["counts"], samples.counts) and tuple(stored["queues"]) == samples.queues
    for frame in pd.read_csv(tmp_path / "s.csv"), pd.read_parquet(tmp_path / "s.parquet"):
        assert list(frame) == [*"abcde", "b.phase", "c.phase"] and np.array_equal(
            frame.fillna(-1), rows(samples)
        )
        assert np.array_equal(frame["b.phase"].isna(), frame["b"] == 0)


def test_batches_are_the_samples_in_order():
    batches = list(gpupsi.sample_batches(queue(), 400_000, seed=1, start=7))
    assert (
        len(batches) > 2
        and [batch.start for batch in batches] == np.cumsum([7, *map(len, batches[:-1])]).tolist()
    )
    assert np.array_equal(
        np.concatenate([batch.counts for batch in batches]),
        gpupsi.sample(queue(), 400_000, seed=1, start=7).counts,
    )
    assert len(next(gpupsi.sample_batches(queue(), 10**15))) < 10**6


def test_a_users_text_stays_text(tmp_path):
    names = ["=SUM(A1)", 'a,"b"', "*/ #include <x>", "$\\frac$", "<b>&"]
    model = gpupsi.Model(
        {name: {"capacity": 2, "rate": 1} for name in names},
        arrivals=[{"rate": 1, "to": names}],
        measures={"@<i>$\\x$": "`=SUM(A1)`"},
    )
    samples, estimates = gpupsi.sample(model, 9, seed=1), gpupsi.estimate(model, 9, seed=1)
    samples.save(tmp_path / "s.csv")
    assert next(csv.reader((tmp_path / "s.csv").read_text().splitlines())) == ["'=SUM(A1)", *names[1:]]
    assert gpupsi.read_samples(tmp_path / "s.csv").queues == tuple(names)
    assert "\n'@<i>" in estimates._table().csv()
    for result in samples, estimates:
        assert "<b>" not in result._repr_html_() and "<i>" not in result._repr_html_()
        result.plot().savefig(tmp_path / "p.png")  # as mathematics, these labels would not parse


def test_csv_saved_again_by_a_spreadsheet(tmp_path):
    path, samples = tmp_path / "s.csv", gpupsi.sample(EVERYTHING, 50, seed=1)
    samples.save(path)
    path.write_bytes(path.read_text().replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"))
    assert np.array_equal(rows(gpupsi.read_samples(path)), rows(samples))
    samples.save(path)
    moved = [",".join([*line.split(",")[::-1], "note", ""]) for line in path.read_text().splitlines()]
    path.write_text("\n".join([*moved[:3], "  ", ",,,", *moved[3:]]))
    assert np.array_equal(rows(gpupsi.read_samples(path)), rows(samples))


def test_a_kill_between_a_csvs_two_renames_loses_nothing(tmp_path):
    gpupsi.write_samples(queue(), 50, tmp_path / "s.csv", seed=1)
    old = (tmp_path / "s.csv").read_bytes()
    gpupsi.write_samples(queue(), 50, tmp_path / "s.csv", seed=2)
    assert gpupsi.read_samples(tmp_path / "s.csv").seed == 2
    (tmp_path / "s.csv").write_bytes(old)
    assert gpupsi.read_samples(tmp_path / "s.csv").seed == 1


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_damage_is_reported(tmp_path, suffix):
    path = tmp_path / f"s.{suffix}"
    gpupsi.write_samples(queue(), 5000, path, seed=1)
    whole = path.read_bytes()
    for damaged in b"", whole[: len(whole) // 2], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]:
        path.write_bytes(damaged)
        with pytest.raises(gpupsi.GpupsiError, match=f"s.{suffix}: this is damaged"):
            gpupsi.read_samples(path)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_run_keeps_the_old_file(tmp_path, suffix):
    path = tmp_path / f"s.{suffix}"
    gpupsi.write_samples(queue(9), 10, path, seed=1)
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    with pytest.raises(gpupsi.CouplingError):
        gpupsi.write_samples(queue(9), 10**6, path, seed=1, max_horizon=200, split=0)
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "message"),
    [("no/s.csv", "cannot write"), ("folder.npz", "is a folder"), ("s.xlsx", "End the name")],
)
def test_a_bad_destination_is_reported_before_the_work(tmp_path, name, message):
    (tmp_path / "folder.npz").mkdir()
    with pytest.raises(gpupsi.GpupsiError, match=message):  # the work would end in another error
        gpupsi.write_samples(queue(9), 10, tmp_path / name, max_horizon=1)


def test_a_later_format_is_refused(tmp_path):
    gpupsi.write_samples(queue(), 5, tmp_path / "s.csv")
    beside = json.loads((tmp_path / "s.csv.json").read_text())
    beside["gpupsi_samples"][0]["format"] = 99
    (tmp_path / "s.csv.json").write_text(json.dumps(beside))
    with pytest.raises(gpupsi.GpupsiError, match="Upgrade gpupsi"):
        gpupsi.read_samples(tmp_path / "s.csv")


# The files in format_1 were written by the first release. They must never be written again.
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_samples_of_format_1_open(suffix):
    stored = gpupsi.read_samples(STORED / f"samples.{suffix}")
    assert stored.model == gpupsi.load("phase_network") and (stored.seed, stored.start) == (1, 5)
    assert np.array_equal(rows(stored), rows(gpupsi.sample(stored.model, 20, seed=1, start=5)))


def test_checkpoints_of_format_1_resume(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    model = gpupsi.load("phase_network")
    assert np.array_equal(
        rows(gpupsi.sample(model, 30, checkpoint=tmp_path / "sample")), rows(gpupsi.sample(model, 30, seed=1))
    )
    for name, report in ("estimate", False), ("report", True):
        resumed = gpupsi.estimate(model, 30, report=report, checkpoint=tmp_path / name)
        fresh = gpupsi.estimate(model, 30, report=report, seed=1)
        assert all(each.value == fresh[row].value for row, each in resumed.items())
        assert all(each == fresh[row] for row, each in resumed.items() if not row.endswith(".time"))
    resumed = gpupsi.sweep(LOADED, {"rho": [0.5, 1]}, 30, checkpoint=tmp_path / "sweep")
    assert resumed["mean"] == gpupsi.sweep(LOADED, {"rho": [0.5, 1]}, 30, seed=1)["mean"]
    keywords = {"level": "q1", "steps": 4, "particles": 2, "rounds": 10, "replicates": 4}
    resumed = gpupsi.rare_event(model, "q1 == 6", checkpoint=tmp_path / "rare", **keywords)
    assert np.array_equal(
        resumed.replicates, gpupsi.rare_event(model, "q1 == 6", seed=1, **keywords).replicates
    )


# Likewise those in format_2.
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_samples_of_format_2_open(suffix):
    stored = gpupsi.read_samples(STORED.with_name("format_2") / f"samples.{suffix}")
    drawn = gpupsi.sample(stored.model, 20, seed=1, start=5)
    assert stored.model.classes == ("a", "b") and stored["q.b"].any()
    assert np.array_equal(stored.counts, drawn.counts) and np.array_equal(stored["q.b"], drawn["q.b"])


def test_checkpoints_of_format_2_resume(tmp_path):
    shutil.copytree(STORED.with_name("format_2"), tmp_path, dirs_exist_ok=True)
    model = gpupsi.read_samples(tmp_path / "samples.npz").model
    resumed = gpupsi.sample(model, 30, checkpoint=tmp_path / "sample")
    assert np.array_equal(resumed["q.b"], gpupsi.sample(model, 30, seed=1)["q.b"])
    resumed = gpupsi.estimate(model, 100, checkpoint=tmp_path / "pairs")
    exact = gpupsi.solve(model)
    assert (resumed.method, resumed.samples) == ("pairs", 100) and "q.wait" not in resumed
    assert all(resumed[name].value == pytest.approx(exact[name], rel=0.1) for name in ("q.mean", "q.b.time"))


# Likewise those in format_3.
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_samples_of_format_3_open(suffix):
    stored = gpupsi.read_samples(STORED.with_name("format_3") / f"samples.{suffix}")
    drawn = gpupsi.sample(stored.model, 20, seed=1, start=5, skip=True)
    assert stored.counts.any() and np.array_equal(stored.counts, drawn.counts)


def test_checkpoints_of_format_3_resume(tmp_path):
    shutil.copytree(STORED.with_name("format_3"), tmp_path, dirs_exist_ok=True)
    model = gpupsi.read_samples(tmp_path / "samples.npz").model
    resumed = gpupsi.sample(model, 30, skip=True, checkpoint=tmp_path / "sample")
    assert np.array_equal(resumed.counts, gpupsi.sample(model, 30, seed=1, skip=True).counts)
    resumed = gpupsi.transient(model, [2], 4000, checkpoint=tmp_path / "transient")
    exact = gpupsi.transient(model, [2], method="exact")["root"][0].value
    assert resumed.samples == 4000 and resumed["root"][0].value == pytest.approx(exact, rel=0.1)
    model = gpupsi.load(tmp_path / "net.json")
    resumed, exact = gpupsi.estimate(model, 100, checkpoint=tmp_path / "pairs"), gpupsi.solve(model)
    assert (resumed.method, resumed.samples) == ("pairs", 100)
    assert dict(exact) == pytest.approx({name: each.value for name, each in resumed.items()}, rel=0.1)
