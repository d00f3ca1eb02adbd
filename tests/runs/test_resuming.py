"""Checkpoints, kills, full disks and Ctrl-C."""

import json
import random
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import gpupsi
from gpupsi._driver.sampler import Sampler
from tests.helpers import EVERYTHING, LOADED, command, environment, queue, rows, run

RARE = {"level": "q", "particles": 4, "rounds": 30}


@pytest.fixture
def drawn(monkeypatch):
    """The indices that get coupled."""
    indices, couple = [], Sampler.couple
    monkeypatch.setattr(
        Sampler, "couple", lambda self, stream, size: indices.append(size) or couple(self, stream, size)
    )
    return indices


def test_extending_draws_only_what_is_new(tmp_path, drawn):
    first = gpupsi.sample(EVERYTHING, 700, checkpoint=tmp_path / "a")
    assert np.array_equal(rows(gpupsi.sample(EVERYTHING, 100, checkpoint=tmp_path / "a")), rows(first)[:100])
    longer = gpupsi.sample(EVERYTHING, 1000, checkpoint=tmp_path / "a", backend="numpy")
    assert sum(drawn) == 1000 and np.array_equal(
        rows(longer), rows(gpupsi.sample(EVERYTHING, 1000, seed=first.seed))
    )


@pytest.mark.parametrize("keywords", [{}, {"report": True}, {"antithetic": 2, "window": 5}], ids=str)
def test_extending_an_estimate(tmp_path, drawn, keywords):
    gpupsi.estimate(EVERYTHING, 778, seed=1, checkpoint=tmp_path, **keywords)
    longer = gpupsi.estimate(EVERYTHING, 2000, checkpoint=tmp_path, **keywords)
    assert (
        sum(drawn) == 2000
        and longer.to_dict() == gpupsi.estimate(EVERYTHING, 2000, seed=1, **keywords).to_dict()
    )
    with pytest.raises(gpupsi.GpupsiError, match="holds 2,000 samples already"):
        gpupsi.estimate(EVERYTHING, 10, checkpoint=tmp_path, **keywords)


def test_extending_a_sweep_and_a_rare_event(tmp_path, drawn):
    gpupsi.sweep(LOADED, {"rho": [0.5, 0.7]}, 100, seed=1, checkpoint=tmp_path / "s")
    longer = gpupsi.sweep(LOADED, {"rho": [0.5, 0.6, 0.7]}, 300, checkpoint=tmp_path / "s")
    assert (
        sum(drawn) == 900
        and longer.to_dict() == gpupsi.sweep(LOADED, {"rho": [0.5, 0.6, 0.7]}, 300, seed=1).to_dict()
    )
    gpupsi.rare_event(LOADED, "full", replicates=5, seed=1, checkpoint=tmp_path / "r", **RARE)
    longer, whole = (
        gpupsi.rare_event(LOADED, "full", replicates=12, seed=1, checkpoint=at, **RARE)
        for at in (tmp_path / "r", None)
    )
    assert longer.to_dict() == whole.to_dict() and np.array_equal(longer.history, whole.history)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, r"another seed \(1, not 2\)"),
        ({"model": LOADED.with_parameters({"rho": 0.51})}, "another model"),
        ({"start": 3}, "another start"),
        ({"measures": "q > 1"}, "another choice of measures"),
        ({"window": 4}, "another window"),
    ],
)
def test_another_run_is_refused_and_the_checkpoint_kept(tmp_path, change, message):
    gpupsi.estimate(LOADED, 100, seed=1, checkpoint=tmp_path)
    before = (tmp_path / "state.json").read_bytes()
    with pytest.raises(gpupsi.GpupsiError, match=message):
        gpupsi.estimate(**{"model": LOADED, "n": 200, "checkpoint": tmp_path} | change)
    with pytest.raises(gpupsi.GpupsiError, match="another command"):
        gpupsi.sample(LOADED, 200, checkpoint=tmp_path)
    assert (tmp_path / "state.json").read_bytes() == before


