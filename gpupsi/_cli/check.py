"""`gpupsi check`: what a model is, what may be wrong with it, and how fast it will run."""

import contextlib
import itertools
import math
import time
from argparse import Namespace
from dataclasses import replace
from typing import Any

import gpupsi
from gpupsi._analysis import structure
from gpupsi._analysis.facts import Facts, facts_of
from gpupsi._analysis.monotonicity import is_monotone
from gpupsi._analysis.reachable import explore
from gpupsi._cli.commands import keywords, load
from gpupsi._cli.outputs import as_json, picture_writer
from gpupsi._events.spec import SystemSpec
from gpupsi._events.system import System
from gpupsi._expressions.algebra import Linear, spelt
from gpupsi._methods.coupling_times import run as times
from gpupsi._methods.draws.run import SampleRun
from gpupsi._methods.forward.cuts import cut_summary
from gpupsi._methods.pairs.pilot import learn
from gpupsi._methods.preparing import preparing
from gpupsi._model.network import UNLIMITED, Law, Network, PhaseType, Queue
from gpupsi._results import diagram
from gpupsi._results.display import Table, prose
from gpupsi._runs.options import Options
from gpupsi._runs.time_limit import OutOfTime, TimeLimit

_COUNTED_STATES = 2**13  # a search of a fraction of a second
_MOST_MEASURES = 20
_PILOT_RUNS = 64  # one vector, for a mean to about 5 %
_TIMED_SECONDS = 0.25  # long enough to drown the cost of a call
# With a second to start, these keep the whole command within five.
_ORDER_SECONDS, _PILOT_SECONDS = 0.5, 2.0


def check(args: Namespace) -> None:
    draw, model = picture_writer(args.plot), load(args)
    if args.plot and not isinstance(model, gpupsi.Model):
        raise gpupsi.GpupsiError("--plot draws a network's queues, and a chain has none. Leave it out.")
    found = _network_facts(model) if isinstance(model, gpupsi.Model) else _chain_facts(model)
    if not args.json:
        print(_described(args.model, found), flush=True)
    draw(lambda: diagram.draw(model._network))
    try:
        found["pilot"] = pilot = _pilot(model, args)
    except (gpupsi.CouplingError, gpupsi.ModelError) as error:
        if args.json:
            print(as_json(found | {"error": str(error)}))
        raise
    print(as_json(found) if args.json else _pilot_text(pilot))


def _chain_facts(chain: gpupsi.Chain) -> dict[str, Any]:
    transient = chain.size - len(chain._recurrent)
    warnings = [f"{transient:,} states are transient: they have probability 0."] if transient else []
    return {
        "states": chain.size,
        "log10_states": math.log10(chain.size),
        "entries": int(chain._matrix.nnz),
        "warnings": warnings,
    }


def _limit(number: int) -> int | str:
    return "inf" if number == UNLIMITED else number


def _service(network: Network, queue: Queue) -> str:
    def law_text(law: Law) -> str:
        if isinstance(law, PhaseType):
            return f"phase-type, {len(law.initial)} phases"
        return f"exponential, rate {law:g}" if isinstance(law, float) else diagram.law_text(network, law)

    if queue.discipline in ("fork", "gate"):
        return "a fork" if queue.discipline == "fork" else "waiting outside a region"
    if not queue.servers:
        return "none"
    if not network.counted_classes:
        law = law_text(queue.law(0))
        return law if queue.discipline == "fcfs" else f"{queue.discipline}, {law}"
    laws = (f"{network.classes[kind]}: {diagram.law_text(network, law)}" for kind, law in queue.laws)
    return "; ".join([queue.discipline, *laws])


def _size(system: System) -> dict[str, Any]:
    """The states that the start leads to are counted where they are few. Otherwise the box is a bound."""
    if system.extent.unlimited:
        return {"states": None, "log10_states": None}
    size, is_bound = system.size, system.extent.goes_by_start
    if is_bound and (space := explore(system, _COUNTED_STATES)).is_whole and not len(space.edge):
        size, is_bound = space.states.shape[1], False
    return {"states": size if size < 2**53 else None, "log10_states": math.log10(size), "is_bound": is_bound}


def _conserved(facts: Facts) -> list[str]:
    network = facts.network
    laws = facts.conserved.laws if facts.goes_by_start else ()
    return [
        f"{spelt(Linear(dict(law.weights)).code(), network.names)} = {law.total}" for law in laws if law.total
    ]


def _monotonicity(system: System) -> tuple[list[str], list[str]]:
    """The labels of the events that are not monotone, and of those that there was no time for."""
    unordered, unchecked, until = dict[str, None](), dict[str, None](), time.process_time() + _ORDER_SECONDS
    for event in (event for event in system.events if event.label not in unordered):
        if time.process_time() > until:
            unchecked[event.label] = None
        elif not is_monotone(system, event):
            unordered[event.label] = None
    return list(unordered), list(unchecked)


