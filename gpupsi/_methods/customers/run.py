"""The estimate of what a customer sees at one place: by the solver where that is cheap, and else by pairs."""

import contextlib
import functools
from dataclasses import replace
from typing import TYPE_CHECKING

from gpupsi._backends.machine import Machine
from gpupsi._budget import SECOND, Budget, OverBudget
from gpupsi._errors import GpupsiError, TooLarge
from gpupsi._methods.customers import exact
from gpupsi._methods.customers.question import Question
from gpupsi._methods.customers.sampling import CustomerJob, Plan, Scoring, planned
from gpupsi._methods.forward.cuts import refuse_overload
from gpupsi._methods.jumps import pilot
from gpupsi._methods.jumps.running import jump_spec, piloting, widening
from gpupsi._methods.means.choice import Choice
from gpupsi._methods.means.jump_pairs import Durations
from gpupsi._model.model import Model
from gpupsi._results.estimates import Estimates
from gpupsi._runs.watching import watched

if TYPE_CHECKING:
    from gpupsi._methods.means.sampling import Sampling

_SOLVER_BUDGET = 1.5 * SECOND  # about what pairs take, with their compiling


def estimate(model: Model, question: Question, sampling: "Sampling", is_free: bool) -> Estimates:
    request, options, stored = sampling.request, sampling.options, sampling.stored
    if request.method == "samples" or request.window or request.antithetic > 1 or options.skip:
        raise GpupsiError(
            "a customer's times come from the solver or from pairs. Leave out the method, and the "
            "options of exact samples."
        )
    refuse_overload(watched(options, "analysing", lambda: question.facts))
    if request.method == "exact" or (is_free and options.may_solve):
        budget = Budget() if request.method == "exact" else Budget(min(_SOLVER_BUDGET, request.budget / 2))
        with contextlib.suppress(*(() if request.method == "exact" else (OverBudget, TooLarge))):
            answer, states = watched(options, "solving", lambda: exact.solved(model, question, budget))
            counts = sampling.checkpoint.seed, options.start, 0, options.confidence, 0, 0, "none"
            return Estimates(
                answer.estimates,
                model,
                *counts,
                {},
                model._notes,
                "exact",
                times=answer.distributions,
                _how=f"exact, by solving {states:,} states",
            )

    def plan_with(machine: Machine) -> tuple[Choice, Plan]:
        paths = Scoring(question).paths
        meeting = pilot.learn(question.facts, machine, options.max_horizon, paths)
        spec, plan = widening(meeting.spec, functools.partial(planned, machine, question, meeting))
        return Choice(
            "forward" if request.method == "forward" else "pairs", plan.durations, spec, meeting.warning
        ), plan

    if stored:
        plan = Plan(Durations(**stored["tuning"]), *stored["plan"])
        choice = Choice(stored["method"], plan.durations, jump_spec(question.facts), stored["warning"])
    else:
        choice, plan = question.facts.once(
            (Plan, tuple(question.measures.items()), request.method), lambda: piloting(options, plan_with)
        )
    assert choice.spec
    job = CustomerJob(
        choice.spec, sampling.checkpoint.seed, options, question, plan, choice.method == "pairs"
    )
    found, tally = sampling.of_job(
        model, job, choice._replace(cost=job.cost), list(question.measures), {"plan": plan[1:]}
    )
    return replace(found, times=job.scoring.answer(tally, options.confidence, plan.looks).distributions)
