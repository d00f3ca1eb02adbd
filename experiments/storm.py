"""Storm's answer to a property of a PRISM file, in a process of its own."""

import importlib.util
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from experiments.report import cell

_SCRIPT = """
import resource, sys, stormpy, time
resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))
started = time.perf_counter()
program = stormpy.parse_prism_program(sys.argv[1], prism_compatibility=True)
asked = stormpy.parse_properties(sys.argv[2], context=program)
model = stormpy.build_model(program, asked)
value = stormpy.model_checking(model, asked[0], only_initial_states=True)[model.initial_states[0]]
print(time.perf_counter() - started, value)
"""


class Checked(NamedTuple):
    shown: str  # the seconds, or why there is no answer
    value: float | None = None

    def __str__(self) -> str:
        return self.shown if self.value is None else f"{self.shown} ({self.value:.6g})"


def storm(path: Path, constants: Mapping[str, float], asked: str, limit: float) -> Checked:
    if not importlib.util.find_spec("stormpy"):
        return Checked("not installed")
    text = path.read_text("utf-8", "replace")
    for name, value in constants.items():
        text = re.sub(rf"(const\s+(int\s+)?{name})\s*;", rf"\1 = {value};", text)
    with tempfile.TemporaryDirectory() as folder:
        (filled := Path(folder, "model.sm")).write_text(text, "utf-8")
        line = [sys.executable, "-c", _SCRIPT, str(filled), asked]
        try:
            done = subprocess.run(line, capture_output=True, text=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return Checked(f"over {limit:g}")
    if done.returncode:
        return Checked("out of 8 GB" if "alloc" in done.stderr or "Memory" in done.stderr else "failed")
    taken, value = map(float, done.stdout.splitlines()[-1].split()[:2])
    return Checked(cell(taken), value)
