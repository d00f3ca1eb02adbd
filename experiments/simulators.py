"""A gpupsi model in LINE's and in Ciw's terms, and how long their simulators take on it."""

import time
from collections.abc import Callable
from typing import Any

import gpupsi


def _listed(value: Any, kind: str) -> Any:
    return value.get(kind) if isinstance(value, dict) and "kind" not in value else value


def in_line(model: gpupsi.Model) -> Any:
    """For networks of single routes, with exponential or Erlang service and forks, and for Petri nets."""
    import line_solver as ls

    data, network = model.to_dict(), ls.Network("model")
    if "events" in data:
        return _petri_net(data, network)
    nodes = {
        name: ls.Delay(network, name)
        if queue.get("servers") == "inf"
        else ls.Queue(network, name, getattr(ls.SchedStrategy, queue.get("discipline", "fcfs").upper()))
        for name, queue in data["queues"].items()
    }
    ends = [ls.Source(network, "source"), ls.Sink(network, "sink")] if "arrivals" in data else []
    classes = {}
    for kind in model.classes or ["all"]:
        start = _listed(data["queues"][model.queues[0]].get("start", 0), kind)
        classes[kind] = (
            ls.OpenClass(network, kind)
            if ends
            else ls.ClosedClass(network, kind, start, nodes[model.queues[0]])
        )
    for name, fork in data.get("forks", {}).items():
        nodes[name] = ls.Fork(network, name)
        nodes[fork["join"]] = ls.Join(network, fork["join"], nodes[name])
    routing = network.init_routing_matrix()
    for name, fork in data.get("forks", {}).items():
        released = [(fork["join"], r["to"]) for r in data["routes"] if r["from"] == fork["join"]]
        for source, target in [(name, branch) for branch in fork["to"]] + released:
            routing.set(classes["all"], classes["all"], nodes[source], nodes[target], 1.0)
    for arrival in data.get("arrivals", []):
        own = classes[arrival.get("class", "all")]
        ends[0].setArrival(own, ls.Exp(arrival["rate"]))
        routing.set(own, own, ends[0], nodes[arrival["to"]], 1.0)
    for name, queue in data["queues"].items():
        if queue.get("servers", "inf") != "inf":
            nodes[name].setNumberOfServers(queue["servers"])
        if "capacity" in queue:
            nodes[name].setCapacity(queue["capacity"])
        onward = {
            nodes[r["to"]]: r.get("probability", 1.0) for r in data.get("routes", []) if r["from"] == name
        }
        onward |= {ends[1]: 1 - sum(onward.values())} if sum(onward.values()) < 1 - 1e-9 else {}
        for kind, own in classes.items():
            law = _listed(queue.get("service"), kind)
            nodes[name].setService(
                own,
                ls.Erlang(law["phases"] / law["mean"], law["phases"])
                if law
                else ls.Exp(_listed(queue["rate"], kind)),
            )
            for target, share in onward.items():
                routing.set(own, own, nodes[name], target, share)
    network.link(routing)
    return network


def _petri_net(data: dict[str, Any], network: Any) -> Any:
    import line_solver as ls

    places = {name: ls.Place(network, name) for name in data["queues"]}
    moves = [
        {"rate": data["queues"][r["from"]]["rate"], "add": {r["from"]: -1, r["to"]: 1}}
        for r in data.get("routes", [])
    ]
    moves += data["events"]
    transitions = [ls.Transition(network, f"t{k}") for k in range(len(moves))]
    starts = {name: queue.get("start", 0) for name, queue in data["queues"].items()}
    tokens = ls.ClosedClass(network, "all", starts[first := next(iter(places))], places[first])
    routing = network.init_routing_matrix()
    for transition, move in zip(transitions, moves, strict=True):
        mode = transition.add_mode("mode")
        if "weight" in move:
            transition.set_timing_strategy(mode, ls.TimingStrategy.IMMEDIATE)
        else:
            transition.set_distribution(mode, ls.Exp(move["rate"]))
        transition.set_number_of_servers(mode, 1)
        for name, step in move["add"].items():
            (transition.set_firing_outcome if step > 0 else transition.set_enabling_conditions)(
                mode, tokens, places[name], abs(step)
            )
            routing.set(tokens, tokens, *(transition, places[name])[:: 1 if step > 0 else -1], 1.0)
    network.link(routing)
    for name, place in places.items():
        place.set_state([starts[name]])
    return network


def ldes(model: gpupsi.Model, queue: str, services: float) -> float:
    """The queue's mean count. LDES measures a run's length in services."""
    import line_solver as ls

    network = in_line(model)
    means = ls.SolverLDES(network, samples=int(services), seed=1, verbose="silent").getAvgQLen()
    return float(means[[station.name for station in network.get_stations()].index(queue)].sum())


def ciw_tandem(model: gpupsi.Model, queue: str, services: float) -> float:
    import ciw

    data, size, capacity = model.to_dict(), len(model.queues), model.capacities[0]
    load, phases = data["arrivals"][0]["rate"], data["queues"]["q0"].get("service", {}).get("phases")

    class Losing(ciw.routing.Direct):
        """Ciw would block a customer who finds the next queue full."""

        def next_node(self, individual: Any) -> Any:
            nodes = self.simulation.nodes
            return nodes[self.to if nodes[self.to].number_of_individuals < capacity else -1]

    first = ciw.dists.Gamma(phases, 1 / phases) if phases else ciw.dists.Exponential(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(load)] + [None] * (size - 1),
        service_distributions=[first] + [ciw.dists.Exponential(1)] * (size - 1),
        number_of_servers=[1] * size,
        queue_capacities=[capacity - 1] * size,
        routing=ciw.routing.NetworkRouting(
            routers=[*(Losing(to=k + 2) for k in range(size - 1)), ciw.routing.Leave()]
        ),
    )
    ciw.seed(1)
    simulation, duration, node = (
        ciw.Simulation(network),
        services / load / size,
        model.queues.index(queue) + 1,
    )
    simulation.simulate_until_max_time(duration)
    stays = (r.exit_date - r.arrival_date for r in simulation.get_all_records(["service"]) if r.node == node)
    return float(sum(stays) / duration)


def extrapolated(simulate: Callable[[float], float], needed: float, budget: float) -> tuple[float, float]:
    """The seconds for the needed services, and the estimate of a shorter run. What a call costs whatever
    its length is counted once, and is not scaled up."""

    def timed(services: float) -> tuple[float, float]:
        started, mean = time.perf_counter(), simulate(services)
        return time.perf_counter() - started, mean

    fixed, services = min(timed(100)[0] for _ in range(2)), 4000.0
    while (run := timed(services))[0] - fixed < budget / 2 and services < needed:
        services = min(needed, services * min(16, budget / max(run[0] - fixed, 1e-3)))
    return fixed + (run[0] - fixed) * needed / services, run[1]
