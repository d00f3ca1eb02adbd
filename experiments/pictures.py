"""The plots of the README and the guides, as the product draws them."""

import gpupsi
from experiments.models import in_pairs
from experiments.report import Report


def run(report: Report) -> None:
    report.figure("envelopes", gpupsi.plot_envelopes(in_pairs(2, 30, 0.8), split=100, seed=3))
    times = gpupsi.coupling_times(gpupsi.load("critical_line"), report.size(10_000, 100), seed=1)
    report.figure("coupling_times", times.plot())
    rare = gpupsi.rare_event(gpupsi.load("rare_overflow"), relative_error=report.size(0.05, 0.5), seed=1)
    report.figure("rare_event", rare.plot())
    centre = gpupsi.Model(
        {"agents": {"servers": "staff", "rate": 1 / 4, "abandon": 1 / 2}},
        arrivals=[{"rate": 4.8, "to": "agents"}],
        parameters={"staff": 20},
    )
    needed = gpupsi.staff(centre, "staff", "wait(agents) <= 1/3 and served(agents)", at_least=0.8)
    report.figure("staffing", needed.plot())
