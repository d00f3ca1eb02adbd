"""A budget of work. It is counted, not timed, so that whatever depends on it is the same on every machine.

The unit is about a nanosecond of one core.
"""

import math

SECOND = 1e9


class OverBudget(Exception):
    """The work would cost more than it was allowed."""


class Budget:
    def __init__(self, left: float = math.inf) -> None:
        self.left = left

    def spend(self, work: float) -> None:
        """Call it before doing the work."""
        self.left -= work
        if self.left < 0:
            raise OverBudget
