"""Means up to a time, on one core: beside a textbook Gillespie loop, and beside Storm as a model grows.

GPUPSI_PRISM_FILES names the folder models/ctmcs of the PRISM Benchmark Suite.
"""

import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import gpupsi
from experiments import gillespie
from experiments.imports import FILES
from experiments.peers import forget_pilots
from experiments.report import Report, cell
from experiments.storm import storm
from experiments.timing import seconds

_STORM_SECONDS = 60
_CASES = {
    "fms, n = 8": ("fms/fms.sm", {"n": 8}, "productivity", 50),
    "polling, 15 stations": ("polling/poll15.sm", {}, "waiting", 16),
    "mapk_cascade, N = 8": ("mapk_cascade/mapk_cascade.sm", {"N": 8}, "activated", 30),
    "cluster, N = 128": ("cluster/cluster.sm", {"N": 128}, "num_repairs", 2000),
    "kanban, t = 7": ("kanban/kanban.sm", {"t": 7}, "throughput", 200),
}
_ONE_CORE: dict[str, Any] = {"backend": "cpu", "threads": 1, "seed": 1}


def _loaded(path: Path, constants: dict[str, int], asked: str) -> gpupsi.Model:
    with tempfile.TemporaryDirectory() as folder:
        (properties := Path(folder, "asked.csl")).write_text(f'"asked": {asked};', "utf-8")
        return gpupsi.load(path, constants, properties=properties)


def _beside_textbook(path: Path, constants: dict[str, int], reward: str, until: float) -> list[Any]:
    model = _loaded(path, constants, f'R{{"{reward}"}}=? [C<={until}]')
    work, found = partial(gpupsi.estimate, model, **_ONE_CORE), list[gpupsi.Estimate]()
    plain = gpupsi.load(path, constants)
    runs = int(2000 * 3 / gillespie.timed(plain, reward, until, 2000)[0])  # three seconds of the textbook
    theirs, _, mean = gillespie.timed(plain, reward, until, runs)
    work(n=64)
    forget_pilots()
    ours = seconds(lambda: found.append(work(n=runs)["asked"]))
    return [runs, found[0], f"{mean * until:.4g}", ours, theirs, theirs / ours]


def _beside_storm(size: int) -> list[Any]:
    path, asked, found = FILES / "kanban.sm", "R=? [C<=50]", list[gpupsi.Estimate]()

    def work() -> None:
        found.append(gpupsi.estimate(_loaded(path, {"t": size}, asked), **_ONE_CORE)["asked"])

    work()
    forget_pilots()
    return [
        f"kanban, t = {size}",
        f"{cell(seconds(work))} ({cell(found[0])})",
        str(storm(path, {"t": size}, asked, _STORM_SECONDS)),
    ]


def run(report: Report) -> None:
    cases = _CASES.items() if "GPUPSI_PRISM_FILES" in os.environ and not report.quick else ()
    rows = [
        [name, *_beside_textbook(Path(os.environ["GPUPSI_PRISM_FILES"], file), constants, reward, until)]
        for name, (file, constants, reward, until) in cases
    ]
    columns = ["model", "runs", "value", "textbook's", "gpupsi, s", "textbook, s", "× textbook"]
    report.table("through_time", columns, rows)
    rows = list(map(_beside_storm, report.size([1, 2, 3, 4, 5], [1])))
    report.table("storm_in_time", ["model", "gpupsi", "Storm"], rows)
