"""A budget of work. It is counted, not timed, so that whatever depends on it is the same on every machine.

The unit is about a nanosecond of one core.
"""

import math

SECOND = 1e9


class OverBudget(Exception):
    """The work would cost more than it was allowed."""

    def __init__(self, work: float) -> None:
        super().__init__(work)
        self.work = work  # of the one step that went over


class Budget:
    def __init__(self, left: float = math.inf) -> None:
        self.left = left

    def spend(self, work: float) -> None:
        """Call it before doing the work."""
        self.left -= work
        if self.left < 0:
            raise OverBudget(work)
