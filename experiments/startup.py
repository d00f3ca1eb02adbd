"""Seconds from the command to its first result, and from Ctrl-C to its end."""

import json
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from experiments.models import WIDE
from experiments.report import Report
from experiments.timing import best_times, finish, seconds, start


def _command(*arguments: str, cache: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as empty:
        finish(start(*arguments, "--backend", "cpu", cache=cache or empty))


def _interrupted(*arguments: str) -> float:
    process = start(*arguments)
    time.sleep(3)
    process.send_signal(signal.SIGINT)
    return seconds(partial(finish, process, status=130))


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        jobs: dict[str, tuple[str, ...]] = {
            f"sample {name}": ("sample", name) for name in ("batch_tandem", "delta", "phase_network")
        }
        jobs["estimate fork_join"] = "estimate", "fork_join", "-n", "1e4"
        jobs["sample needs_splitting"] = "sample", "needs_splitting"
        for name, model in WIDE.items():
            Path(folder, f"{name}.json").write_text(json.dumps(model.to_dict()))
            jobs[f"sample, {name}"] = "sample", f"{folder}/{name}.json"
        numpy = partial(subprocess.run, [sys.executable, "-c", "import numpy"], check=True)
        rows = []
        for name in report.size(list(jobs), list(jobs)[:1]):
            ways: dict[str, Callable[[], Any]] = {
                "cold": partial(_command, *jobs[name]),
                "warm": partial(_command, *jobs[name], cache=folder),
                "numpy": numpy,
            }
            ways["warm"]()
            rows.append((name, *best_times(ways, report.size(5, 1)).values()))
    report.table("startup", ["command", "cold, s", "warm, s", "Python with NumPy alone, s"], rows)
    statements = ["import numpy", "import gpupsi", "from gpupsi import load", "from gpupsi import *"]
    runs = {line: partial(subprocess.run, [sys.executable, "-c", line], check=True) for line in statements}
    taken = best_times(runs, report.size(15, 1))
    report.table(
        "import",
        ["statement", "× NumPy's"],
        [(f"`{k}`", taken[k] / taken[statements[0]]) for k in statements[1:]],
    )
    if not report.quick:
        lines = ["estimate delta -n 1e9", "sample needs_splitting -n 1e9", "coupling two_queues -n 1e6"]
        waits = [(line, max(_interrupted(*line.split()) for _ in range(3))) for line in lines]
        report.table("interrupt", ["command", "longest wait of 3, s"], waits)
