"""The kinds of model that release 1.1.0 added, which between them use each of its new keys.

Only what is promised for ever is recorded: exact samples, the mean of `n` of them, and exact solutions.
"""

from pathlib import Path

import gpupsi
from tests import jmt_files as jmt
from tests.compatibility.record import digest, first_rows, plain

COMMANDS = {
    "solve": "solve fork_join",
    "convert": "convert fork_join",
    "estimate pairs": "estimate kanban_line -n 64 --seed 1 --method pairs",
    "coupling pairs": "coupling fork_join -n 20 --seed 1 --method pairs",
    "sample classes": "sample two_workloads -n 2 --seed 1",
    "sample unlimited": "sample open_feedback -n 2 --seed 1",
    "check closed": "check central_server --seed 1",
}
EXAMPLES = [
    "bursty_servers",
    "central_server",
    "held_cycle",
    "kanban_line",
    "machine_repair",
    "open_feedback",
    "priority_desk",
    "two_workloads",
]
ERLANG = {"kind": "erlang", "phases": 2, "mean": 0.8}
BURSTS = {"kind": "map", "d0": [[-3.5, 0.5], [0.25, -0.75]], "d1": [[3, 0], [0, 0.5]]}


def desk(discipline, **keys):
    return {
        "classes": {"low": {}, "high": {"priority": 1}},
        "queues": {"q": {"capacity": 4, "discipline": discipline, "rate": {"low": 1, "high": 2}, **keys}},
        "arrivals": [{"class": "low", "rate": 0.5, "to": "q"}, {"class": "high", "rate": 0.7, "to": "q"}],
        "routes": [{"from": "q", "class": "high", "becomes": "low", "to": "q", "probability": 0.2}],
    }


def pair(arrivals, **sections):
    queues = {"a": {"capacity": 3, "rate": 1}, "b": {"capacity": 2, "rate": 1.5}}
    return {"queues": queues, "arrivals": arrivals, **sections}


WRITTEN = {
    **{name: desk(name) for name in ("fcfs", "ps", "priority", "preemptive")},
    "impatient classes": desk("priority", servers=2, abandon=0.4),
    "delay": {
        "queues": {"q": {"servers": "inf", "service": {"kind": "exponential", "mean": 2}}},
        "arrivals": [{"rate": 6, "to": "q"}],
    },
    "measured cut": {"queues": {"q": {"service": ERLANG}}, "arrivals": [{"rate": 0.6, "to": "q"}]},
    "phases on two servers": {
        "queues": {"q": {"capacity": 4, "servers": 2, "service": ERLANG}},
        "arrivals": [{"rate": 2, "to": "q"}],
    },
    "renewal and cycle": pair([{"interarrival": ERLANG, "to": ["a", "b"], "choose": "cycle"}]),
    "shared source": pair(
        [
            {"source": "s", "interarrival": BURSTS, "probability": 0.5, "to": "a"},
            {"source": "s", "probability": 0.25, "to": "b"},
        ]
    ),
    "hold": pair([{"rate": 1, "to": "a"}], routes=[{"from": "a", "to": "b", "when_full": "hold"}]),
    "region": pair(
        [{"rate": 1, "to": "a"}, {"rate": 1, "to": "b"}], regions=[{"queues": ["a", "b"], "capacity": 3}]
    ),
    "state dependence": pair(
        [{"rate": "rho / (1 + both)", "to": "a", "when": "both < 4"}],
        events=[{"rate": "0.3 * a * a", "set": {"b": "min(a, 2)"}, "add": {"a": -1}}],
        parameters={"rho": 2},
        formulas={"both": "a + b"},
        sweep={"rho": [1, 2]},
        notes=["A note."],
        measures={"both": "both", "time": {"report": "`a.mean` / `a.throughput`"}},
    ),
}
FILES = {
    "m.sm": """ctmc const int n = 3;
        module one x : [-1..n]; [] x < n -> 1 : (x' = x + 1); [go] x > -1 -> x + 2 : (x' = x - 1); endmodule
        module two y : [0..2]; [go] y < 2 -> 1 : (y' = y + 1); [] y > 0 -> 3 : (y' = y - 1); endmodule
        rewards "moves" [go] true : 1; endrewards""",
    "m.jsimg": jmt.single(jmt.exp(1.5), jmt.law("Erlang", 4, 2), [("Response Time", "q", "c")], size=5),
    "m.jmva": jmt.jmva(
        {"x": 3, "y": 1},
        {
            "users": ("delaystation", {"x": (2, 1), "y": (1, 1)}),
            "cpu": ("listation", {"x": (0.1, 5), "y": (0.3, 2)}),
        },
    ),
}
NAMES = [*EXAMPLES, *WRITTEN, *FILES]


def model_of(name, folder):
    if name in FILES:
        Path(folder, name).write_text(FILES[name])
        return gpupsi.load(Path(folder, name))
    return gpupsi.Model(**WRITTEN[name]) if name in WRITTEN else gpupsi.load(name)


def outputs(name, folder):
    model, run = model_of(name, folder), {"seed": 7, "backend": "cpu"}
    found = {"model": [model.queues, model.classes, list(model.measures), model.parameters]}
    if name != "open_feedback":  # whose states take seconds to list
        found["solve"] = dict(gpupsi.solve(model, measures=list(model.measures) or model.queues))
    try:
        samples = gpupsi.sample(model, 24, start=2**32 - 3, **run)
    except gpupsi.CouplingError:  # a later release may find a way
        return plain(found)
    columns = [samples[f"{queue}.{kind}"] for queue in model.queues for kind in model.classes]
    arrays = samples.counts, *columns, *samples.phases.values()
    found["sample"] = [samples.counts[:2].tolist(), *map(digest, arrays)]
    report = first_rows(gpupsi.estimate(model, 24, report=True, method="samples", **run))
    found["means"] = {row: value for row, value in report.items() if value == value}
    return plain(found)
