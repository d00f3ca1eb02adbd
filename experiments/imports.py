"""PRISM models beside Storm, and JMT files beside LDES, on one core."""

import importlib.util
import tempfile
from functools import partial
from pathlib import Path

import gpupsi
from experiments import peers, simulators
from experiments.models import class_line, erlang, unlimited
from experiments.report import Report, cell
from experiments.storm import storm
from experiments.timing import seconds

FILES = Path(__file__).with_name("files")
_STORM_SECONDS = 600
_SIZES = {"kanban": ("t", [2, 4, 10]), "tandem": ("c", [31, 255])}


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
            str(storm(FILES / f"{name}.sm", {key: size}, "R=? [LRA]", _STORM_SECONDS)),
        )
        for name, (key, sizes) in report.size(_SIZES, {"tandem": ("c", [3])}).items()
        for size in sizes
    ]
    report.table("storm", ["PRISM model", "gpupsi", "Storm"], rows)
