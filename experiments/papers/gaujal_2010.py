"""Gaujal et al. 2010, figures 4 and 6: one queue of capacity 20, with phase intervals and with phase sets."""

from typing import Any

from experiments.models import erlang, tandem
from experiments.papers.common import curve, mean_time
from experiments.report import Report, panels


def _hyperexponential(probabilities: list[float], rates: list[float]) -> dict[str, Any]:
    return {"kind": "hyperexponential", "probabilities": probabilities, "rates": rates}


# All have mean 1. The rates of the paper's last two are lost, so these are our own.
_FIGURE_4: dict[str, Any] = {
    "exponential": None,
    "Erlang-3": erlang(3),
    "hyperexponential-3": _hyperexponential([0.25, 0.25, 0.5], [0.5, 1, 2]),
    "Cox-3": {"kind": "coxian", "rates": [2, 2, 1], "proceed": [0.5, 0.5]},
}
# One law, with its branches written once or twice.
_FIGURE_6 = {
    "2 phases": _hyperexponential([1 / 2] * 2, [1.5, 0.75]),
    "3 phases": _hyperexponential([1 / 4, 1 / 4, 1 / 2], [1.5, 1.5, 0.75]),
    "4 phases": _hyperexponential([1 / 4] * 4, [1.5, 1.5, 0.75, 0.75]),
}


def run(report: Report) -> None:
    n, shares = report.size(5000, 32), report.size([k / 40 for k in range(2, 39)], [0.25, 0.5])
    rows = []
    for number, laws in {4: _FIGURE_4, 6: _FIGURE_6}.items():
        figure, axes = panels(f"figure {number}, phase intervals", "the same with phase sets")
        axes[1].sharey(axes[0])
        for name in report.size(list(laws), list(laws)[:1]):
            row: list[Any] = [number, name]
            for panel, bounds in zip(axes, ("interval", "set"), strict=True):
                models = {x: tandem(1, 20, x / (1 - x), laws[name]) for x in shares}
                times = {x: mean_time(model, n, phase_bounds=bounds) for x, model in models.items()}
                curve(panel, times, name)
                panel.set(xlabel="λ / (λ + μ)", ylabel="mean coupling time")
                _, peak = max((time.value, x) for x, time in times.items())
                row += [times[0.5].value, f"{times[peak].value:,.0f} at {peak}"]
            rows.append(row)
        axes[1].legend(fontsize="small")
        report.figure(f"gaujal_2010_{number}", figure)
    columns = ["figure", "service", "intervals, at λ = μ", "intervals, peak", "sets, at λ = μ", "sets, peak"]
    report.table("gaujal_2010", columns, rows)
