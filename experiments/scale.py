"""Time and peak memory against the number of samples and the horizon."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gpupsi
from experiments.models import tandem
from experiments.report import Report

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
            lines.append(f"sample {{}}capacity_{capacity}.json -n 64")
        for model in tandem(1, 300), gpupsi.load("negative_customers"):
            gpupsi.sample(model, 1, backend="cpu")  # the compiler's memory is not the run's
        rows = [(f"`{line.replace('{}', '')}`", *_measured(line, folder)) for line in lines]
    report.table("scale", ["command", "seconds", "peak memory, MB"], rows)
