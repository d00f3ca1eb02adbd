"""Observes gpupsi through its public calls and its command alone, so that it runs on any release."""

import contextlib
import hashlib
import inspect
import io
import json
import re
from pathlib import Path

import numpy as np

import gpupsi
from gpupsi._cli.main import main

MODELS = [
    "batch_tandem",
    "call_centre",
    "cox_tandem",
    "critical_line",
    "delta",
    "erlang_groups",
    "fork_join",
    "needs_splitting",
    "negative_customers",
    "phase_network",
    "rare_overflow",
    "shortest_queue",
    "two_queues",
]
TOO_LARGE_TO_SOLVE = {"batch_tandem", "critical_line", "delta"}
QUANTITIES = {"mean", "utilisation", "empty", "full", "throughput", "loss_rate", "time", "customers"}
COMMANDS = {
    "sample": "sample fork_join -n 3 --seed 1",
    "sample phases": "sample phase_network -n 3 --seed 1 --max-horizon 8 --split 0 --unfinished bounds",
    "estimate": "estimate fork_join -n 50 --seed 1",
    "estimate report": "estimate fork_join -n 50 --seed 1 --report",
    "sweep": "sweep {swept} --vary pace=0.5,1 -n 50 --seed 1",
    "rare": "rare rare_overflow --level q1+q2 --particles 2 --steps 2 --ramp 2 --rounds 6 -n 3 --seed 1",
    "coupling": "coupling fork_join -n 20 --seed 1",
    "check": "check fork_join --seed 1",
    "info": "info",
}


def digest(array):
    array = np.asarray(array)
    return f"{list(array.shape)} {hashlib.sha256(array.astype('<f8').tobytes()).hexdigest()[:24]}"


def plain(data):
    return json.loads(json.dumps(data))


def unversioned(result):
    return {key: value for key, value in result.to_dict().items() if key not in ("gpupsi", "format", "model")}


def swept(model):
    data = model.to_dict()
    data["parameters"] = data.get("parameters", {}) | {"pace": 1}
    first = (data.get("arrivals") or data["events"])[0]
    first["rate"] = f"pace * ({first['rate']})"
    return gpupsi.Model(**data)


def drawn(samples):
    return [samples.counts[:2].tolist(), digest(samples.counts), *map(digest, samples.phases.values())]


def first_rows(report):
    """The values of the quantities that the report has had since 1.1.0. A later release may add others."""
    return {name: each.value for name, each in report.items() if name.rpartition(".")[2] in QUANTITIES}


def network_outputs(name, folder):
    model, run = gpupsi.load(name), {"seed": 7, "backend": "cpu"}
    first, measure = model.queues[0], next(iter(model.measures))
    n = 8 if name in ("delta", "two_queues") else 40
    ensemble = {"level": f"min({first}, 12)", "particles": 2, "steps": 3, "ramp": 2, "rounds": 8}
    bounded = gpupsi.sample(model, n, max_horizon=50, split=0, unfinished="bounds", **run)
    path, file = gpupsi.simulate(model, events=300, **run), Path(folder, "samples.npz")
    gpupsi.write_samples(model, n, file, **run)
    rare = gpupsi.rare_event(model, f"{first} > 0", replicates=2, **ensemble, **run)
    timed = {"max_horizon": 2**19 if name != "needs_splitting" else 99}
    found = {
        "model": [model.queues, model.capacities, model.measures, model.parameters],
        "sample": drawn(gpupsi.sample(model, n, start=2**32 - 3, **run)),
        "bounds": [*drawn(bounded), digest(bounded.upper), digest(bounded.finished)],
        "batches": digest(np.vstack([each.counts for each in gpupsi.sample_batches(model, n, **run)])),
        "stored": drawn(gpupsi.read_samples(file)),
        "estimate": unversioned(gpupsi.estimate(model, n, **run)),
        "averaged": unversioned(gpupsi.estimate(model, n, antithetic=2, window=70, **run)),
        "report": digest(list(first_rows(gpupsi.estimate(model, n, report=True, **run)).values())),
        "sweep": [vars(e) for e in gpupsi.sweep(swept(model), {"pace": [0.5, 1]}, n, **run)[measure]],
        "rare": [
            rare.value,
            rare.low,
            rare.high,
            rare.trusted,
            digest(rare.replicates),
            digest(rare.history),
        ],
        "backward": unversioned(gpupsi.coupling_times(model, 4, **timed, **run)),
        "forward": gpupsi.coupling_times(model, 4, direction="forward", **timed, **run).times.tolist(),
        "simulate": [digest(path.counts), float(path.times[-1]), *map(digest, path.phases.values())],
    }
    if name != "delta":  # whose sample takes too many events to draw quickly
        lines = gpupsi.plot_envelopes(model, queues=first, seed=7).axes[0].lines
        found["plot"] = digest(np.vstack([line.get_xydata() for line in lines]))
    if name not in TOO_LARGE_TO_SOLVE:
        solution = gpupsi.solve(model)
        found["solve"] = [dict(solution), digest(solution.counts), solution.distribution(first)[-3:].tolist()]
    return plain(found)


