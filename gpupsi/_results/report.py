"""The part of the standard report that is derived from its means."""

import math

from gpupsi._events.report import QUANTITIES
from gpupsi._results.confidence import Estimate


def with_times(values: dict[str, Estimate], queues: tuple[str, ...]) -> dict[str, Estimate]:
    """Adds Little's law. Dividing the intervals' opposite ends errs on the wide side."""

    def ratio(customers: float, rate: float, without_flow: float) -> float:
        return customers / rate if rate > 0 else without_flow

    report: dict[str, Estimate] = {}
    for queue in queues:
        report |= {f"{queue}.{what}": values[f"{queue}.{what}"] for what in QUANTITIES}
        mean, flow = values[f"{queue}.mean"], values[f"{queue}.throughput"]
        ends = ratio(mean.low, flow.high, math.nan), ratio(mean.high, flow.low, math.inf)
        report[f"{queue}.time"] = Estimate(ratio(mean.value, flow.value, math.nan), *ends)
    return report
