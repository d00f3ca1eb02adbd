"""PRISM models beside Storm, and JMT files beside LDES, on one core."""

import importlib.util
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import gpupsi
from experiments import peers, simulators
from experiments.models import class_line, erlang, unlimited
from experiments.report import Report, cell
from experiments.timing import seconds

FILES = Path(__file__).with_name("files")
_STORM_SECONDS = 600
_STORM = """
import resource, sys, stormpy, time
resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))
started = time.perf_counter()
program = stormpy.parse_prism_program(sys.argv[1], prism_compatibility=True)
asked = stormpy.parse_properties("R=? [LRA]", context=program)
model = stormpy.build_model(program, asked)
value = stormpy.model_checking(model, asked[0], only_initial_states=True)[model.initial_states[0]]
print(time.perf_counter() - started, value)
"""
_SIZES = {"kanban": ("t", [2, 4, 10]), "tandem": ("c", [31, 255])}


def storm(file: Path, constant: str, size: int) -> str:
    if not importlib.util.find_spec("stormpy"):
        return "not installed"
    with tempfile.TemporaryDirectory() as folder:
        (filled := Path(folder, file.name)).write_text(
            file.read_text().replace(f"int {constant};", f"int {constant} = {size};")
        )
        try:
            done = subprocess.run(
                [sys.executable, "-c", _STORM, filled], capture_output=True, text=True, timeout=_STORM_SECONDS
            )
        except subprocess.TimeoutExpired:
            return f"over {_STORM_SECONDS}"
    if done.returncode:
        return "out of 8 GB" if "alloc" in done.stderr or "Memory" in done.stderr else "failed"
    taken, value = map(float, done.stdout.splitlines()[-1].split()[:2])
    return f"{cell(taken)} ({value:.6g})"


def _prism(name: str, constant: str, size: int, error: float) -> str:
    work = partial(gpupsi.estimate, method="pairs", seed=1, backend="cpu", threads=1)
    load, found = partial(gpupsi.load, FILES / f"{name}.sm", {constant: size}), list[gpupsi.Estimate]()
    work(load(), 64)  # compiles
    peers.forget_pilots()
    taken = seconds(lambda: found.extend(work(load(), relative_error=error).values()))
    return f"{cell(taken)} ({cell(found[0])})"


def _jmt(report: Report) -> None:
    import line_solver as ls

    rows = []
    models = {
        "`central_server`": gpupsi.load("central_server"),
        "2 open classes, 2 stations": class_line(2, 2),
    }
    for name, model in (models | {"M/E2/3, load 0.7": unlimited(2.1, servers=3, service=erlang(2))}).items():
        with tempfile.TemporaryDirectory() as folder:
            ls.SolverJMT(simulators.in_line(model)).writeJSIM(outputFileName=f"{folder}/model.jsimg")
            ours = peers.by_pairs(gpupsi.load(f"{folder}/model.jsimg"), queue := model.queues[-1])
        rows.append(
            (name, f"{cell(ours.seconds)} ({ours.value:.4g})", *peers.beside(model, queue, ours, report))
        )
    report.table("jmt", ["JMT file", "gpupsi", "LDES", "LDES ÷ gpupsi"], rows)


def run(report: Report) -> None:
    if importlib.util.find_spec("line_solver") and not report.quick:
        _jmt(report)
    _beside_storm(report)


def _beside_storm(report: Report) -> None:
    rows = [
        (
            f"{name}, {key} = {size:,}",
            _prism(name, key, size, report.size(peers.ERROR, 0.1)),
            storm(FILES / f"{name}.sm", key, size),
        )
        for name, (key, sizes) in report.size(_SIZES, {"tandem": ("c", [3])}).items()
        for size in sizes
    ]
    report.table("storm", ["PRISM model", "gpupsi", "Storm"], rows)
