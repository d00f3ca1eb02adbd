"""gpupsi against the textbook sampler, in whole samples a second, pilot included."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gpupsi
from experiments import textbook
from experiments.report import Report, cell
from experiments.timing import size_for, turns
from gpupsi._backends.cuda.devices import survey
from gpupsi._types import Array

MODELS = ("batch_tandem", "critical_line", "delta")


def _ratio(speeds: Array, others: Array) -> str:
    return f"{cell(float(np.median(speeds / others)))} ({cell(float(speeds.max() / others.max()))})"


def run(report: Report) -> None:
    ways: dict[str, dict[str, Any]] = {
        "one": {"backend": "cpu", "threads": 1},
        "two": {"backend": "cpu", "threads": 2},
    }
    ways |= {"gpu": {"backend": "cuda"}} if survey().gpus else {}
    rows = []
    for name in MODELS:
        model = gpupsi.load(name)
        works: dict[str, Callable[[int], Any]] = {
            way: partial(gpupsi.sample, model, seed=1, **keywords) for way, keywords in ways.items()
        }
        works["textbook"] = partial(textbook.sample, model, seed=1)
        sizes = {way: size_for(work, report.size(1.5, 0.05)) for way, work in works.items()}
        sizes["two"] = 2 * sizes["one"]
        times = turns({way: partial(works[way], sizes[way]) for way in works}, report.size(9, 1))
        speed = {way: np.array([sizes[way] / each[way] for each in times]) for way in works}
        usual = {way: float(np.median(speeds)) for way, speeds in speed.items()}
        each_event = 1e9 * sizes["textbook"] / usual["textbook"] / works["textbook"](sizes["textbook"])[1]
        ratios = _ratio(speed["one"], speed["textbook"]), _ratio(speed["two"], speed["one"])
        rows.append((name, each_event, usual["textbook"], usual["one"], *ratios, usual.get("gpu", "not run")))
    columns = ["model", "textbook, ns an event", "textbook, samples/s", "one thread, samples/s"]
    report.table("race", [*columns, "× textbook", "two threads, × one", "GPU, samples/s"], rows)