@pytest.mark.parametrize("name", ["state.json", "samples.bin"])
def test_a_damaged_checkpoint_is_refused(tmp_path, name):
    gpupsi.sample(queue(), 100, seed=1, checkpoint=tmp_path)
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(
        data.replace(b'"done": 100', b'"done": 101')[: None if name == "state.json" else -3]
    )
    with pytest.raises(gpupsi.GpupsiError, match="damaged"):
        gpupsi.sample(queue(), 200, checkpoint=tmp_path)


# Saves after every small task, so that a short run has many moments to be killed at.
EAGER = """
import sys
from gpupsi._runs import checkpoint, runner
checkpoint._SAVE_SECONDS, runner._TASK_SECONDS = 0, 0.01
from gpupsi._cli.main import main
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    "arguments",
    [
        "sample phase_network -n 2e5 -o out.parquet",
        "estimate phase_network -n 2e5 -o out.json",
        "sweep model.json --vary rho=0.5:1:0.1 -n 2e6 -o out.json",
        "rare rare_overflow --level q1+q2 --rounds 80 -n 200 -o out.json",
    ],
    ids=lambda text: text.split()[0],
)
def test_killed_at_random_moments_and_resumed(tmp_path, arguments):
    (tmp_path / "model.json").write_text(json.dumps(LOADED.to_dict()))
    arguments, output = [*arguments.split(), "--seed", "1"], tmp_path / arguments.split()[-1]

    def result():
        return output.read_text() if output.suffix == ".json" else rows(gpupsi.read_samples(output)).tobytes()

    assert run(*arguments, cwd=tmp_path).returncode == 0
    expected, state, moments, kills = result(), tmp_path / "saved" / "state.json", random.Random(1), 0
    for _ in range(3):
        line = [sys.executable, "-c", EAGER, *arguments, "--checkpoint", "saved"]
        process = subprocess.Popen(line, cwd=tmp_path, env=environment(), stdout=subprocess.DEVNULL)
        seen = set()
        while len(seen) < 3 and process.poll() is None:  # until it has saved some progress
            seen.add(state.read_bytes() if state.exists() else None)
            time.sleep(0.002)
        time.sleep(moments.uniform(0, 0.1))
        process.kill()
        kills += process.wait() == -signal.SIGKILL
        assert result() == expected  # the earlier result is never lost
    output.unlink()
    assert (
        kills
        and run(*arguments, "--checkpoint", "saved", cwd=tmp_path).returncode == 0
        and result() == expected
    )
    assert not [path for path in tmp_path.glob(".*.partial") if path.stat().st_size]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npz"])
def test_a_full_disk_is_a_clear_error_and_the_run_resumes(tmp_path, suffix):
    """A limit on file size makes writes fail as a full disk does, and needs no privileges."""
    arguments = (
        "sample",
        "negative_customers",
        "-n",
        "5e5",
        "--seed",
        1,
        "-o",
        f"s.{suffix}",
        "--checkpoint",
        "saved",
    )
    expected = gpupsi.sample(gpupsi.load("negative_customers"), 500_000, seed=1)
    done = run(
        *arguments,
        cwd=tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000,) * 2),
    )
    assert (
        done.returncode == 1
        and done.stderr.startswith("gpupsi: error: cannot write")
        and "Traceback" not in done.stderr
    )
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]
    assert 0 < json.loads((tmp_path / "saved" / "state.json").read_text())["state"]["done"] < 500_000
    assert run(*arguments, cwd=tmp_path).returncode == 0
    assert np.array_equal(gpupsi.read_samples(tmp_path / f"s.{suffix}").counts, expected.counts)


def test_output_to_a_full_device_is_a_clear_error():
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            command("estimate", "fork_join"),
            stdout=full,
            stderr=subprocess.PIPE,
            text=True,
            env=environment(),
        )
    assert done.returncode == 1 and done.stderr == "gpupsi: error: [Errno 28] No space left on device.\n"


# The sample would take hours, in one call of a kernel. The process can only end if that call returns.
ENDLESS = """
import sys, threading, os, signal, gpupsi
from gpupsi._backends.cpu import library as native
from gpupsi._driver import pilot, schedule
from gpupsi._methods import jobs
jobs.learn = lambda *_: schedule.Plan((2**40,), (1.0,), splits_first=sys.argv[1] == "split")
signal.signal(signal.SIGINT, signal.default_int_handler)
model = gpupsi.load("needs_splitting")
threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    gpupsi.sample(model, 100, max_horizon=2**40, backend=sys.argv[2])
except KeyboardInterrupt:
    print("answered")
