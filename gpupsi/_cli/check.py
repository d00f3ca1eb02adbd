"""`gpupsi check`: what a model is, what may be wrong with it, and how fast it will run."""

import math
import time
from argparse import Namespace
from typing import Any

import gpupsi
from gpupsi._cli.commands import running
from gpupsi._cli.outputs import as_json
from gpupsi._codegen.program import Program
from gpupsi._codegen.shapes import envelopes
from gpupsi._driver import diagnosis
from gpupsi._events.lowering import lower
from gpupsi._events.monotonicity import is_monotone
from gpupsi._model import structure
from gpupsi._model.network import Queue
from gpupsi._results.display import Table

_PILOT_RUNS = 64
_TIMED_SECONDS = 0.25


def check(args: Namespace) -> None:
    model = gpupsi.load(args.model, dict(args.set))
    facts = _network_facts(model) if isinstance(model, gpupsi.Model) else _chain_facts(model)
    if not args.json:
        print(_described(args.model, facts), flush=True)
    try:
        facts["pilot"] = pilot = _pilot(model, args)
    except gpupsi.CouplingError as error:
        if args.json:
            print(as_json(facts | {"error": str(error)}))
        raise
    print(as_json(facts) if args.json else _pilot_text(pilot))


def _chain_facts(chain: gpupsi.Chain) -> dict[str, Any]:
    transient = chain.size - len(chain._recurrent)
    warnings = [f"{transient:,} states are transient: they have probability 0."] if transient else []
    return {
        "states": chain.size,
        "log10_states": math.log10(chain.size),
        "entries": int(chain._matrix.nnz),
        "warnings": warnings,
    }


def _service(queue: Queue) -> str:
    if queue.service is not None:
        return f"phase-type, {len(queue.service.initial)} phases"
    return "none" if queue.rate is None else f"exponential, rate {queue.rate:g}"


def _network_facts(model: gpupsi.Model) -> dict[str, Any]:
    network = model._network
    system = lower(network, phase_sets=False)
    verdicts: dict[Program, bool] = {}  # events of one shape are alike in this
    unordered: dict[str, None] = {}
    for event, step in zip(system.events, envelopes(system).steps, strict=True):
        if step.program not in verdicts:
            verdicts[step.program] = is_monotone(system, event)
        if not verdicts[step.program]:
            unordered[event.label] = None
    closed = structure.closed_population(network)
    warnings = (
        [f"This model cannot couple: {reason}"] if (reason := diagnosis.closed_population(system)) else []
    )
    if stuck := structure.deadlocked(network):
        warnings.append(
            f"{structure.names(network, stuck)} can deadlock: once all are full, none lets a customer go. "
            "Add a way out, or lose instead of block."
        )
    if unfed := structure.unreachable(network) - set(closed):
        warnings.append(
            f"{structure.names(network, unfed)} cannot be reached: no arrival leads there. Add a route or an "
            "arrival."
        )
    return {
        "queues": [
            {"name": q.name, "capacity": q.capacity, "servers": q.servers, "service": _service(q)}
            for q in network.queues
        ],
        "events": len(system.events),
        "total_rate": system.total_rate,
        "states": system.size if system.size < 2**53 else None,
        "log10_states": math.log10(system.size),
        "not_monotone": list(unordered),
        "measures": model.measures,
        "warnings": warnings,
    }


def _described(path: str, facts: dict[str, Any]) -> str:
    states = f"{facts['states']:,}" if facts["states"] else f"about 10^{facts['log10_states']:.0f}"
    warnings = [f"Warning: {warning}" for warning in facts["warnings"]]
    if "queues" not in facts:
        return "\n".join(
            [f"{path}: a chain of {states} states, with {facts['entries']:,} entries", *warnings]
        )
    unordered = facts["not_monotone"]
    shown = ", ".join(unordered[:12]) + (f" and {len(unordered) - 12} more" if len(unordered) > 12 else "")
    notes = [
        f"{facts['events']:,} events, at a total rate of {facts['total_rate']:g}; {states} states.",
        f"Not monotone: {shown}." if unordered else "Every event is monotone.",
        *(f"Measure {name}: {text}" for name, text in facts["measures"].items()),
    ]
    rows = [list(queue.values()) for queue in facts["queues"]]
    return Table(path, ["queue", "capacity", "servers", "service"], rows, notes + warnings).text()


def _pilot(model: Any, args: Namespace) -> dict[str, Any]:
    flags, size = running(args, "seed"), 1
    gpupsi.sample(model, 1, **flags)  # compiles
    while True:
        started = time.perf_counter()
        samples = gpupsi.sample(model, size, **flags)
        seconds = time.perf_counter() - started
        if size == 1:
            fixed = seconds  # what a call costs whatever its size
        if seconds > 2 * fixed + _TIMED_SECONDS or seconds > 8 * _TIMED_SECONDS:
            break
        size *= 4
    pilot: dict[str, Any] = {"samples_per_second": size / seconds}
    if isinstance(model, gpupsi.Model):
        pilot["split_share"] = samples.split / size
        if pilot["split_share"] < 0.5:
            flags["split"] = 0
            times = gpupsi.coupling_times(model, _PILOT_RUNS, direction="forward", **flags)
            pilot["mean_coupling_time"] = times.mean.value
    return pilot


def _pilot_text(pilot: dict[str, Any]) -> str:
    def rounded(value: float) -> str:
        return f"{float(f'{value:.2g}'):,.10g}"

    lines = [f"Expect about {rounded(pilot['samples_per_second'])} whole samples a second."]
    if "mean_coupling_time" in pilot:
        lines.insert(
            0, f"A pilot's mean coupling time is about {rounded(pilot['mean_coupling_time'])} events."
        )
    elif "split_share" in pilot:
        lines.insert(0, "The envelopes do not meet, so samples are finished by splitting.")
    return "\n".join(lines)
