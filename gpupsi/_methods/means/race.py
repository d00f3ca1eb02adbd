"""The cheapest method without bias, where the call leaves that open.

The cheap facts come first: product form, and then a solver that gives up early. After that the methods race,
with budgets that grow, so that no hopeless one costs much more than the winner. A sampling method's cost is
that of an index times the indices that a short pilot says the aim needs. All goes by counts, so every
machine chooses alike.
"""

import contextlib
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
_GROWTH = 4
_LAST_BUDGET = 3 * SECOND  # after which one method is given all that it needs
_PRODUCT_FORM_BUDGET = 3 * SECOND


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

    def winner(self) -> "Exact | Choice":
        facts, most = self.facts, self.request.budget
        diagnosis.refuse(facts.forgotten_start)
        if found := self._exact(min(_PRODUCT_FORM_BUDGET, most / 2), min(_FIRST_BUDGET, most / 2)):
            return found
        from gpupsi._methods.means.entrants import Entrants  # which an exact answer need not import

        entrants, budget = Entrants(facts, self.measure_set, self.request, self.options), _FIRST_BUDGET
        while True:
            best = None if facts.faults.several_classes else entrants.best(budget)
            cost = best.total if best else math.inf
            if best and cost <= _GROWTH * _FIRST_BUDGET:
                return best.choice
            is_last = best is not None or budget >= min(most, _LAST_BUDGET)
            budget = min(cost / 2, most, _LAST_BUDGET * _GROWTH) if is_last else budget * _GROWTH
            if found := self._exact(min(budget, most), min(budget, most)):
                return found
            if is_last:
                return best.choice if best else entrants.last_resort()

    def _exact(self, for_product_form: float, for_solver: float) -> Exact | None:
        def attempt() -> Exact | None:
            refuse_overload(self.facts)
            with contextlib.suppress(OverBudget):
                if found := exact.by_product_form(
                    self.model, self.facts, self.measure_set, Budget(for_product_form)
                ):
                    return found
            try:
                return exact.by_solver(self.model, self.measure_set, Budget(for_solver))
            except (OverBudget, TooLarge):
                return None

        if not self.options.may_solve:
            return None
        key = Exact, tuple(self.measure_set.terms), for_product_form, for_solver
        if self.facts.knows(key):  # only failures are kept
            return None
        return watched(self.options, "solving", attempt) or self.facts.once(key, lambda: None)
