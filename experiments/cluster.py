"""What a local Dask cluster costs on a one-minute job, beside threads."""

from functools import partial

import gpupsi
from experiments.report import Report
from experiments.timing import best_times, size_for


def run(report: Report) -> None:
    from distributed import Client, LocalCluster

    work = partial(gpupsi.estimate, gpupsi.load("critical_line"), seed=1, backend="cpu")
    n = report.size(20, 1) * size_for(partial(work, threads=2), report.size(3.0, 0.1))
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        ways = {"threads": partial(work, n, threads=2), "dask": partial(work, n, client=client)}
        threads, dask = best_times(ways, report.size(2, 1)).values()
    row = n, threads, dask, 100 * (dask / threads - 1)
    report.table("cluster", ["samples", "two threads, s", "two Dask workers, s", "overhead, %"], [row])
