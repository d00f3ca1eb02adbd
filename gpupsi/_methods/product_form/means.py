"""The report's rows and a model's measures, from the stations' distributions."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._analysis.product_form import ProductForm
from gpupsi._analysis.traffic import Node
from gpupsi._budget import Budget
from gpupsi._events.report import reference_nodes
from gpupsi._expressions import algebra, intervals
from gpupsi._expressions.code import Code, Op
from gpupsi._methods.product_form.marginals import Marginal, marginals
from gpupsi._model.derived import whole_name
from gpupsi._types import Array

_MOST_JOINT = 2**21  # combinations of counts that one term of a measure is worked out on
_SHOWN_TAIL = 1e-12  # of a distribution that has no end
_NOBODY = Marginal(np.ones(1), {}, {}, np.zeros(1))


class NeedsJointLaw(Exception):
    """A measure depends on counts together in a way that their separate distributions do not give."""


class ProductSolution:
    def __init__(self, facts: Facts, form: ProductForm, budget: Budget) -> None:
        self.facts, self.network, self.form = facts, facts.network, form
        found = marginals(form, budget)
        self.marginals = [found.get(queue, _NOBODY) for queue in range(len(self.network.queues))]
        self.closed = {queue for chain in form.chains for queue, _ in chain.visits}
        self.flows = {
            (queue, kind): float(weights @ own.speeds) / form.stations[queue].times[kind]
            for queue, own in found.items()
            for kind, weights in own.weights.items()
        } | form.flows

    def distribution(self, queue: int) -> Array:
        chances = self.marginals[queue].probabilities
        if not any(q == queue for q, _ in self.form.flows):
            return chances
        return chances[: np.flatnonzero(np.cumsum(chances[::-1])[::-1] > _SHOWN_TAIL)[-1] + 1]

    def _count(self, queue: int, kind: int) -> float:
        weights = self.marginals[queue].weights.get(kind, np.zeros(1))
        return float(weights @ np.arange(len(weights)))

    def rows(self) -> dict[str, float]:
        """As `report_codes` names them."""
        return {
            f"{row}.{what}": value
            for row, own in (*self._queues(), *self._whole())
            for what, value in own.items()
        }

    def _queues(self) -> Iterator[tuple[str, dict[str, float]]]:
        network = self.network
        for index, (queue, own) in enumerate(zip(network.queues, self.marginals, strict=True)):
            counts = np.arange(len(own.probabilities))
            busy = np.minimum(counts, queue.servers)
            waiting = 0 * counts if queue.is_shared else counts - busy
            for kind in [None, *(dict(queue.laws) if network.counted_classes else ())]:
                weights = own.probabilities if kind is None else own.weights.get(kind, 0.0 * counts)
                flows = (self.flows[index, each] for each in own.weights if kind in (None, each))
                yield (
                    queue.name if kind is None else f"{queue.name}.{network.classes[kind]}",
                    {
                        "mean": float(weights @ counts),
                        "utilisation": float(weights @ busy) / max(queue.servers, 1),
                        "empty": float(weights[0]) if kind is None else own.absent.get(kind, 1.0),
                        "full": float(weights[counts == queue.capacity].sum()),
                        "throughput": math.fsum(flows),
                        "loss_rate": 0.0,
                        "balk_rate": 0.0,
                        "waiting": float(weights @ waiting),
                    },
                )

    def _whole(self) -> Iterator[tuple[str, dict[str, float]]]:
        network, new, switched = self.network, defaultdict[int, float](float), defaultdict[int, float](float)
        for arrival in network.arrivals:
            if isinstance(arrival.rate, float):
                new[arrival.delivery.kind] += arrival.rate
        for route in network.routes:
            if route.delivery.to and route.delivery.kind != route.kind:
                flow = self.flows.get((route.source, route.kind), 0.0) * route.probability
                switched[route.delivery.kind] += flow
        cycles: list[Node] = reference_nodes(self.facts.conserved)
        for kind in [None, *range(len(network.counted_classes))]:
            entering = sum(new.values()) if kind is None else new.get(kind, 0) + switched.get(kind, 0)
            around = 0.0
            if kind is None or (kind not in new and kind not in switched):
                around = math.fsum(self.flows.get(node, 0.0) for node in cycles if kind in (None, node[1]))
            customers = math.fsum(self._count(*node) for node in self.flows if kind in (None, node[1]))
            name = whole_name(network) if kind is None else f"{whole_name(network)}.{network.classes[kind]}"
            yield name, {"customers": customers, "throughput": float(entering + around)}

    def mean(self, code: Code) -> float:
        """NaN if it is undefined in a state that occurs."""
        op, named, queues = code[-1].op, sorted(algebra.components_in(code)), len(self.marginals)
        if len(code) == 1 and named and named[0] >= queues:
            return self._count(*divmod(named[0] - queues, len(self.network.classes)))
        if len(named) > 1 or (named and named[0] >= queues):
            if op is Op.ADD:
                return math.fsum(map(self.mean, algebra.terms_of(code, op)))
            parts = algebra.operands(code)
            is_fixed = [not algebra.components_in(part) for part in parts]
            if op in (Op.SUB, Op.NEG) or (op is Op.MUL and any(is_fixed)) or (op is Op.DIV and is_fixed[1]):
                return intervals.constant(
                    algebra.apply(op, *(algebra.number(self.mean(part)) for part in parts))
                )
        return self._over_grid(code, named)

    def _over_grid(self, code: Code, named: list[int]) -> float:
        """A station that no closed customer visits is independent of all others."""
        if (named and named[-1] >= len(self.marginals)) or len(self.closed.intersection(named)) > 1:
            raise NeedsJointLaw
        laws = [self.marginals[queue].probabilities for queue in named]
        if len(laws) > 1 and math.prod(map(len, laws)) > _MOST_JOINT:
            laws = [self.distribution(queue) for queue in named]
            if math.prod(map(len, laws)) > _MOST_JOINT:
                raise NeedsJointLaw
        grid = np.indices(tuple(map(len, laws))).reshape(len(laws), -1) if laws else np.zeros((0, 1), int)
        chances = np.prod(
            [np.ones(grid.shape[1]), *(law[row] for law, row in zip(laws, grid, strict=True))], axis=0
        )
        occurs = chances > 0
        code = algebra.substituted(code, lambda queue: algebra.count(named.index(queue)))
        values = intervals.values(code, grid[:, occurs])
        mean, scale = float(chances[occurs] @ values), float(chances[occurs] @ np.abs(values))
        # What lies at the end of an endless tail must be nothing beside the mean.
        is_edge = np.zeros(grid.shape[1], bool)
        for queue, law, row in zip(named, laws, grid, strict=True):
            if any(q == queue for q, _ in self.form.flows):
                is_edge |= row == np.flatnonzero(law)[-1]
        edge = float(chances[is_edge & occurs] @ np.maximum(np.abs(values[is_edge[occurs]]), 1))
        if edge > 1e-8 * scale and edge > 1e-280:
            raise NeedsJointLaw
        return mean
