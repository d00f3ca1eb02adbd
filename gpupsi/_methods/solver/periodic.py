"""The law of a network through the stretches of its schedules, and its periodic steady state."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from gpupsi._budget import Budget
from gpupsi._errors import TooLarge
from gpupsi._events.system import SCHEDULED
from gpupsi._methods.solver.evolution import Evolution, passing
from gpupsi._methods.solver.spaces import Space, start_of
from gpupsi._types import Array

_CLOSE = 1e-10  # in total variation, that all the later periods would add
_MOST_PERIODS = 20_000


class Course:
    """A law that moves on through time. It is on the states in which time passes. Those that are `final` are
    never left."""

    def __init__(
        self, space: Space, budget: Budget, law: Array | None = None, final: Array | None = None
    ) -> None:
        system, size, self.budget = space.system, space.states.shape[1], budget
        self.timetable, self.time, self.stretch, self.offset = system.network.timetable, 0.0, 0, 0.0
        is_timed = np.ones(size, bool) if system.level is None else space.states[system.level] == 0
        rates, ticks = space.rates, sparse.csr_array((size, size))
        if self.timetable and space.moves:
            is_tick = np.array([event.role == SCHEDULED for event in system.events])[space.moves.moves[2]]
            rates = space.moves._replace(chances=space.moves.chances * ~is_tick).rates(system)
            ticks = sparse.csr_array(
                (np.ones(is_tick.sum()), tuple(space.moves.moves[:2, is_tick])), shape=(size, size)
            )
        if final is not None:
            rates, ticks = (sparse.diags_array(1.0 - (final & is_timed)) @ each for each in (rates, ticks))
        self.all_rates, self.is_timed = rates, is_timed
        self.onto = sparse.eye_array(size, format="csr") if is_timed.all() else passing(rates, is_timed)
        self.rates, self.ticks = (sparse.csr_array(each)[is_timed] @ self.onto for each in (rates, ticks))
        self.states, self.stays = space.states[:, is_timed], 1 - self.ticks.sum(axis=1).round()
        self.law = (start_of(space) if law is None else law) @ self.onto
        self.spent, self._evolutions = 0 * self.law, dict[int, tuple[Array, Evolution]]()
        self._final = np.zeros(len(self.law), bool) if final is None else final[is_timed]

    def _evolution(self) -> tuple[Array, Evolution]:
        if self.stretch not in self._evolutions:
            is_now = self.states[self.timetable.queue] == self.stretch if self.timetable else True
            own = np.flatnonzero(self._final | is_now)
            self._evolutions[self.stretch] = own, Evolution(self.rates[own][:, own], self.budget)
        return self._evolutions[self.stretch]

    def go_to(self, time: float) -> None:
        while True:
            end = self.offset + self.timetable.ends[self.stretch] if self.timetable else math.inf
            (own, evolution), until = self._evolution(), min(end, time)
            self.law[own], spent = evolution.after(self.law[own], max(until - self.time, 0))
            self.spent[own] += spent
            self.time = until
            if not self.timetable or end > time + 1e-12 * time:
                return
            self.law, self.stretch = self.law @ self.ticks + self.law * self.stays, self.stretch + 1
            if self.stretch == len(self.timetable.ends):
                self.stretch, self.offset = self.timetable.restart, self.offset + self.timetable.period

    def take_over(self, other: "Course", kept: Array) -> None:
        """Goes on from where another on the same states stands, in those that are kept."""
        self.law, self.spent = other.law * kept[self.is_timed], other.spent
        self.time, self.stretch, self.offset = other.time, other.stretch, other.offset

    def settle(self) -> None:
        """Runs on until a period changes nothing, and stops at the start of one. `spent` is then that
        period's."""
        assert self.timetable
        self.go_to(self.timetable.repeats_from)
        change, period = 1.0, self.timetable.period
        if math.isinf(period):
            period = 64 / self._evolution()[1].pace
        for _ in range(_MOST_PERIODS):
            before, self.spent = self.law.copy(), 0 * self.law
            self.go_to(self.time + period)
            earlier, change = change, float(np.abs(self.law - before).sum())
            if change < 1e-15 or change < _CLOSE * (1 - change / earlier):
                self.time, self.offset = self.timetable.repeats_from, 0.0
                return
            period *= 2 if math.isinf(self.timetable.period) else 1
        raise TooLarge(
            f"this model has not settled after {_MOST_PERIODS:,} periods. Is it stable? Use estimate."
        )

    def stretched(self, shares: Array) -> Any:
        """With the states in which no time passes, as if their events had their weights as rates."""
        found = np.zeros(len(self.is_timed))
        found[self.is_timed], totals = shares, np.maximum(self.all_rates.sum(axis=1), 1e-300)
        step = found.copy()
        while (
            step := np.where(self.is_timed, 0, step @ self.all_rates) / totals
        ).sum() > 1e-17 * found.sum():
            found += step
        return found


def mean_over_period(space: Space, budget: Budget) -> Array:
    (course := Course(space, budget)).settle()
    return np.asarray(course.stretched(course.spent / course.spent.sum()))
