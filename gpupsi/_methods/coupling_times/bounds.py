"""Published upper bounds on the mean coupling time, for the networks that they were proved for."""

from gpupsi._analysis.structure import is_feed_forward
from gpupsi._driver.settings import bound_terms
from gpupsi._events.system import System
from gpupsi._expressions.conditions import TRUE, from_code
from gpupsi._model.network import Delivery, Network


def published_bounds(system: System) -> dict[str, float]:
    network = system.network
    if not system.extent.is_elementary or not _is_plain(network) or not is_feed_forward(network):
        return {}
    bounds = {"Vincent 2008": sum(bound_terms(system).values())}
    if len(network.queues) == 1:
        p = (
            sum(arrival.rate for arrival in network.arrivals if isinstance(arrival.rate, float))
            / system.total_rate
        )
        bounds["Vie 2010"] = one_queue_bound(network.queues[0].capacity, p)
    return bounds


def one_queue_bound(capacity: int, p: float) -> float:
    """Vie (2010), section 3.1, where p is the share of the events that are arrivals."""
    critical, (weak, strong) = (capacity**2 + capacity) / 2, sorted([p, 1 - p])
    drift = strong - weak
    if drift * capacity < 1e-3:
        return critical
    return min(critical, capacity / drift - weak * (1 - (weak / strong) ** capacity) / drift**2)


def _is_plain(network: Network) -> bool:
    """Single exponential servers, and single customers who go to one queue or are lost."""
    deliveries = [arrival.delivery for arrival in network.arrivals] + [
        route.delivery for route in network.routes
    ]
    return (
        not (network.joins or network.events)
        and all(
            q.rate and q.capacity and q.servers == 1 and not q.abandon and not q.yields_to
            for q in network.queues
        )
        and all(from_code(arrival.when, network.rooms) == TRUE for arrival in network.arrivals)
        and all(delivery == Delivery(delivery.to[:1]) for delivery in deliveries)
    )
