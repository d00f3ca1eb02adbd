"""The standard report as a table, with a row for each queue. It leaves out what cannot happen."""

import math
from collections.abc import Collection, Mapping

from gpupsi._results.confidence import Estimate
from gpupsi._results.display import show

_ORDER = (
    "mean",
    "waiting",
    "wait",
    "time",
    "utilisation",
    "throughput",
    "loss_rate",
    "balk_rate",
    "empty",
    "full",
)
_MAY_NOT_HAPPEN = (".waiting", ".wait", ".loss_rate", ".balk_rate", ".full")


def impossible(report: Mapping[str, Estimate]) -> frozenset[str]:
    return frozenset(
        name
        for name, each in report.items()
        if (name.endswith(_MAY_NOT_HAPPEN) and each.high == 0)
        or (math.isnan(each.value) and math.isnan(each.low))
    )


def report_cells(report: Mapping[str, Estimate], short: Collection[str]) -> tuple[list[str], list[list[str]]]:
    """The columns and the rows."""
    cells: dict[str, dict[str, str]] = {}
    hidden = impossible(report)
    for name in (name for name in report if name not in hidden):
        row, _, what = name.rpartition(".")
        mark = " *" if name in short else ""
        cells.setdefault(row, {})["mean" if what == "customers" else what] = _brief(report[name]) + mark
    columns = [what for what in _ORDER if any(what in own for own in cells.values())]
    return ["queue", *columns], [
        [row, *(own.get(what, "") for what in columns)] for row, own in cells.items()
    ]


def _brief(estimate: Estimate) -> str:
    error = max(estimate.high - estimate.value, estimate.value - estimate.low)
    if estimate.value == 0 and error:
        return f"< {estimate.high:.2g}"
    if not error > 1e-12 * abs(estimate.value):
        return show(estimate.value)
    digits = min(max(math.floor(math.log10(abs(estimate.value))) - math.floor(math.log10(error)) + 1, 4), 9)
    return f"{estimate.value:.{digits}g} ± {float(f'{error:.1g}'):g}"
