"""The part of the standard report that is derived from its means."""

import math

import numpy as np

from gpupsi._events.report import report_rows
from gpupsi._events.system import System
from gpupsi._expressions import intervals
from gpupsi._expressions.code import Code
from gpupsi._model.network import UNLIMITED
from gpupsi._results.confidence import Estimate


def with_times(values: dict[str, Estimate], system: System) -> dict[str, Estimate]:
    """Adds Little's law. Dividing the intervals' opposite ends errs on the wide side."""

    def ratio(customers: float, rate: float, without_flow: float) -> float:
        return customers / rate if rate > 0 else without_flow

    report: dict[str, Estimate] = {}
    delays = [queue.name for queue in system.network.queues if queue.servers == UNLIMITED]
    delays += [f"{name}.{kind}" for name in delays for kind in system.network.counted_classes]
    for name, quantities in report_rows(system):
        report |= {f"{name}.{what}": values[f"{name}.{what}"] for what in quantities}
        if name in delays:  # there is no share of infinitely many servers
            report[f"{name}.utilisation"] = Estimate(math.nan, math.nan, math.nan)
        mean, flow = values[f"{name}.{next(iter(quantities))}"], values[f"{name}.throughput"]
        ends = ratio(mean.low, flow.high, math.nan), ratio(mean.high, flow.low, math.inf)
        report[f"{name}.time"] = Estimate(ratio(mean.value, flow.value, math.nan), *ends)
    return report


def worked_out(code: Code, means: list[Estimate]) -> Estimate:
    """By interval arithmetic, which errs on the wide side."""
    value, low, high = (
        np.array([(each.value, each.low, each.high) for each in means]).reshape(-1, 3).T[:, :, None]
    )
    least, most = (float(end[0]) for end in intervals.bounds(code, low, high))
    ends = (-math.inf, math.inf) if math.isnan(least) else (least, most)
    return Estimate(float(intervals.values(code, value)[0]), *ends)
