"""The plain command, from an empty cache on two threads: does it reach its aim, how soon, and did it choose
well?

$GPUPSI_JMT_FILES may name a folder of JMT files, which then count too.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import gpupsi
from experiments.everyday import EVERYDAY
from experiments.report import Report
from gpupsi._formats.registry import examples

_PROMPT, _GRACE, _SLOWER = 5.0, 1.0, 3  # seconds; seconds; times


class Outcome(NamedTuple):
    seconds: float  # infinite if it gave no answer
    method: str = ""
    is_short: bool = True


def command(model: str, *flags: str, patience: float = 60) -> Outcome:
    line = [
        sys.executable,
        "-m",
        "gpupsi",
        "estimate",
        model,
        "--json",
        "--threads",
        "2",
        "--seed",
        "1",
        *flags,
    ]
    with tempfile.TemporaryDirectory() as cache:
        started = time.perf_counter()
        try:
            done = subprocess.run(
                line, capture_output=True, env=os.environ | {"GPUPSI_CACHE": cache}, timeout=patience
            )
        except subprocess.TimeoutExpired:
            return Outcome(math.inf)
        seconds = time.perf_counter() - started
    if done.returncode:
        return Outcome(seconds, "unstable", False) if b"is unstable" in done.stderr else Outcome(math.inf)
    found = json.loads(done.stdout)
    return Outcome(seconds, found["method"], bool(found["short"]))


def _loads(path: Path) -> bool:
    try:
        return bool(gpupsi.load(path, fit=True))
    except gpupsi.ModelError:
        return False


def _is_beaten(arguments: list[str], default: Outcome) -> bool:
    """Whether a fixed method reaches the aim in under a third of the time that the default takes beyond its
    first second."""
    if (patience := (min(default.seconds, 60) - _GRACE) / _SLOWER) < 0.3:  # no Python starts so soon
        return False
    fixed = (
        command(*arguments, "--method", method, patience=patience) for method in ("exact", "samples", "pairs")
    )
    return any(not each.is_short for each in fixed)


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, model in EVERYDAY.items():
            Path(folder, f"{name.replace('/', '')}.json").write_text(json.dumps(model.to_dict()))
        foreign = (
            sorted(Path(os.environ["GPUPSI_JMT_FILES"]).glob("*.j*"))
            if "GPUPSI_JMT_FILES" in os.environ
            else []
        )
        groups = {
            "public JMT files": [[str(path), "--fit"] for path in foreign if _loads(path)],
            "examples": [[name] for name in examples()],
            "everyday models": [[str(path)] for path in sorted(Path(folder).glob("*.json"))],
        }
        rows: list[tuple[Any, ...]] = []
        for group, models in groups.items():
            outcomes, beaten = [], 0
            for arguments in report.size(models, models[:1]):
                outcomes.append(found := command(*arguments))
                beaten += (is_beaten := _is_beaten(arguments, found))
                print(Path(arguments[0]).name, found, "beaten" if is_beaten else "", flush=True)
            if outcomes:
                times, methods = (
                    [each.seconds for each in outcomes],
                    Counter(each.method for each in outcomes),
                )
                prompt = sum(each.seconds <= _PROMPT and not each.is_short for each in outcomes)
                chosen = (methods[method] for method in ("exact", "samples", "pairs"))
                rows.append(
                    (group, len(outcomes), prompt, statistics.median(times), max(times), *chosen, beaten)
                )
    columns = [
        "models",
        "number",
        "at ± 1 % within 5 s",
        "median, s",
        "longest, s",
        "exact",
        "samples",
        "pairs",
    ]
    report.table("defaults", [*columns, "beaten threefold"], rows)
