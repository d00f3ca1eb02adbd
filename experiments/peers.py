"""Seconds to a ± 1 % interval on the mean count of a tandem's last queue, by each tool on one core.

How long a forward run must be is a property of the model. It is found once, from the spread of the means
of long windows, with one mean coupling time added as warm-up. A simulator that would need more than the
budget runs for the budget, and its time is scaled up and marked with ~.
"""

import importlib.util
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gpupsi
from experiments.models import erlang, tandem
from experiments.report import Report, cell
from experiments.timing import best_times, seconds
from gpupsi._events.lowering import lower

_ERROR = 0.01


class Line(NamedTuple):
    queues: int
    capacity: int
    load: float
    phases: int = 1  # of the first server

    @property
    def model(self) -> gpupsi.Model:
        return tandem(self.queues, self.capacity, self.load, erlang(self.phases) if self.phases > 1 else None)

    @property
    def last(self) -> str:
        return f"q{self.queues - 1}"


_LINES = {
    "5 queues of 20, load 0.9": Line(5, 20, 0.9),
    "30 queues of 20, load 0.9": Line(30, 20, 0.9),
    "5 queues of 2,000, load 0.5": Line(5, 2000, 0.5),
    "Erlang-10 queue of 20, load 0.8": Line(1, 20, 0.8, 10),
    "Erlang-32 queue of 20, load 0.8": Line(1, 20, 0.8, 32),
}


def _ciw(line: Line, duration: float) -> float:
    import ciw

    class Losing(ciw.routing.Direct):
        """Ciw would block a customer who finds the next queue full."""

        def next_node(self, individual: Any) -> Any:
            nodes = self.simulation.nodes
            return nodes[self.to if nodes[self.to].number_of_individuals < line.capacity else -1]

    first = ciw.dists.Gamma(line.phases, 1 / line.phases) if line.phases > 1 else ciw.dists.Exponential(1)
    routers = [*(Losing(to=k + 2) for k in range(line.queues - 1)), ciw.routing.Leave()]
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(line.load)] + [None] * (line.queues - 1),
        service_distributions=[first] + [ciw.dists.Exponential(1)] * (line.queues - 1),
        number_of_servers=[1] * line.queues,
        queue_capacities=[line.capacity - 1] * line.queues,
        routing=ciw.routing.NetworkRouting(routers=routers),
    )
    ciw.seed(1)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(duration)
    stays = (
        r.exit_date - r.arrival_date for r in simulation.get_all_records(["service"]) if r.node == line.queues
    )
    return float(sum(stays) / duration)


def _ldes(line: Line, duration: float) -> float:
    import line_solver as ls

    network = ls.Network("tandem")
    source = ls.Source(network, "source")
    queues = [ls.Queue(network, f"q{k}", ls.SchedStrategy.FCFS) for k in range(line.queues)]
    sink, customers = ls.Sink(network, "sink"), ls.OpenClass(network, "customers")
    source.setArrival(customers, ls.Exp(line.load))
    for k, queue in enumerate(queues):
        queue.setService(
            customers, ls.Erlang(line.phases, line.phases) if line.phases > 1 and not k else ls.Exp(1)
        )
        queue.setCapacity(line.capacity)
    network.link(ls.Network.serialRouting(source, *queues, sink))
    # Its length is set in services. Losses make this a few per cent more time than was asked for.
    services = int(duration * line.load * line.queues)
    return float(ls.SolverLDES(network, samples=services, seed=1, verbose="silent").getAvgQLen().ravel()[-1])


def _simulator(simulate: Callable[[float], float], needed: float, budget: float) -> str:
    simulate(100)  # imports
    duration = 1000.0
    while True:
        started = time.perf_counter()
        mean = simulate(duration)
        taken = time.perf_counter() - started
        if duration == needed or taken > budget / 4:
            return f"{'~' * (duration < needed)}{cell(taken * needed / duration)} ({mean:.3g})"
        duration = min(needed, duration * min(16, budget / taken))


def _gpupsi(line: Line, window: int, report: Report) -> tuple[str, float]:
    """The time, and the number of samples that ± 1 % takes."""
    work = partial(gpupsi.estimate, line.model, measures=line.last, window=window, backend="cpu", threads=1)
    trial = report.size(256 if window or line.phases > 10 else 4096, 64)
    found = work(trial, seed=1)[line.last]
    needed = trial * ((found.high - found.low) / 2 / found.value / _ERROR) ** 2
    # Fewer than 64 would take as long, and would give a poor interval.
    n = trial if report.quick or (line.phases > 10 and not window) else max(int(needed), 64)
    taken = min(seconds(partial(work, n, seed=2)) for _ in range(report.size(2, 1)))
    return f"{'~' * (n < int(needed))}{cell(taken * max(needed / n, 1))} ({found.value:.3g})", needed


def run(report: Report) -> None:
    rows = []
    for name in report.size(list(_LINES), list(_LINES)[:1]):
        line = _LINES[name]
        rate = lower(line.model._network).total_rate
        window = int(5000 * rate)  # far longer than any of these models' memory
        (plain, _), (windowed, groups) = _gpupsi(line, 0, report), _gpupsi(line, window, report)
        # An idle server's phases slow coupling but not forgetting, so the warm-up is that of plain servers.
        plain_model = line._replace(phases=1, capacity=min(line.capacity, 20)).model
        coupling = gpupsi.coupling_times(plain_model, 100, direction="forward", seed=1).mean.value
        duration = groups * window / rate + coupling / (line.queues + line.load)
        others = [
            _simulator(partial(simulate, line), duration, report.size(20, 0.2))
            if importlib.util.find_spec(package)
            else "not installed"
            for package, simulate in (("line_solver", _ldes), ("ciw", _ciw))
        ]
        rows.append((name, plain, windowed, *others))
    report.table("peers", ["model", "gpupsi", "gpupsi with a window", "LDES", "Ciw"], rows)
    _solver(report)


def _solver(report: Report) -> None:
    rows = []
    for queues in range(1, report.size(6, 3)):
        line = Line(queues, 20, 0.9)
        sampled = partial(gpupsi.estimate, relative_error=_ERROR, seed=1, backend="cpu", threads=1)
        sampled(line.model, measures=line.last)
        works = {solve: partial(solve, line.model, measures=line.last) for solve in (gpupsi.solve, sampled)}
        rows.append((queues, 21**queues, *best_times(works, 3 if queues < 4 else 1).values()))
    report.table("solver", ["queues of 20", "states", "`solve`, s", "`estimate` to ± 1 %, s"], rows)
