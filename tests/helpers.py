"""Small models, and ways to run them that only tests need."""

import json
import os
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats

import gpupsi
from experiments.models import lowered
from gpupsi._backends.base import Slots, Tuning
from gpupsi._backends.processors import choose_processors
from gpupsi._events.stream import Stream
from gpupsi._methods.draws.run import SampleRun
from gpupsi._runs.options import Options
from gpupsi._stop import Stop

ROOT = Path(__file__).parent.parent
FAULTS = ROOT / "tests" / "data" / "faults"
EXACT = json.loads((ROOT / "tests" / "data" / "exact.json").read_text())

# Each statistical check has this false-alarm rate. There are under 200, so all together have under 2 %,
# and as they are seeded, they fail only when the samples change.
ALARM = 1e-4


def queue(capacity=3, rate=1.0, arrivals=1.0, **keys):
    served = keys if "service" in keys else {"rate": rate, **keys}
    return gpupsi.Model({"q": {"capacity": capacity, **served}}, arrivals=[{"rate": arrivals, "to": "q"}])


# Every kind of event, in a network that couples within a few hundred.
EVERYTHING = gpupsi.Model(
    {
        "a": {"capacity": 3, "rate": 1.5, "servers": 2, "abandon": 0.3},
        "b": {"capacity": 2, "service": {"kind": "coxian", "rates": [4, 3], "proceed": [0.4]}},
        "c": {
            "capacity": 2,
            "service": {"kind": "hyperexponential", "probabilities": [0.3, 0.7], "rates": [2, 5]},
        },
        "d": {"capacity": 3, "rate": 3, "yields_to": ["a"]},
        "e": {"capacity": 2},
    },
    arrivals=[
        {"rate": 0.5, "to": ["a", "d"], "choose": "shortest"},
        {"rate": 0.2, "to": ["b", "c"], "choose": "all"},
        {"rate": 0.2, "to": "d", "batch": 2, "when": "a < 2 or e == 0"},
        {"rate": 0.2, "to": ["c", "a"], "choose": "index", "index": [[1, 5], [0, 2, 5]]},
        {"rate": 0.1, "to": "e", "batch": 2, "partial": True},
    ],
    routes=[
        {"from": "a", "to": ["b", "c"], "probability": 0.3, "when_full": "block"},
        {"from": "b", "to": "d", "probability": 0.4, "negative": True},
        {"from": "c", "to": "c", "probability": 0.2},
        {"from": "d", "to": "e", "probability": 0.5},
    ],
    joins=[{"from": ["e", "d"], "rate": 0.5, "to": "a"}],
    events=[{"rate": 0.8, "set": {"e": 0}}, {"rate": 0.1, "when": "1 <= a <= 2", "add": {"a": -1, "b": 1}}],
    measures={"busy": "a > 0", "mix": "(a + 2 * d) / 3 - e % 2"},
)


def draw(model, n, seed=1, backend="cpu", phase_sets=True, bounds=False, **choices):
    tuning = Tuning(**{name: choices.pop(name) for name in vars(Tuning()) if name in choices})
    choices |= {
        "phase_bounds": "set" if phase_sets else "interval",
        "unfinished": "bounds" if bounds else "error",
    }
    return SampleRun(model, n, Options(seed=seed, backend=backend, tuning=tuning, **choices)).whole()


def rows(samples):
    """Counts and phases side by side."""
    return np.column_stack([samples.counts, *samples.phases.values()])


def fit(observed, probabilities):
    """The chi-square test's p-value, with the cells that expect under ten pooled."""
    observed, expected = np.ravel(observed), np.ravel(probabilities) * np.sum(observed)
    if observed[expected < 1e-12].any():
        return 0.0
    order = np.argsort(expected)
    pooled = max(np.searchsorted(expected[order], 10), np.searchsorted(np.cumsum(expected[order]), 10) + 1)
    cells = [
        np.append(values[order][pooled:], values[order][:pooled].sum()) for values in (observed, expected)
    ]
    return stats.chi2.sf(((cells[0] - cells[1]) ** 2 / cells[1]).sum(), len(cells[0]) - 1)


