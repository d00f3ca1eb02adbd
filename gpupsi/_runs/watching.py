"""Work before a job, on a thread of its own: it shows progress, and answers Ctrl-C and the time limit."""

from collections.abc import Callable
from typing import TypeVar

from gpupsi._runs.options import Options
from gpupsi._runs.progress import Progress
from gpupsi._runs.threads import interruptibly
from gpupsi._stop import Stop

Result = TypeVar("Result")


def watched(options: Options, label: str, work: Callable[[], Result]) -> Result:
    stop = Stop()
    with Progress(options.progress, label) as progress:

        def tick() -> None:
            progress.advance(horizon=stop.horizon, states=stop.states)
            if options.time_limit:
                options.time_limit.check()

        return interruptibly(lambda _: work(), stop, tick)
