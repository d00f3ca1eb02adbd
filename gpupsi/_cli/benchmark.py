"""`gpupsi info --benchmark`: checks every kernel, and times each GPU beside the CPU."""

import contextlib
import platform
import re
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gpupsi
from gpupsi._analysis.facts import facts_of
from gpupsi._backends.base import Tuning
from gpupsi._backends.cuda.devices import survey
from gpupsi._backends.processors import choose_processors
from gpupsi._backends.self_check import agrees_with_reference, ensembles_agree
from gpupsi._cli.outputs import as_json
from gpupsi._errors import BackendError, GpupsiError
from gpupsi._stop import Stop

_SECONDS = 1.0  # for each timing
_FEWEST = 64  # in a job; this many are also compared between the processors
# Between them, every storage of a box, packed and plain steps, conservation laws, coins and lines.
_CHECKED = (
    ("batch_tandem", None),
    ("cox_tandem", "global"),
    ("delta", None),
    ("central_server", None),
    ("priority_desk", None),
)

Way = dict[str, Any]  # the keywords that choose a processor


def _samples(name: str, n: int, **way: Any) -> Any:
    found = gpupsi.estimate(gpupsi.load(name), n, report=True, method="samples", seed=1, **way)
    return dict(found)


def _pairs(n: int, **way: Any) -> Any:
    return dict(gpupsi.estimate(gpupsi.load("kanban_line"), n, method="pairs", seed=1, **way))


def _replicates(n: int, **way: Any) -> Any:
    settings: Way = {"level": "q1 + q2", "particles": 8, "steps": 4, "rounds": 64, "replicates": n}
    return gpupsi.rare_event(
        gpupsi.load("rare_overflow"), "q2 >= 5", seed=1, **settings, **way
    ).replicates.tolist()


_JOBS: dict[str, Callable[..., Any]] = {
    "batch_tandem, samples": partial(_samples, "batch_tandem"),
    "delta, samples": partial(_samples, "delta"),
    "kanban_line, pairs": _pairs,
    "rare_overflow, replicates": _replicates,
}


def benchmark(facts: dict[str, Any], is_json: bool) -> None:
    ways: dict[str, Way] = {"CPU": {"backend": "cpu"}} if "not available" not in facts["cpu"] else {}
    ways |= {f"GPU {gpu.number}": {"backend": "cuda", "device": gpu.number} for gpu in survey().gpus}
    if not ways:
        raise BackendError(f"there is nothing to time. The cpu backend is {facts['cpu']}")
    facts = {"system": f"{platform.system()} {platform.machine()}", "processor": _processor(), **facts}
    rows = {}
    for name, cells in (*_checks(ways), *_timings(ways)):
        rows[name] = dict(zip(ways, cells, strict=True))
    if is_json:
        print(as_json({key.replace(" ", "_"): value for key, value in facts.items()} | {"benchmark": rows}))
    else:
        print("```text", *_lines(facts, rows, list(ways)), "```", sep="\n")
    if any(str(cell).startswith("FAILED") for row in rows.values() for cell in row.values()):
        raise BackendError(
            "a check failed, so do not trust that processor's results. Please report the block above."
        )


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor()


def _attempt(label: str, work: Callable[[], Any]) -> Any:
    if sys.stderr.isatty():
        print(f"{label} ...", file=sys.stderr)
    try:
        return work()
    except GpupsiError as error:
        return f"FAILED: {error}"


def _checks(ways: dict[str, Way]) -> Iterator[tuple[str, list[Any]]]:
    def check(name: str, storage: str | None, way: Way) -> str:
        processor, tuning = (
            choose_processors(way["backend"], 1, way.get("device"))[0],
            Tuning(storage if "device" in way else None),
        )
        backend = processor.open(facts_of(gpupsi.load(name)._network).uncut_system(), Stop(), tuning)
        is_right = agrees_with_reference(backend) and (name != "batch_tandem" or ensembles_agree(backend))
        return "ok" if is_right else "FAILED: it disagrees with the reference"

    for name, storage in _CHECKED:
        yield (
            f"kernels of {name}",
            [_attempt(f"checking {name}", partial(check, name, storage, way)) for way in ways.values()],
        )


def _timings(ways: dict[str, Way]) -> Iterator[tuple[str, list[Any]]]:
    def pace(job: Callable[[int], Any], results: list[Any]) -> float | str:
        results.append(job(n := _FEWEST))  # this also compiles
        if results[-1] != results[0]:
            return "FAILED: its result differs from the first processor's"
        while True:
            began = time.perf_counter()
            job(n)
            if (taken := time.perf_counter() - began) >= _SECONDS / 2:
                return float(f"{n / taken:.3g}")
            n = int(n * min(_SECONDS / taken, 32))

    for name, job in _JOBS.items():
        results: list[Any] = []
        yield (
            f"{name} a second",
            [
                _attempt(f"timing {name}", partial(pace, partial(job, **way), results))
                for way in ways.values()
            ],
        )


def _lines(facts: dict[str, Any], rows: dict[str, dict[str, Any]], columns: list[str]) -> Iterator[str]:
    for key, value in facts.items():
        yield f"{key:<14}{', '.join(value) or 'none' if isinstance(value, list) else value}"
    width = max(map(len, rows))
    yield "\n" + " " * width + "".join(f"{column:>14}" for column in columns)
    for name, row in rows.items():
        cells = (
            f"{cell:,.0f}" if isinstance(cell, float) else cell.partition(":")[0] for cell in row.values()
        )
        yield f"{name:<{width}}" + "".join(f"{cell:>14}" for cell in cells)
    for name, row in rows.items():
        yield from (
            f"{column}, {name}: {cell}" for column, cell in row.items() if str(cell).startswith("FAILED")
        )
