"""Pilots that run before a job, on this machine, and whose findings are the same on every backend."""

import contextlib
from collections.abc import Callable, Sequence
from typing import TypeVar

from gpupsi._backends.base import Stop
from gpupsi._backends.processors import choose_processors
from gpupsi._driver.trial import Verdict, verdict_on
from gpupsi._driver.widening import Form, Widening
from gpupsi._model.expression import Code
from gpupsi._runs.job import out_of_memory
from gpupsi._runs.options import Options
from gpupsi._runs.progress import Progress
from gpupsi._runs.threads import interruptibly

Result = TypeVar("Result")
Opener = Callable[[Form], Widening]


def preparing(options: Options, work: Callable[[Opener], Result]) -> Result:
    """On the first processor that the job would take; for a cluster, on whichever this machine has."""
    backend = options.backend if options.client is None else "auto"
    processor, stop = choose_processors(backend, 1, options.device)[0], Stop()
    with contextlib.closing(Progress(options.progress, "pilot", None, 0)) as progress:

        def tick() -> None:
            progress.advance(horizon=stop.horizon)
            if options.patience:
                options.patience.spend()

        try:
            return interruptibly(
                lambda _: work(lambda form: Widening.on(form, processor, stop, options.tuning)), stop, tick
            )
        except MemoryError as error:
            raise out_of_memory(error) from None


def tried(form: Form, codes: Sequence[Code] | None, open_: Opener) -> Verdict:
    """Whether its samples couple. An unlimited line has neither envelopes nor a list of states to try."""
    form = form._replace(phase_sets=True)
    if form.system.lines and form.extent.unlimited:
        return Verdict(0)
    return open_(form).run(lambda backend: verdict_on(backend, codes))
