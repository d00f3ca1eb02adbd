"""Time and peak memory against the number of samples and the horizon, and the cost of a Dask cluster."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import gpupsi
from experiments.models import tandem
from experiments.report import Report
from experiments.timing import best_times, size_for

# A child's peak memory starts from its parent's, so a small process stands in between.
_MEASURED = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "gpupsi", *sys.argv[1:]], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _measured(line: str, folder: str) -> tuple[float, float]:
    started = time.perf_counter()
    words = line.replace("{}", f"{folder}/").split()
    peak = subprocess.check_output(
        [sys.executable, "-c", _MEASURED, *words, "--seed", "1", "--backend", "cpu"]
    )
    return time.perf_counter() - started, int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def run(report: Report) -> None:
    lines = [f"estimate negative_customers -n {n}" for n in report.size(["1e8", "1e9"], ["1e5"])]
    for suffix in report.size(["parquet", "csv"], ["parquet"]):
        sizes = report.size(["1e7", "1e8"], ["1e5"])
        lines += [f"sample negative_customers -n {n} -o {{}}out.{suffix}" for n in sizes]
    with tempfile.TemporaryDirectory() as folder:
        for capacity in report.size([300, 30_000], [300]):
            model = tandem(1, capacity, 1.0 if capacity < 1000 else 0.999)
            Path(folder, f"capacity_{capacity}.json").write_text(json.dumps(model.to_dict()))
            gpupsi.sample(tandem(1, 300), 1, backend="cpu")  # the compiler's memory is not the run's
            lines.append(f"sample {{}}capacity_{capacity}.json -n 64")
        gpupsi.sample(gpupsi.load("negative_customers"), 1, backend="cpu")
        rows = [(f"`{line.replace('{}', '')}`", *_measured(line, folder)) for line in lines]
    report.table("scale", ["command", "seconds", "peak memory, MB"], rows)
    _cluster(report)


def _cluster(report: Report) -> None:
    from distributed import Client, LocalCluster

    work = partial(gpupsi.estimate, gpupsi.load("critical_line"), seed=1, backend="cpu")
    n = report.size(20, 1) * size_for(partial(work, threads=2), report.size(3.0, 0.1))
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        ways = {"threads": partial(work, n, threads=2), "dask": partial(work, n, client=client)}
        threads, dask = best_times(ways, report.size(3, 1)).values()
    row = n, threads, dask, 100 * (dask / threads - 1)
    report.table("cluster", ["samples", "two threads, s", "two Dask workers, s", "overhead, %"], [row])
