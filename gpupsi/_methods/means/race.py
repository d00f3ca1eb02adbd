"""The cheapest method without bias, where the call leaves that open.

The cheap facts come first: product form, and then a solver that gives up early. After that the methods race,
with budgets that grow, so that no hopeless one costs much more than the winner. A sampling method's cost is
that of an index times the indices that a short pilot says the aim needs. All goes by counts, so every
machine chooses alike.
"""

import math
from typing import TYPE_CHECKING

from gpupsi._analysis.facts import Facts
from gpupsi._budget import SECOND, Budget, OverBudget
from gpupsi._driver import diagnosis
from gpupsi._errors import TooLarge
from gpupsi._methods.forward.cuts import refuse_overload
from gpupsi._methods.means import exact
from gpupsi._methods.means.exact import Exact
from gpupsi._methods.means.quantities import MeasureSet
from gpupsi._methods.means.request import Request
from gpupsi._model.model import Model
from gpupsi._runs.options import Options
from gpupsi._runs.watching import watched

if TYPE_CHECKING:
    from gpupsi._methods.means.choice import Choice

_FIRST_BUDGET = 0.8 * SECOND  # about what it takes to compile a model's kernels
_SECOND_BUDGET, _LAST_BUDGET = 3 * SECOND, 10 * SECOND  # after which pairs are given all that they need
_SOLVER_BUDGET = 100 * SECOND
_FAVOUR = 4  # times the budget, for product form: its cost is known beforehand, so none is wasted


class Race:
    def __init__(
        self, model: Model, facts: Facts, measure_set: MeasureSet, request: Request, options: Options
    ) -> None:
        self.model, self.facts, self.measure_set, self.request, self.options = (
            model,
            facts,
            measure_set,
            request,
            options,
        )

    @property
    def _least_to_solve(self) -> list[float]:
        """What an exact answer is known to cost at least. It is kept with the facts, to spare a second
        try."""
        return self.facts.once((Exact, tuple(self.measure_set.terms)), lambda: [0.0])

    def winner(self) -> "Exact | Choice":
        facts, most = self.facts, self.request.budget
        diagnosis.refuse(facts.forgotten_start)
        if found := self._exact(min(_FIRST_BUDGET, most / 2)):
            return found
        from gpupsi._methods.means.entrants import Entrants  # which an exact answer need not import

        entrants = Entrants(facts, self.measure_set, self.request, self.options)
        budgets = sorted({min(budget, most) for budget in (_FIRST_BUDGET, _SECOND_BUDGET, _LAST_BUDGET)})
        for budget, following in zip(budgets, [*budgets[1:], min(most, _SOLVER_BUDGET)], strict=True):
            if not facts.faults.several_classes and (best := entrants.best(budget)):
                # Sampling has all the cores, and the solver one.
                allowed = min(best.total / 3, most, _SOLVER_BUDGET)
                return (self._exact(allowed) if allowed > 2 * _FIRST_BUDGET else None) or best.choice
            if found := self._exact(following):
                return found
        return entrants.last_resort()

    def _exact(self, budget: float) -> Exact | None:
        least = self._least_to_solve

        def attempt() -> Exact | None:
            refuse_overload(self.facts)
            needed = math.inf
            try:
                if found := exact.by_product_form(
                    self.model, self.facts, self.measure_set, Budget(_FAVOUR * budget)
                ):
                    return found
            except OverBudget as error:
                needed = error.work / _FAVOUR
            try:
                return exact.by_solver(self.model, self.facts, self.measure_set, Budget(budget))
            except (OverBudget, TooLarge) as error:
                least[0] = max(budget, min(needed, error.work if isinstance(error, OverBudget) else math.inf))
                return None

        if not self.options.may_solve or budget <= least[0]:
            return None
        return watched(self.options, "solving", attempt)
