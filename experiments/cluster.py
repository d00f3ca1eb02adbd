"""What a local Dask cluster costs beside threads."""

import statistics
from functools import partial

import gpupsi
from experiments.report import Report
from experiments.timing import size_for, turns


def run(report: Report) -> None:
    from distributed import Client, LocalCluster

    work = partial(gpupsi.estimate, gpupsi.load("critical_line"), seed=1, backend="cpu")
    each_second = size_for(partial(work, threads=2), report.size(3.0, 0.1)) // 3
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    rows = []
    with cluster, Client(cluster) as client:
        # Over a minute the machine's speed drifts by more than the overhead, so the turns are short.
        for length, rounds in report.size([(3, 5)], [(3, 1)]):
            n = length * each_second
            ways = {"threads": partial(work, n, threads=2), "dask": partial(work, n, client=client)}
            times = turns(ways, rounds)
            threads, dask = (statistics.mean(each[way] for each in times) for way in ways)
            rows.append((n, rounds, threads, dask, 100 * (dask / threads - 1)))
    report.table(
        "cluster", ["samples", "turns", "two threads, s", "two Dask workers, s", "overhead, %"], rows
    )
