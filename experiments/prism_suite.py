"""Every CTMC property of the PRISM Benchmark Suite at a middle size, as a command with no options.

GPUPSI_PRISM_FILES names the suite's folder models/ctmcs. The times are those of the Quantitative
Verification Benchmark Set (Hartmanns and others 2019).
"""

import csv
import io
import os
import re
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from experiments.imports import FILES
from experiments.report import Report

_LATE = 30  # seconds
_SLACK = 1e-4  # of the reference, for its own error
_VERDICTS = "right", "vague", "refused", "late", "wrong"


class Case(NamedTuple):
    file: str
    constants: dict[str, float]
    time: float
    short: dict[str, float] = {}  # noqa: RUF012  # the properties that have another time


_CASES = [
    Case("cluster/cluster.sm", {"N": 64}, 2000, dict.fromkeys(["operational", "qos2", "qos3", "qos4"], 20)),
    Case("embedded/embedded.sm", {"MAX_COUNT": 5}, 12),
    Case("erlangen/erlangen.prism", {"size1": 20, "size2": 5}, 10),
    Case("fms/fms.sm", {"n": 5}, 0),
    Case("kanban/kanban.sm", {"t": 5}, 0),
    Case("mapk_cascade/mapk_cascade.sm", {"N": 4}, 30),
    Case("polling/poll11.sm", {}, 16),
    Case("tandem/tandem.sm", {"c": 127}, 0.2, {"network": 1000}),
]


def _answer(model: Path, constants: dict[str, float], asked: str) -> tuple[list[float] | str, float]:
    """The value and its interval, or why there is none; and the seconds, from an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        (properties := Path(folder, "asked.csl")).write_text(f'"asked": {asked}', "utf-8")
        line = [sys.executable, "-m", "gpupsi", "estimate", str(model), "--properties", str(properties)]
        line += [f"--set={name}={value}" for name, value in constants.items()]
        line += ["--seed=1", f"--output={folder}/found.csv"]
        began, environment = time.perf_counter(), os.environ | {"GPUPSI_CACHE": folder}
        try:
            done = subprocess.run(line, capture_output=True, timeout=_LATE, env=environment)
        except subprocess.TimeoutExpired:
            return "late", _LATE
        text = "" if done.returncode else Path(folder, "found.csv").read_text("utf-8")
    rows = [row for row in csv.DictReader(io.StringIO(text)) if row["measure"] == "asked"]
    found = [float(rows[0][key]) for key in ("value", "low", "high")] if rows else "refused"
    return found, time.perf_counter() - began


def _verdict(found: list[float] | str, reference: float) -> str:
    """Right is within twice the interval, which is four standard errors; vague is that, but over ± 5 %."""
    if isinstance(found, str):
        return found
    value, low, high = found
    slack = _SLACK * abs(reference)
    if not 2 * low - value - slack <= reference <= 2 * high - value + slack:
        return "wrong"
    return "right" if high - low <= 0.1 * abs(reference) + slack else "vague"


def _rows(folder: Path, case: Case, references: dict[str, float]) -> list[list[Any]]:
    model, rows = folder / case.file, []
    for file in sorted([*model.parent.glob("*.csl"), *model.parent.glob("*.props")]):
        name, asked = re.findall(r'^"(\w+)":(.*);', file.read_text("utf-8", "replace"), re.MULTILINE)[0]
        asked, name = (
            re.sub(r"\bT\b", str(case.short.get(name, case.time)), asked),
            f"{model.parent.name} {name}",
        )
        found, taken = _answer(model, case.constants, asked)
        reference = references[name]
        shown = found if isinstance(found, str) else f"{found[0]:.6g} ± {(found[2] - found[1]) / 2:.2g}"
        rows.append([name, shown, f"{reference:.6g}", taken, _verdict(found, reference)])
    return rows


def run(report: Report) -> None:
    if "GPUPSI_PRISM_FILES" not in os.environ or report.quick:
        return
    sources = tomllib.loads((FILES / "prism_suite.toml").read_text("utf-8"))
    references = {name: value for own in sources.values() for name, value in own.items()}
    summary, details = [], []
    for case in _CASES:
        details += (rows := _rows(Path(os.environ["GPUPSI_PRISM_FILES"]), case, references))
        name = ", ".join(
            [Path(case.file).stem, *(f"{key} = {value}" for key, value in case.constants.items())]
        )
        counts = [sum(row[-1] == verdict for row in rows) for verdict in _VERDICTS]
        summary.append([name, *counts, max(float(row[3]) for row in rows)])
    report.table("prism_properties", ["property", "gpupsi", "reference", "seconds", "verdict"], details)
    report.table("prism_suite", ["model", *_VERDICTS, "longest, s"], summary)
