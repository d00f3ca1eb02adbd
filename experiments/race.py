"""gpupsi against the textbook sampler, in whole samples a second, pilot included."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gpupsi
from experiments import textbook
from experiments.report import Report
from experiments.timing import best_times, size_for
from gpupsi._backends.devices import survey

MODELS = ("batch_tandem", "critical_line", "delta")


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
        sizes = {way: size_for(work, report.size(1.0, 0.05)) for way, work in works.items()}
        times = best_times({way: partial(works[way], sizes[way]) for way in works}, report.size(15, 1))
        speed = {way: sizes[way] / times[way] for way in works}
        each_event = 1e9 * times["textbook"] / works["textbook"](sizes["textbook"])[1]
        ratios = speed["one"] / speed["textbook"], speed["two"] / speed["one"]
        rows.append((name, each_event, speed["textbook"], speed["one"], *ratios, speed.get("gpu", "not run")))
    columns = ["model", "textbook, ns an event", "textbook, samples/s", "one thread, samples/s"]
    report.table("race", [*columns, "× textbook", "two threads, × one", "GPU, samples/s"], rows)
