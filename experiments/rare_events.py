"""rare_event with default options: its time, its coverage, and how its cost grows."""

import math
import statistics
import time
from functools import partial

import gpupsi
from experiments.models import unlimited
from experiments.peers import forget_pilots
from experiments.rare_models import KINDS, OTHERS, RARE, behind_five
from experiments.report import Report
from experiments.timing import best_time

_CLOSED = ("closed, with users", "closed cycle of 4", "machine repair")
_COVERED = {"many ordinary steps": RARE["shortest of two"], **KINDS}


def exact_value(model: gpupsi.Model) -> float:
    (value,) = gpupsi.solve(model).values()
    return value


def _timed(model: gpupsi.Model, event: str | None = None) -> tuple[gpupsi.RareEvent, float]:
    gpupsi.rare_event(model, event, seed=0)  # compiles
    forget_pilots()
    started = time.perf_counter()
    return gpupsi.rare_event(model, event, seed=1, threads=2), time.perf_counter() - started


def _error(run: gpupsi.RareEvent) -> float:
    return 100 * (run.high - run.low) / 2 / run.value


def times(report: Report) -> None:
    models = {name: (model, model) for name, model in (RARE | KINDS).items()}
    models |= {name: (model, model) for name, model in OTHERS.items()}
    are_open = {name: model for name, (model, _) in models.items() if name not in _CLOSED}
    models |= {f"{name}, behind five": (behind_five(model), model) for name, model in are_open.items()}
    n = report.size(500_000, 3000)
    draw = partial(gpupsi.sample, gpupsi.load("critical_line"), n, seed=1, threads=1)
    unit, rows = best_time(draw, 3) * 1.5e6 / n, []
    for name in report.size(list(models), ["overloaded queue empties"]):
        (run, taken), exact = _timed(models[name][0]), exact_value(models[name][1])
        rows.append(
            (
                name,
                exact,
                f"{run.value / exact:.3f}",
                _error(run),
                "yes" if run.trusted else "no",
                taken,
                taken / unit,
            )
        )
    report.table(
        "rare", ["model", "exact", "estimate ÷ exact", "± %", "trusted", "s", "share of the unit"], rows
    )


def coverage(report: Report) -> None:
    rows = []
    for name, model in list(_COVERED.items())[: report.size(len(_COVERED), 0)]:
        exact = exact_value(model)
        runs = [gpupsi.rare_event(model, seed=seed) for seed in range(100)]
        trusted = [run for run in runs if run.trusted]
        held = 100 * statistics.mean(run.low <= exact <= run.high for run in trusted)
        worst = math.exp(max(abs(math.log(run.value / exact)) for run in trusted))
        rows.append((name, len(trusted), held, worst, statistics.median(map(_error, runs))))
    report.table(
        "rare_coverage", ["rarity", "trusted, of 100", "covered, %", "worst factor", "± %, median"], rows
    )


def growth(report: Report) -> None:
    rows = []
    for digits in report.size([6, 12, 18, 24, 30], []):
        run, taken = _timed(unlimited(0.5, 2), f"q1 >= {round(digits / math.log10(2))}")
        rows.append((run.value, _error(run), taken, taken / digits**3))
    rows = [(*row[:3], row[3] / rows[0][3]) for row in rows]
    report.table("rare_growth", ["probability", "± %", "s", "s ÷ log(1/p)³, against the first"], rows)


def run(report: Report) -> None:
    times(report)
    growth(report)
    coverage(report)
