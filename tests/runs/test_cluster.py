"""A real Dask cluster of processes, on loopback."""

import json
import os
import signal
import socket
from functools import partial

import distributed
import numpy as np
import pytest
from distributed import Client, LocalCluster

import gpupsi
from gpupsi._runs import cluster as clusters
from tests.helpers import EVERYTHING, LOADED, rows, run

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_every_call_gives_what_one_process_does(client):
    chain = gpupsi.Chain([[0.5, 0.5], [0.2, 0.8]])
    for call in [
        lambda **where: rows(gpupsi.sample(EVERYTHING, 50_000, **where)).tolist(),
        lambda **where: dict(gpupsi.estimate(EVERYTHING, 50_000, **where)),
        lambda **where: dict(gpupsi.estimate(LOADED, 5000, report=True, **where)),
        lambda **where: gpupsi.sweep(LOADED, {"rho": [0.3, 0.6]}, 5000, **where)["full"],
        lambda **where: gpupsi.coupling_times(LOADED, 500, **where).times.tolist(),
        lambda **where: gpupsi.rare_event(LOADED, "full", relative_error=0.3, **where).to_dict(),
        lambda **where: gpupsi.sample(chain, 500, **where).states.tolist(),
    ]:
        assert call(seed=1, client=client) == call(seed=1)


def test_the_command_line(client):
    done = run(
        "estimate", "fork_join", "-n", "1e5", "--seed", 1, "--json", "--scheduler", client.scheduler.address
    )
    assert json.loads(done.stdout) == gpupsi.estimate(gpupsi.load("fork_join"), 10**5, seed=1).to_dict()


def test_a_scheduler_that_is_not_there(monkeypatch):
    done = run("estimate", "fork_join", "--scheduler", "nonsense://127.0.0.1")
    assert done.returncode == 1 and "no Dask scheduler" in done.stderr and len(done.stderr.splitlines()) == 1
    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf, pytest.raises(gpupsi.BackendError, match="no Dask scheduler"):
        deaf.bind(("127.0.0.1", 0))
        clusters.connect(f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_tasks_in_flight_are_bounded_and_take_one_thread_each(client, monkeypatch):
    submitted, submit = [], clusters.Cluster.submit
    monkeypatch.setattr(
        clusters.Cluster, "submit", lambda *arguments: submitted.append(1) or submit(*arguments)
    )
    batches = gpupsi.sample_batches(LOADED, 10**14, seed=1, client=client)
    next(batches)
    names = client.run(lambda: [thread.name for thread in __import__("threading").enumerate()])
    batches.close()
    assert len(submitted) <= 1 + 4 * 2 and not [
        name for each in names.values() for name in each if name.startswith("gpupsi")
    ]


def test_a_users_error_comes_back_as_it_is(client):
    with pytest.raises(gpupsi.CouplingError, match="has not coupled within 2 events"):
        gpupsi.sample(LOADED, 100, client=client, max_horizon=2)


def test_workers_pick_their_own_backend(client):
    def with_gpu(present):
        from tests.rig.machine import Machine

        Machine().cards = int(present)

    gpu_node = list(client.nthreads())[:1]
    client.run(with_gpu, True, workers=gpu_node)
    try:
        mixed = gpupsi.sweep(LOADED, {"rho": [0.5, 0.6, 0.7]}, 100_000, seed=1, client=client)
    finally:
        client.run(with_gpu, False, workers=gpu_node)
    assert "cpu+cuda" in {each.backend for each in mixed.estimates}
    assert mixed["mean"] == gpupsi.sweep(LOADED, {"rho": [0.5, 0.6, 0.7]}, 100_000, seed=1)["mean"]


@pytest.mark.parametrize(("name", "other"), [("STREAM_VERSION", 99), ("__version__", "0.9.9")])
def test_a_worker_on_another_release_is_refused(client, name, other):
    def pretend(value):
        from gpupsi import _version

        setattr(_version, name, value)

    client.run(pretend, other)
    try:
        with pytest.raises(gpupsi.BackendError, match=f"a worker has .*{other}.*Install one release"):
            gpupsi.sample(LOADED, 100, client=client)
    finally:
        client.run(pretend, getattr(gpupsi._version, name))


def test_a_worker_killed_mid_run(client, tmp_path):
    def die_once(first, count, run):
        if first and count and not (tmp_path / "died").exists():
            (tmp_path / "died").write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGKILL)
        return run(first, count)

    def doom():
        from gpupsi._runs.job import Worker

        Worker.run = lambda self, *span, run=Worker.run: die_once(*span, partial(run, self))

    client.run(doom)
    found = gpupsi.sample(EVERYTHING, 200_000, seed=1, client=client)
    assert int((tmp_path / "died").read_text()) not in client.run(os.getpid).values()
    assert np.array_equal(found.counts, gpupsi.sample(EVERYTHING, 200_000, seed=1).counts)


def test_waiting_for_a_task_never_uses_dasks_own_timeout(client):
    release, timeouts = distributed.Event(client=client), []
    future = client.submit(lambda event: event.wait(60), release, pure=False)
    waiting, result = clusters._Future(future, distributed), future.result
    future.result = lambda *given, **named: timeouts.extend([*given, *named.values()]) or result()
    with pytest.raises(TimeoutError):
        waiting.result(timeout=0.01)
    release.set()
    assert waiting.result(timeout=60) is True and not timeouts
