"""Independent solvers that list every customer, job or marking. They share no code with gpupsi."""

import numpy as np
from scipy import linalg


def chain(start, moves):
    """The states that `moves` leads to, and their generator."""
    states, cells = list(start), []
    numbers = {state: k for k, state in enumerate(states)}
    for k, state in enumerate(states):
        for rate, other in moves(state):
            if rate and other not in numbers:
                numbers[other] = len(states)
                states.append(other)
            cells += [(k, numbers[other], rate)] if rate else []
    rates = np.zeros((len(states), len(states)))
    for source, target, rate in cells:
        rates[source, target] += rate
    return states, rates - np.diag(rates.sum(axis=1))


def steady(generator):
    size = len(generator)
    return linalg.lstsq(np.vstack([generator.T, np.ones(size)]), np.eye(size + 1)[-1])[0]


class Desk:
    """One server, two classes in batches, and abandonment. A state lists (class, is tagged); the first is
    served."""

    def __init__(self, discipline, arrivals, rates, capacity, abandon=0, weights=(1, 1), batch=1):
        vars(self).update(locals())

    def joined(self, line, batch):
        for one in batch:
            at = len(line)
            if self.discipline == "lcfs-preemptive":
                at = 0
            elif self.discipline == "lcfs":
                at = min(1, at)
            elif self.discipline in ("priority", "preemptive") and one[0] == 0:
                first = int(self.discipline == "priority")
                at = next((k for k in range(first, at) if line[k][0] == 1), at)
            line = (*line[:at], one, *line[at:])
        return line

    def shares(self, line):
        weights = [self.weights[kind] for kind, _ in line]
        if self.discipline == "gps":
            weights = [
                w / sum(other == kind for other, _ in line)
                for w, (kind, _) in zip(weights, line, strict=True)
            ]
        elif self.discipline not in ("ps", "dps"):
            weights = [float(k == 0) for k in range(len(line))]
        return [weight / sum(weights) for weight in weights]

    def moves(self, line):
        if isinstance(line, str):
            return
        for kind, rate in enumerate(self.arrivals):
            if len(line) + self.batch <= self.capacity:
                yield rate, self.joined(line, [(kind, False)] * self.batch)
        for k, ((kind, is_tagged), share) in enumerate(zip(line, self.shares(line), strict=True)):
            rest = line[:k] + line[k + 1 :]
            rate = share * self.rates[kind] if share else self.abandon
            if is_tagged:
                yield rate, "served" if share else "gone"
            elif share and rest and self.discipline == "random":
                yield from (
                    (rate / len(rest), (rest[j], *rest[:j], *rest[j + 1 :])) for j in range(len(rest))
                )
            else:
                yield rate, rest

    def answers(self, kind, time):
        """The mean count, and for that class P(served), P(sojourn > time) and P(wait > time)."""
        states, generator = chain([()], self.moves)
        law, entries = steady(generator), {}
        for line, chance in zip(states, law, strict=True):
            for place in range(self.batch) if len(line) + self.batch <= self.capacity else ():
                after = self.joined(line, [(kind, k == place) for k in range(self.batch)])
                entries[after] = entries.get(after, 0) + chance
        stays, rates = chain(entries, self.moves)
        start = np.array([entries.get(each, 0) for each in stays]) / sum(entries.values())
        inside = np.array([not isinstance(each, str) for each in stays])
        waits = np.array(
            [
                bool(ok) and not self.shares(each)[[t for _, t in each].index(True)]
                for each, ok in zip(stays, inside, strict=True)
            ]
        )
        tails = [
            start[own] @ linalg.expm(rates[own][:, own] * time).sum(axis=1) if own.any() else 0
            for own in (inside, waits)
        ]
        served = start[inside] @ linalg.solve(-rates[inside][:, inside], rates[inside, stays.index("served")])
        return [law @ [len(each) for each in states], served, *tails]


def net_means(start, transitions, capacity):
    """A transition is (rate or weight, priority or None, change). Immediate ones are given a huge rate."""

    def moves(marking):
        enabled = [
            t for t in transitions if all(0 <= m + d <= capacity for m, d in zip(marking, t[2], strict=True))
        ]
        top = max((priority for _, priority, _ in enabled if priority is not None), default=None)
        for rate, priority, change in enabled:
            if priority == top:
                yield rate * (1 if top is None else 1e7), tuple(np.add(marking, change).tolist())

    states, generator = chain([start], moves)
    leaving = np.maximum(-np.diag(generator), 1e-9)
    law = steady(generator / leaving[:, None]) / leaving
    return law @ np.array(states) / law.sum()


def fork_means(users, think, rates, quorum, is_shared):
    """The mean jobs that are forked and not released. A state lists the jobs by age, each with its unfinished
    branches and whether it is released. A branch serves its oldest task, or shares its processor."""

    def moves(jobs):
        yield (
            (users - sum(not released for _, released in jobs)) * think * (len(jobs) < 6),
            (*jobs, ((True,) * len(rates), False)),
        )
        for branch, rate in enumerate(rates):
            there = [k for k, (tasks, _) in enumerate(jobs) if tasks[branch]]
            for k in there if is_shared else there[:1]:
                tasks = tuple(busy and b != branch for b, busy in enumerate(jobs[k][0]))
                own = ((tasks, tasks.count(False) >= quorum),) if any(tasks) else ()
                after = jobs[:k] + own + jobs[k + 1 :]
                yield rate / (len(there) if is_shared else 1), tuple(sorted(after)) if is_shared else after

    states, generator = chain([()], moves)
    return steady(generator) @ [sum(not released for _, released in jobs) for jobs in states]
