"""Pilots that run before a job, on this machine, and whose findings are the same on every backend."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from gpupsi._analysis.facts import Facts
from gpupsi._backends.processors import choose_processors
from gpupsi._backends.widening import WideningBackend
from gpupsi._driver.trial import CouplingTrial, coupling_trial
from gpupsi._events.spec import SystemSpec
from gpupsi._expressions.code import Code
from gpupsi._runs.job import out_of_memory
from gpupsi._runs.options import Options
from gpupsi._runs.watching import watched
from gpupsi._stop import Stop

Result = TypeVar("Result")
BackendFactory = Callable[[SystemSpec], WideningBackend]


def preparing(options: Options, work: Callable[[BackendFactory], Result]) -> Result:
    """On the first processor that the job would take; for a cluster, on whichever this machine has."""
    backend = options.backend if options.client is None else "auto"
    processor = choose_processors(backend, 1, options.device)[0]

    def open_backend(spec: SystemSpec) -> WideningBackend:
        return WideningBackend.on(spec, processor, Stop.current(), options.tuning)

    try:
        return watched(options, "pilot", lambda: work(open_backend))
    except MemoryError as error:
        raise out_of_memory(error) from None


def try_coupling(
    facts: Facts, spec: SystemSpec, codes: Sequence[Code] | None, open_backend: BackendFactory
) -> CouplingTrial:
    """Whether its samples couple. An unlimited line has neither envelopes nor a list of states to try."""
    spec = spec._replace(phase_sets=True)
    if spec.system.lines and spec.extent.unlimited:
        return CouplingTrial(0)
    return open_backend(spec).run(lambda backend: coupling_trial(facts, backend, codes))