def other_outputs():
    chain = gpupsi.Chain([[0.33, 0.56, 0.11], [0.5, 0, 0.5], [0.25, 0.75, 0]])
    rounded = gpupsi.Chain([[-0.3, 0.1, 0.200001], [2, -2, 0], [1, 3, -4]])
    crowd = gpupsi.Model(
        {"q": {"capacity": 330, "servers": 300, "rate": 1, "abandon": 0.5}},
        arrivals=[{"rate": 290, "to": "q"}],
    )
    return plain(
        {
            "states": [gpupsi.sample(each, 40, seed=7).states.tolist() for each in (chain, rounded)],
            "rewards": gpupsi.sample(chain, 40, seed=7, reward=[1, 2, 2]).rewards.tolist(),
            "estimate": unversioned(gpupsi.estimate(chain, 99, seed=7, backend="cpu")),
            "solve": gpupsi.solve(chain).probabilities.tolist(),
            "many servers": drawn(gpupsi.sample(crowd, 20, seed=7)),
        }
    )


def arguments(call):
    """Each argument's position if it has one, and its default."""
    return {
        name: [
            place if each.kind is each.POSITIONAL_OR_KEYWORD else None,
            None if each.default is each.empty else repr(each.default),
        ]
        for place, (name, each) in enumerate(inspect.signature(call).parameters.items())
    }


def printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(line.split())
    return out.getvalue()


def keys(data, prefix=""):
    if isinstance(data, list):
        return {path for item in data for path in keys(item, prefix + "[]")}
    items = data.items() if isinstance(data, dict) else ()
    return {path for key, item in items for path in (f"{prefix}.{key}", *keys(item, f"{prefix}.{key}"))}


def surface(folder, commands=COMMANDS):
    model, chain, run = gpupsi.load("fork_join"), gpupsi.Chain([[1]]), {"seed": 1, "backend": "cpu"}
    estimates = gpupsi.estimate(model, 5, **run)
    objects = [
        *(model, chain, estimates, estimates["waiting"], gpupsi.solve(model)),
        *(gpupsi.sample(each, 5, **run) for each in (model, chain)),
        gpupsi.sweep(swept(model), {"pace": [1]}, 5, **run),
        gpupsi.rare_event(model, "a > 0", level="a", steps=2, rounds=4, replicates=2, **run),
        gpupsi.coupling_times(model, 5, **run),
        gpupsi.simulate(model, events=5, **run),
    ]
    public = {name: getattr(gpupsi, name) for name in gpupsi.__all__}
    calls = {name: each for name, each in public.items() if inspect.isfunction(each)}
    calls |= {name: public[name] for name in ("Model", "Chain", "Estimate")}
    attributes = {}
    for each in objects:
        kind, protocols = type(each).__name__, ("__len__", "__iter__", "__getitem__", "_repr_html_")
        attributes[kind] = [name for name in dir(each) if not name.startswith("_") or name in protocols]
        methods = {name: getattr(each, name) for name in attributes[kind] if not name.startswith("_")}
        calls |= {f"{kind}.{name}": call for name, call in methods.items() if inspect.ismethod(call)}
    Path(folder, "swept.json").write_text(json.dumps(swept(model).to_dict()))
    lines = {name: line.format(swept=Path(folder, "swept.json")) for name, line in commands.items()}
    errors = {name: each for name, each in public.items() if name.endswith("Error")}
    sets = {
        "names": {"gpupsi": list(public)},
        "attributes": attributes,
        "bases": {name: [base.__name__ for base in each.__mro__] for name, each in errors.items()},
        "flags": {
            name: re.findall(r"(?<![\w-])--?[a-z][a-z-]*", printed(f"{name} --help"))
            for name in ("", *(name for name in lines if " " not in name))
        },
        "json": {name: keys(json.loads(printed(f"{line} --json"))) for name, line in lines.items()},
    }
    found = {kind: {name: sorted(set(each)) for name, each in group.items()} for kind, group in sets.items()}
    return found | {"arguments": {name: arguments(call) for name, call in calls.items()}}
