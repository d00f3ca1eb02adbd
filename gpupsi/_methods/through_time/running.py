"""What the questions about time share: the race with the solver, and sampling to an aim."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

from gpupsi._budget import SECOND, Budget, OverBudget
from gpupsi._errors import TooLarge
from gpupsi._methods.means.request import Request
from gpupsi._runs.options import Options
from gpupsi._runs.watching import watched

Found = TypeVar("Found")
QUICK = 1.2 * SECOND  # about what it takes to compile and to sample a small model


def by_solver(
    request: Request, options: Options, work: Callable[[Budget], Found], budget: float = QUICK
) -> Found | None:
    """None if the call asks for samples, or that would cost more."""
    if request.method == "exact":
        return watched(options, "solving", lambda: work(Budget()))
    if request.method == "auto" and request.n is None and options.may_solve:
        with contextlib.suppress(OverBudget, TooLarge):
            return watched(options, "solving", lambda: work(Budget(min(budget, request.budget))))
    return None


def how_solved(states: int, error: float) -> tuple[str, tuple[Any, ...]]:
    """The title, and the notes."""
    note = f"Unlimited queues are cut off, where a path comes with a chance below {error:.0e}."
    return f"exact, by solving {states:,} states", (note,) if error else ()
