"""The commands, as a user meets them."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest

import gpupsi
from gpupsi._cli.check import _network_facts
from gpupsi._cli.main import main
from gpupsi._formats.registry import examples
from gpupsi._runs import progress
from tests.helpers import LOADED, MARCA, command, environment, loop, run


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.json").write_text(json.dumps(LOADED.to_dict()))
    (tmp_path / "walk.marca").write_text(MARCA)

    def cli(line, status=0):
        assert main(line.split()) == status
        return capfd.readouterr()

    return cli


def test_estimate_as_json(cli):
    data = json.loads(cli("estimate m.json -n 1e3 --seed 1 --set rho=0.9 --json -o out.json").out)
    expected = gpupsi.estimate(LOADED.with_parameters({"rho": 0.9}), 1000, seed=1)
    assert (data["seed"], data["samples"], data["format"], data["stream"]) == (1, 1000, 1, 1)
    assert data["measures"] == {name: vars(estimate) for name, estimate in expected.items()}
    with open("out.json") as file:
        assert json.load(file) == data


def test_a_fresh_seed_is_reported_and_repeats_the_run(cli):
    first, second = (
        cli("estimate m.json -n 999 --measure busy=q>0 --measure q==1 --measure full").out for _ in range(2)
    )
    seed = first.split("seed ")[1].split(",")[0]
    assert (
        first != second
        and cli(f"estimate m.json -n 999 --measure busy=q>0 --measure q==1 --measure full --seed {seed}").out
        == first
    )
    assert [line.split()[0] for line in first.splitlines()[2:]] == ["busy", "q==1", "full"]


def test_sample_to_a_pipe_a_file_and_json(cli):
    expected = gpupsi.sample(LOADED, 30, seed=1, start=4).counts
    piped = cli("sample m.json -n 30 --seed 1 --start 4").out
    assert piped.split() == ["q", *map(str, expected[:, 0])]
    assert json.loads(cli("sample m.json -n 30 --seed 1 --start 4 --json").out)["counts"] == expected.tolist()
    assert "seed 1" in cli("sample m.json -n 30 --seed 1 --start 4 -o s.npz").out
    assert np.array_equal(gpupsi.read_samples("s.npz").counts, expected)


def test_a_pipe_that_closes_early_is_no_error():
    process = subprocess.Popen(
        command("sample", "fork_join", "-n", "5e7"),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=environment(),
    )
    assert process.stdout.readline() == b"a,b,a_done,b_done\n"
    process.stdout.close()
    assert process.stderr.read() == b"" and process.wait() == 141


@pytest.mark.parametrize(
    ("line", "columns"),
    [
        ("sample m.json -n 100", ["q"]),
        ("sample walk.marca -n 100", ["state"]),
        ("sample walk.marca -n 100 --reward state>0", ["reward"]),
        ("estimate m.json", ["measure", "value", "low", "high"]),
        ("estimate walk.marca", ["measure", "value", "low", "high"]),
        ("estimate m.json --report --relative-error 5%", ["measure", "value", "low", "high"]),
        (
            "sweep m.json --vary rho=0:1:0.5 --set room=2,4 -n 100",
            ["rho", "room", "measure", "value", "low", "high"],
        ),
        ("rare m.json --measure full --relative-error 0.3", ["measure", "value", "low", "high", "trusted"]),
        ("coupling m.json -n 200 --max-horizon 40 --plot-envelopes e.svg", ["sample", "time", "censored"]),
    ],
)
def test_each_command_writes_tables_plots_and_json(cli, tmp_path, line, columns):
    assert json.loads(cli(f"{line} --seed 1 -o out.csv --plot out.png --json").out)["seed"] == 1
    assert list(pd.read_csv("out.csv")) == columns and (tmp_path / "out.png").read_bytes().startswith(
        b"\x89PNG"
    )


def test_ranges_are_decimal(cli):
    points = json.loads(cli("sweep m.json --vary rho=0.1:0.3:0.1 -n 10 --json").out)["points"]
    assert [point["parameters"] for point in points] == [{"rho": 0.1}, {"rho": 0.2}, {"rho": 0.3}]


def test_check_explains(cli):
    text = cli("check batch_tandem").out
    for fact in (
        "6 events",
        "328,080,401,001 states",
        "Not monotone: arrivals #1.",
        "mean coupling time",
        "samples a second",
    ):
        assert fact in text
    assert json.loads(cli("check call_centre --json").out)["not_monotone"] == []
    assert "splitting" in cli("check needs_splitting").out and "3 states" in cli("check walk.marca").out


@pytest.mark.parametrize(
    ("data", "warning", "status"),
    [
        (loop(2), "a closed population", 1),
        (
            loop(2, when_full="block") | {"arrivals": [{"rate": 1, "to": "a"}]},
            "'a', 'b', 'c' can deadlock",
            0,
        ),
        (LOADED.to_dict() | {"arrivals": []}, "'q' cannot be reached", 0),
    ],
)
def test_check_warns(cli, tmp_path, data, warning, status):
    (tmp_path / "bad.json").write_text(json.dumps(data))
    assert warning in cli("check bad.json", status).out


def test_no_example_draws_a_warning():
    assert [warning for name in examples() for warning in _network_facts(gpupsi.load(name))["warnings"]] == []


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate two_queue", "Did you mean 'two_queues'"),
        ("estimate m.json -n 1.5", "not a whole number"),
        ("estimate m.json -n 0", "n must be"),
        ("estimate m.json --set rho", "NAME=VALUE"),
        ("estimate m.json --set roh=1", "Did you mean 'rho'"),
        ("estimate m.json --set rho=-1", "m.json: arrivals #1.rate: a rate cannot be negative"),
        ("estimate m.json --measure q=3", "Write == to compare"),
        ("estimate m.json -o m.json", "would be overwritten"),
        ("estimate m.json -n 1e15 -o nowhere/out.json", "cannot write"),
        ("estimate m.json -n 1e15 --plot out.gif", "End the name"),
        ("estimate m.json -n 1e15 --checkpoint m.json/x", "cannot write"),
        ("sample m.json -n 1e15 -o s.npz", "GB of memory"),
        ("sample m.json -n 1e15", "GB of memory"),
        ("sweep m.json", "say what to vary"),
        ("sweep m.json --vary rho=0:1:0", "FIRST:LAST:STEP"),
        ("rare m.json", "say which event"),
        ("rare walk.marca", "needs a queueing network"),
        ("sample walk.marca --backend cuda", "CPU only"),
        ("smaple m.json", "invalid choice"),
    ],
)
def test_a_mistake_gets_one_line(cli, capfd, line, message):
    assert main(line.split()) in (1, 2)
    out, error = capfd.readouterr()
    assert not out and error.startswith("gpupsi: error: ") and error.count("\n") == 1 and message in error


def test_progress_goes_to_standard_error(cli, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    shown, quiet = cli("estimate m.json -n 1e6 --json --progress"), cli("estimate m.json -n 1e6 --json")
    assert "100%" in shown.err and json.loads(shown.out)["samples"] == 10**6 and quiet.err == ""


def test_heavy_packages_are_imported_late():
    done = run("sample", "fork_join", env={"PYTHONPROFILEIMPORTTIME": 1})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported and not imported & {
        "scipy",
        "matplotlib",
        "pandas",
        "pyarrow",
        "distributed",
        "rich",
    }