"""


@pytest.mark.parametrize("arguments", ["envelopes cpu", "split cpu", "envelopes numpy"])
def test_ctrl_c_stops_the_kernels(arguments):
    done = subprocess.run(
        [sys.executable, "-c", ENDLESS, *arguments.split()],
        capture_output=True,
        text=True,
        env=environment(),
        timeout=60,
    )
    assert (done.stdout, done.stderr) == ("answered\n", "")


def test_ctrl_c_keeps_a_gap_free_run(tmp_path):
    process = subprocess.Popen(
        command("sample", "phase_network", "-n", "1e10", "-o", "s.csv", "--checkpoint", "saved"),
        cwd=tmp_path,
        env=environment(),
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while process.poll() is None and not any(
        path.stat().st_size > 10**5 for path in tmp_path.glob(".s.csv.*")
    ):
        time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    assert (
        process.communicate(timeout=60)[1] == "gpupsi: interrupted. Repeat the command to resume.\n"
        and process.returncode == 130
    )
    done, model = (
        json.loads((tmp_path / "saved" / "state.json").read_text())["state"]["done"],
        gpupsi.load("phase_network"),
    )
    kept = gpupsi.sample(model, done, checkpoint=tmp_path / "saved")
    assert np.array_equal(rows(kept), rows(gpupsi.sample(model, done, seed=kept.seed)))
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


def edited(**sections):
    return gpupsi.Model(**LOADED.to_dict() | sections)


def test_a_checkpoint_names_all_that_decides_its_numbers(tmp_path):
    reordered = edited(measures=dict(reversed(LOADED.measures.items())))
    one = edited(parameters={"rho": 1, "room": 8, "k": 1})
    inverted = gpupsi.Model(**one.to_dict() | {"arrivals": [{"rate": "1 / rho", "to": "q"}]})
    for number, (call, first, second) in enumerate(
        [
            (lambda model, **at: gpupsi.estimate(model, 50, **at), LOADED, reordered),
            (lambda model, **at: gpupsi.sweep(model, {"rho": [2]}, 50, **at), LOADED, reordered),
            (lambda model, **at: gpupsi.sweep(model, {"rho": [2]}, 50, **at), one, inverted),
            (
                lambda model, **at: gpupsi.estimate(model, 50, measures="q > k", **at),
                one,
                one.with_parameters({"k": 2}),
            ),
            (
                lambda model, **at: gpupsi.rare_event(model, "q > k", replicates=2, **RARE, **at),
                one,
                one.with_parameters({"k": 2}),
            ),
        ]
    ):
        call(first, checkpoint=tmp_path / str(number))
        with pytest.raises(gpupsi.GpupsiError, match="another model"):
            call(second, checkpoint=tmp_path / str(number))
        call(first, checkpoint=tmp_path / str(number))


def test_a_checkpoint_is_locked_while_it_is_in_use(tmp_path, monkeypatch):
    def second_run(*_):
        gpupsi.estimate(LOADED, 50, checkpoint=tmp_path)

    with monkeypatch.context() as patch:
        patch.setattr(Sampler, "couple", second_run)
        with pytest.raises(gpupsi.GpupsiError, match="another run is using") as kept:
            # A second thread could still be in its own second run afterwards.
            gpupsi.estimate(LOADED, 50, checkpoint=tmp_path, threads=1)
    assert kept.traceback and gpupsi.estimate(LOADED, 50, checkpoint=tmp_path).samples == 50
