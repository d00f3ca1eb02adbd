"""Each of JMT's indices against its definition, on a chain that is built and solved here."""

import itertools
from collections import Counter

import numpy as np
import pytest

import gpupsi
from tests import jmt_files as jmt
from tests.helpers import FAULTS

STATIONS = "a", "b", "c"


class Network:
    """Every station sends to one router. Order plays no part: several classes share their processors."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.is_open, self.kinds = seed % 2, "xy"[: 1 + seed // 2 % 2]
        self.stations = STATIONS[: 4 - len(self.kinds)]
        self.servers = {name: int(random.integers(1, 3)) for name in self.stations}
        self.size = 3 if self.is_open else 99
        if not self.is_open:
            self.servers["a"] = None  # a delay
        self.reneging = 0.4 if seed % 8 == 1 else 0
        self.rates = {(s, k): round(random.uniform(0.5, 3), 2) for s in self.stations for k in self.kinds}
        self.arrivals = {k: round(random.uniform(0.2, 1), 2) for k in self.kinds}
        self.reference = {k: str(random.choice([*self.stations, "hub"])) for k in self.kinds}
        targets = [*self.stations, "out"] if self.is_open else self.stations
        self.onward = {
            k: dict(zip(targets, random.dirichlet([2] * len(targets)).tolist(), strict=True))
            for k in self.kinds
        }
        self.cells = list(self.rates)

    def text(self, indices):
        patience = jmt.element("Reneging", "Reneging", jmt.distribution("Exponential", self.reneging))
        nodes = [jmt.node("hub", {}, self.onward)]
        for name, servers in self.servers.items():
            section = "Delay" if not servers else "Server" if len(self.kinds) == 1 else "PSServer"
            laws = {k: jmt.exp(self.rates[name, k]) for k in self.kinds}
            more = jmt.for_classes("Impatience", {"x": patience}) if self.reneging else ""
            nodes.append(jmt.station(name, laws, size=self.size, servers=servers, section=section, more=more))
        links = {name: ["hub"] for name in self.stations} | {"hub": list(self.onward["x"])}
        if not self.is_open:
            return jmt.jsim({k: (self.reference[k], 2) for k in self.kinds}, nodes, links, indices)
        nodes.append(jmt.source({k: jmt.exp(rate) for k, rate in self.arrivals.items()}))
        return jmt.jsim(dict.fromkeys(self.kinds), nodes, links | {"in": ["a"]}, indices)

    def present(self, state, station):
        return sum(state[station, k] for k in self.kinds)

    def in_service(self, state, station, kind):
        total = max(self.present(state, station), 1)
        return state[station, kind] * min(1, (self.servers[station] or total) / total)

    def moves(self, state):
        """Each has a rate, the next state, and the things that happen."""

        def offered(rate, before, to, kind, marks):
            if to == "out":
                return rate, before, [*marks, ("passes", "out", kind)]
            marks = [*marks, ("arrives", to, kind)]
            if self.present(before, to) == self.size:
                return rate, before, [*marks, ("dropped", to, kind)]
            return rate, before + Counter([(to, kind)]), marks

        for kind in self.kinds if self.is_open else ():
            yield offered(self.arrivals[kind], state, "a", kind, [])
        for station, kind in +state:
            left, busy = state - Counter([(station, kind)]), self.in_service(state, station, kind)
            if self.reneging:
                yield self.reneging * (state[station, kind] - busy), left, [("reneges", station, kind)]
            for to, share in self.onward[kind].items():
                marks = [("passes", station, kind), ("passes", "hub", kind)]
                yield offered(busy * self.rates[station, kind] * share, left, to, kind, marks)

    def means(self):
        states = [Counter() if self.is_open else Counter({("a", k): 2 for k in self.kinds})]
        for state in states:
            for _, after, _ in self.moves(state):
                if after not in states:
                    states.append(after)
        generator = np.zeros((len(states),) * 2)
        for row, state in enumerate(states):
            for rate, after, _ in self.moves(state):
                generator[row, states.index(after)] += rate
                generator[row, row] -= rate
        balance = np.vstack([generator.T, np.ones(len(states))])
        means = Counter()
        for chance, state in zip(np.linalg.lstsq(balance, np.eye(len(balance))[-1])[0], states, strict=True):
            for cell in self.cells:
                means["count", *cell] += chance * state[cell]
                means["busy", *cell] += chance * self.in_service(state, *cell)
            for rate, _, marks in self.moves(state):
                for mark in marks:
                    means[mark] += chance * rate
        return means

    def indices(self):
        means, found = self.means(), {}
        for node, own in itertools.product(["", "hub", *self.stations], ["", *self.kinds]):

            def of(what, nodes=[node] if node else self.stations, kinds=own or self.kinds):
                return sum(means[what, at, kind] for at in nodes for kind in kinds)

            done = sum(
                means["passes", "out" if self.is_open else self.reference[k], k] for k in own or self.kinds
            )
            values = {"Throughput": of("passes")}
            if not node:
                values = {
                    "System Number of Customers": of("count"),
                    "System Throughput": done,
                    "System Response Time": of("count") / done,
                    "System Power": done / (of("count") / done),
                    "System Drop Rate": of("dropped"),
                    "System Reneging Rate": of("reneges"),
                }
            elif node != "hub":
                values |= {
                    "Number of Customers": of("count"),
                    "Utilization": of("busy") / (self.servers[node] or 1),
                    "Arrival Rate": of("arrives"),
                    "Drop Rate": of("dropped"),
                    "Reneging Rate": of("reneges"),
                    "Response Time": of("count") / of("passes"),
                    "Queue Time": (of("count") - of("busy")) / of("passes"),
                    "Residence Time": of("count") / done,
                }
            for index, value in values.items():
                if not (self.reneging and ("Time" in index or "Power" in index)):
                    found[index, node, own] = value
        if self.is_open:
            found |= {("Throughput per Sink", "out", k): means["passes", "out", k] for k in self.kinds}
        return found


def solved(tmp_path, text):
    (tmp_path / "m.jsimg").write_text(text)
    return gpupsi.solve(gpupsi.load(tmp_path / "m.jsimg"))


@pytest.mark.parametrize("seed", range(16))
def test_every_index_on_a_random_network(tmp_path, seed):
    network = Network(seed)
    exact = network.indices()
    found = solved(tmp_path, network.text(exact))
    assert dict(zip(exact, found.values(), strict=True)) == pytest.approx(exact, abs=1e-9)
    assert ("dropped on the way" in " ".join(found.notes)) == (network.is_open and not network.reneging)


def test_a_single_weighted_flow_keeps_its_brackets():
    solution = gpupsi.solve(gpupsi.load(FAULTS / "one_exit.jsimg"))
    times = [value for name, value in solution.items() if "System Response" in name or "Residence" in name]
    assert times == pytest.approx([20, 20])


def test_a_router_behind_a_round_robin_has_its_throughput(tmp_path):
    nodes = [jmt.source({"c": jmt.exp(1)}, {"c": "RoundRobinStrategy"}), jmt.node("hub", {})]
    nodes += [jmt.station(name, {"c": jmt.exp(2)}, size=2) for name in "ab"]
    links = {"in": ["a", "hub"], "hub": ["b"], "a": ["out"], "b": ["out"]}
    found = solved(tmp_path, jmt.jsim({"c": None}, nodes, links, [("Throughput", "hub", "c")]))
    assert list(found.values()) == pytest.approx([0.5])