def _network_facts(model: gpupsi.Model) -> dict[str, Any]:
    network, facts = model._network, facts_of(model._network)
    system = SystemSpec(network, facts.open_extent(), phase_sets=False).system
    unordered, unchecked = ([], []) if system.plain else _monotonicity(system)
    closed, faults = structure.closed_population(network), facts.faults
    warnings = [f"This model cannot couple: {faults.several_classes}"] if faults.several_classes else []
    warnings += faults.warnings
    if unfed := structure.unreachable(network) - set(closed):
        warnings.append(
            f"{structure.names(network, unfed)} cannot be reached: no arrival leads there. Add a route or an "
            "arrival."
        )
    return {
        "queues": [
            {
                "name": q.name,
                "capacity": _limit(q.capacity),
                "servers": _limit(q.servers),
                "service": _service(network, q),
            }
            for q in network.queues
            if not q.is_internal
        ],
        "events": len(system.events),
        "total_rate": system.total_rate,
        **_size(system),
        "classes": list(network.classes),
        "conserved": _conserved(facts),
        "has_envelopes": not system.plain,
        "not_monotone": unordered,
        "not_checked": unchecked,
        "measures": model.measures,
        "notes": list(model._notes),
        "warnings": warnings,
    }


def _some(labels: list[str]) -> str:
    shown = ", ".join(labels[:12])
    return f"{shown} and {len(labels) - 12} more" if len(labels) > 12 else shown


def _described(path: str, found: dict[str, Any]) -> str:
    states = "infinitely many" if found["log10_states"] is None else f"about 10^{found['log10_states']:.0f}"
    if found["states"]:
        states = f"{found['states']:,}"
    if found.get("is_bound"):
        states = f"at most {states}"
    warnings = [f"Warning: {warning}" for warning in found["warnings"]]
    if "queues" not in found:
        return "\n".join(
            [f"{path}: a chain of {states} states, with {found['entries']:,} entries", *warnings]
        )
    unordered, unchecked = found["not_monotone"], found["not_checked"]
    shown = {
        n: m if isinstance(m, str) else m["report"]
        for n, m in list(found["measures"].items())[:_MOST_MEASURES]
    }
    notes = [f"{found['events']:,} events, at a total rate of {found['total_rate']:g}; {states} states."]
    if unordered:
        notes.append(f"Not monotone: {_some(unordered)}.")
    if unchecked:
        notes.append(f"Not checked for monotonicity, for want of time: {_some(unchecked)}.")
    if found["has_envelopes"] and not unordered and not unchecked:
        notes.append("Every event is monotone.")
    if found["conserved"]:
        notes.append(f"Conserved: {_some(found['conserved'])}.")
    notes += [f"Measure {name}: {text}" for name, text in shown.items()]
    if len(shown) < len(found["measures"]):
        notes.append(f"... and {len(found['measures']) - len(shown)} more measures.")
    notes += found["notes"]
    rows = [list(queue.values()) for queue in found["queues"]]
    return Table(path, ["queue", "capacity", "servers", "service"], rows, notes + warnings).text()


def _pilot(model: Any, args: Namespace) -> dict[str, Any]:
    """What could not be measured in the time is None."""
    options = replace(Options.of(keywords(args)), time_limit=TimeLimit(_PILOT_SECONDS))
    is_network = isinstance(model, gpupsi.Model)
    pilot: dict[str, Any] = {"samples_per_second": None} | (
        {"mean_coupling_time": None} if is_network else {}
    )
    facts = facts_of(model._network) if is_network else None
    if facts and facts.network.needs_jumps and (facts.network.timetable or facts.static_extent.unlimited):
        return pilot | {"meeting_time": None}
    if facts and not facts.is_elementary:
        pilot |= cut_summary(facts)
    with contextlib.suppress(OutOfTime):
        try:
            SampleRun(model, 1, options).whole()  # compiles
        except gpupsi.CouplingError:
            if not facts or not facts.goes_by_start or facts.faults.several_classes:
                raise
            pilot["meeting_time"], unhurried = None, replace(options, time_limit=TimeLimit(_PILOT_SECONDS))
            pilot["meeting_time"] = preparing(
                unhurried, lambda open_backend: learn(facts, open_backend, None)
            ).events
            return pilot
        for size in (4**power for power in itertools.count()):
            started = time.perf_counter()
            samples = SampleRun(model, size, options).whole()
            seconds = time.perf_counter() - started
            pilot["samples_per_second"] = size / seconds
            if size == 1:
                fixed = seconds  # what a call costs whatever its size
                if is_network and not samples.split:
                    timed = times.run(model, _PILOT_RUNS, None, "forward", replace(options, split=0))
                    pilot["mean_coupling_time"] = timed.mean.value
            if is_network:
                pilot["split_share"] = samples.split / size
            if seconds > 2 * fixed + _TIMED_SECONDS:
                break
    return pilot


def _pilot_text(pilot: dict[str, Any]) -> str:
    def rounded(value: float) -> str:
        return f"{float(f'{value:.2g}'):,.10g}"

    if "meeting_time" in pilot:
        within = (
            pilot["meeting_time"] and f", which meet within about {rounded(pilot['meeting_time'])} events"
        )
        return prose(f"This model gives no exact samples, so estimate takes coupled pairs{within or ''}.")
    if pilot["samples_per_second"] is None:
        return prose(f"Coupling time and speed not measured: no sample coupled within {_PILOT_SECONDS:g} s.")
    lines = [f"Expect about {rounded(pilot['samples_per_second'])} whole samples a second."]
    if pilot.get("split_share", 0) >= 0.5:
        lines.insert(0, "The envelopes do not meet, so samples are finished by splitting.")
    elif pilot.get("mean_coupling_time") is not None:
        lines.insert(
            0, f"A pilot's mean coupling time is about {rounded(pilot['mean_coupling_time'])} events."
        )
    elif "mean_coupling_time" in pilot:
        lines.insert(0, "Mean coupling time not measured, for want of time.")
    return "\n".join([*lines, *map(prose, pilot.get("notes", ()))])
