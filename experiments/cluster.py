"""What a local Dask cluster costs beside threads."""

from functools import partial

import numpy as np

import gpupsi
from experiments.report import Report, cell
from experiments.timing import size_for, turns


def run(report: Report) -> None:
    from distributed import Client, LocalCluster

    work = partial(gpupsi.estimate, gpupsi.load("critical_line"), seed=1, backend="cpu")
    n, rounds = size_for(partial(work, threads=2), report.size(5.0, 0.1)), report.size(11, 1)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        # Over a minute the machine's speed drifts by more than the overhead, so the turns are short.
        times = turns(
            {"threads": partial(work, n, threads=2), "dask": partial(work, n, client=client)}, rounds
        )
    threads, dask = (np.array([each[way] for each in times]) for way in ("threads", "dask"))
    low, middle, high = np.quantile(100 * (dask / threads - 1), [0.25, 0.5, 0.75]).tolist()
    row = n, rounds, float(np.median(threads)), float(np.median(dask)), middle, f"{cell(low)} to {cell(high)}"
    columns = ["samples", "turns", "two threads, s", "two Dask workers, s", "overhead, %", "its quartiles"]
    report.table("cluster", columns, [row])
