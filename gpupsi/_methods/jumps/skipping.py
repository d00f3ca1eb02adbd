"""Jobs that draw exact samples with skipping, and the length of their blocks.

That length decides the samples, so the pilot that finds it is frozen.
"""

import math
from functools import lru_cache

import numpy as np

from gpupsi._analysis.facts import Facts
from gpupsi._backends.machine import Alarmed, Machine
from gpupsi._driver import diagnosis
from gpupsi._errors import CouplingError
from gpupsi._events.spec import SystemSpec
from gpupsi._events.stream import Stream
from gpupsi._events.system import Alarm, System
from gpupsi._expressions.code import Code
from gpupsi._methods.forward.cuts import measured_extent
from gpupsi._methods.jumps.running import (
    NEVER,
    PILOT_STREAM,
    Items,
    RoutineJob,
    at_start,
    piloting,
    step_cost,
)
from gpupsi._routines.skipping import Skipping
from gpupsi._runs.job import Part
from gpupsi._runs.options import Options

_RUNS, _CLOSING = 32, 28  # the pilot's boxes, and how many of them close within a block
_LIMIT = 2**22  # events for a box to close, by default
_PATIENCE = 1000  # blocks; each closes with a chance near 7 / 8
_skipping = lru_cache(maxsize=8)(Skipping)


def _no_envelopes() -> CouplingError:
    return CouplingError(
        "this model keeps its customers in order, or has schedules or events that take no time, so it has no "
        "envelopes to skip with. Leave skip out."
    )


class SkippingSampler(RoutineJob[Part]):
    def __init__(self, facts: Facts, seed: int, options: Options, limit: int | None = None) -> None:
        diagnosis.refuse(facts.forgotten_start or facts.faults.several_classes)
        if facts.network.needs_jumps:
            raise _no_envelopes()
        spec = SystemSpec(
            facts.network, piloting(options, lambda _: measured_extent(facts)), False, jumps=True
        )
        super().__init__(spec, seed, options)
        if self.system.plain:
            raise _no_envelopes()
        most = limit or options.max_horizon or _LIMIT
        self.block, self.events = facts.once(
            (Skipping, most), lambda: piloting(options, lambda machine: self._learn(machine, most))
        )

    def codes(self) -> tuple[Code, ...]:
        return ()

    @property
    def skipping(self) -> Skipping:
        return _skipping(self.system, self.codes())

    @property
    def cost(self) -> float:
        return 3 * self.events * step_cost(self.skipping.routine)

    def _learn(self, machine: Machine, limit: int) -> tuple[float, float]:
        """A block's length, to three bits, and the mean events until a box closes."""
        skipping = self.skipping
        machine.prepare(skipping.routine)
        for count in 4, _RUNS:  # a few show a failure as well as all would
            values = at_start(skipping, count)
            values[skipping.has_closed] = 1
            items = Items(machine, self.system, PILOT_STREAM, values)
            items.run(skipping.routine, until=NEVER, most=limit)
            if not items.read(skipping.is_exact).all():
                raise CouplingError(
                    f"with skipping, the envelopes have not met within {limit:,} events. Leave skip out, "
                    "which "
                    "allows splitting, or raise max_horizon."
                )
        mantissa, exponent = math.frexp(np.sort(items.read(skipping.rows.time))[_CLOSING - 1])
        return math.ldexp(math.ceil(8 * mantissa) / 8, exponent), float(
            items.read(skipping.rows.draws).mean()
        )

    def prepare(self, machine: Machine) -> tuple[int, float]:
        machine.prepare(self.skipping.routine)
        return self.skipping.rows.size, self.cost

    def drawn(self, machine: Machine, first: int, count: int, system: System) -> Items:
        skipping, most = self.skipping, int(_PATIENCE * (self.events + 64))
        items = Items(
            machine,
            system,
            Stream(self.seed, first),
            at_start(skipping, count),
        )
        try:
            items.run(skipping.routine, until=self.block, most=most)
        except Alarmed as passed:
            self.spec.widened(
                Alarm(passed.number, int(system.start_box[passed.number]), True)
            )  # which raises
        if not (is_exact := items.read(skipping.is_exact)).all():
            raise CouplingError(
                f"sample {first + int(is_exact.argmin())} has not coupled within {most:,} events. "
                "Dropping it "
                "would bias the rest. Leave skip out."
            )
        return items