def joint_counts(samples):
    shape = [capacity + 1 for capacity in samples.model.capacities]
    return np.bincount(np.ravel_multi_index(samples.counts.T, shape), minlength=np.prod(shape))


def covers(estimate, value):
    return estimate.low <= value <= estimate.high


def command(*arguments):
    return [sys.executable, "-m", "gpupsi", *map(str, arguments)]


def environment(**changes):
    return os.environ | {"PYTHONPATH": str(ROOT)} | {key: str(value) for key, value in changes.items()}


def run(*arguments, env=None, **keywords):
    return subprocess.run(
        command(*arguments),
        capture_output=True,
        text=True,
        env=environment(**env or {}),
        timeout=200,
        **keywords,
    )


START = 2**32 - 100
SMALL = gpupsi.load("negative_customers")


@cache
def reference(model, n=333):
    return rows(draw(model, n, start=START, backend="numpy"))


def opened(model, backend, **tuning):
    return choose_processors(backend, 1, None)[0].open(lowered(model._network), Stop(), Tuning(**tuning))


LOADED = gpupsi.Model(
    {"q": {"capacity": "room", "rate": 1}},
    arrivals=[{"rate": "rho", "to": "q"}],
    parameters={"rho": 0.5, "room": 8},
    measures={"mean": "q", "full": "q == room"},
)


def loop(capacity, **keys):
    names = ["a", "b", "c"]
    routes = [{"from": name, "to": names[k - 1], **keys} for k, name in enumerate(names)]
    return {"queues": {name: {"capacity": capacity, "rate": 1} for name in names}, "routes": routes}


MARCA = "3 3 7\n\n1 1 0.33\n1 2 0.56\n1 3 0.11\n2 1 0.5\n2 3 0.5\n3 1 0.25\n3 2 0.75\n"


def joint_fit(samples, law):
    """Against a mapping from the queues' counts to their probability."""
    seen = Counter(map(tuple, samples.counts.tolist()))
    states = sorted(seen.keys() | law.keys())
    return fit([seen[state] for state in states], [law.get(state, 0) for state in states])


def solved(model):
    solution = gpupsi.solve(model, measures="0")
    pairs = zip(solution.counts.tolist(), solution.probabilities, strict=True)
    return {tuple(counts): chance for counts, chance in pairs if chance > 0}


def agrees(model, exact, n=512, **keywords):
    """Whether intervals at the false-alarm rate hold these values, and are narrow enough to matter."""
    found = gpupsi.estimate(model, n, measures=list(exact), seed=8, confidence=1 - ALARM, **keywords)
    is_narrow = all(found[name].high - found[name].low < 0.2 * value for name, value in exact.items())
    assert is_narrow, found
    return all(covers(found[name], value) for name, value in exact.items())


def mutations(text, pattern, replacements, count):
    """Seeded copies of a text, each with one or two of its tokens replaced."""
    random = np.random.default_rng(0)
    for _ in range(count):
        damaged = text
        for _ in range(random.integers(1, 3)):
            tokens = list(re.finditer(pattern, damaged))
            begin, end = tokens[random.integers(len(tokens))].span()
            damaged = damaged[:begin] + replacements[random.integers(len(replacements))] + damaged[end:]
        yield damaged


def counters(rates):
    """Each event adds to a counter of its own."""
    queues = {f"n{k}": {"capacity": 10**9} for k in range(len(rates))}
    return lowered(
        gpupsi.Model(
            queues, arrivals=[{"rate": rate, "to": name} for rate, name in zip(rates, queues, strict=True)]
        )._network
    )


def counted(system, backend, width, begin, end, tuning=None):
    place = choose_processors(backend, 1, None)[0].open(system, Stop(), tuning or Tuning())
    boxes = place.new_boxes(width)
    place.advance(boxes, Slots(width), Stream(11, 2**32 - 7), begin, end, fresh=True)
    return place.download(boxes)[0].astype(np.int64)
