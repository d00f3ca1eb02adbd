"""A second reading of the model file, one state at a time, that shares no code with gpupsi.

Here an idle server has no phase, and nothing is uniformised.
"""

import itertools

import numpy as np

from experiments.rare_models import gth


def phase_type(service):
    """The first phase's distribution, and the generator."""
    if service["kind"] == "phase-type":
        return np.array(service["initial"], float), np.array(service["generator"], float)
    if service["kind"] == "hyperexponential":
        return np.array(service["probabilities"], float), -np.diag(service["rates"]).astype(float)
    rates = service.get("rates") or [service["phases"] / service["mean"]] * service["phases"]
    onward = np.array(rates[:-1], float) * service.get("proceed", 1)
    return np.eye(len(rates))[0], np.diag(onward, 1) - np.diag(rates)


def listed(value):
    return [value] if isinstance(value, str) else list(value)


class Oracle:
    def __init__(self, data):
        self.data, self.queues = data, data["queues"]
        self.laws = {
            name: phase_type(queue["service"]) for name, queue in self.queues.items() if "service" in queue
        }

    def states(self):
        for counts in itertools.product(*(range(queue["capacity"] + 1) for queue in self.queues.values())):
            x = dict(zip(self.queues, counts, strict=True))
            for phases in itertools.product(
                *(range(len(law[0])) if x[name] else [-1] for name, law in self.laws.items())
            ):
                yield counts + phases

    def deliver(self, x, keys):
        """Changes x; returns whether anything was taken in."""
        to, batch, choose = listed(keys.get("to", [])), keys.get("batch", 1), keys.get("choose", "first")
        if keys.get("negative"):
            for name in [name for name in to if x[name]][: None if choose == "all" else 1]:
                x[name] = max(x[name] - batch, 0)
            return True
        room = [
            name
            for name in to
            if self.queues[name]["capacity"] - x[name] >= (1 if keys.get("partial") else batch)
        ]
        if choose == "all":
            chosen = room if keys.get("partial") or room == to else []
        else:
            rank = {
                "first": to.index,
                "shortest": x.get,
                "index": lambda name: keys["index"][to.index(name)][x[name]],
            }
            chosen = sorted(room, key=rank[choose])[:1]
        for name in chosen:
            x[name] = min(x[name] + batch, self.queues[name]["capacity"])
        return bool(chosen)

    def transfer(self, x, sources, keys):
        """The new counts, and the queues that were empty on the way."""
        new = {name: count - (name in sources) for name, count in x.items()}
        emptied = {name for name in new if not new[name]}
        if not self.deliver(new, keys) and keys.get("when_full") == "block":
            return x, set()
        return new, emptied

    def jumps(self, x, phase):
        """Each rate, new counts, queues that start a service afresh, and changed phases."""

        def holds(keys):
            return eval(keys.get("when", "True"), {}, x)

        for keys in self.data.get("arrivals", []):
            if holds(keys):
                yield keys["rate"], *self.transfer(x, [], keys), {}
        for keys in self.data.get("joins", []):
            if all(x[name] for name in listed(keys["from"])):
                yield keys["rate"], *self.transfer(x, listed(keys["from"]), keys), {}
        for keys in self.data.get("events", []):
            new = (
                x
                | {name: x[name] + change for name, change in keys.get("add", {}).items()}
                | keys.get("set", {})
            )
            if holds(keys) and all(0 <= new[name] <= self.queues[name]["capacity"] for name in new):
                yield keys["rate"], new, set(), {}
        for name, queue in self.queues.items():
            servers = queue.get("servers", int("rate" in queue or "service" in queue))
            if x[name] > servers:
                yield queue.get("abandon", 0) * (x[name] - servers), x | {name: x[name] - 1}, set(), {}
            if not x[name] or any(x[other] for other in queue.get("yields_to", [])):
                continue
            rate = queue.get("rate", 0) * min(x[name], servers)
            if name in self.laws:
                row = self.laws[name][1][phase[name]]
                rate = -row.sum()
                yield from ((move, x, set(), {name: target}) for target, move in enumerate(row) if move > 0)
            routes = [keys for keys in self.data.get("routes", []) if keys["from"] == name]
            for keys in [*routes, {"probability": 1 - sum(keys.get("probability", 1) for keys in routes)}]:
                new, emptied = self.transfer(x, [name], keys)
                yield rate * keys.get("probability", 1), new, emptied | {name}, {}

    def generator(self):
        states = {state: number for number, state in enumerate(self.states())}
        rates = np.zeros((len(states), len(states)))
        for state, number in states.items():
            x, phase = (
                dict(zip(self.queues, state, strict=False)),
                dict(zip(self.laws, state[len(self.queues) :], strict=True)),
            )
            for rate, new, afresh, moved in self.jumps(x, phase):
                draws = [
                    [(-1, 1)]
                    if not new[name]
                    else list(enumerate(law[0]))
                    if name in afresh or not x[name]
                    else [(moved.get(name, phase[name]), 1)]
                    for name, law in self.laws.items()
                ]
                for drawn in itertools.product(*draws):
                    rates[number, states[(*new.values(), *(k for k, _ in drawn))]] += rate * np.prod(
                        [p for _, p in drawn]
                    )
        np.fill_diagonal(rates, 0)
        return np.array(list(states)), rates

    def steady_state(self):
        """The states, as rows of counts and phases, and their probabilities."""
        states, rates = self.generator()
        return states, gth(rates)
