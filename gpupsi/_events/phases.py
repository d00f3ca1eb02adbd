"""Phase-type servers (Gaujal et al. 2010): the order of their phases, and the draws of a first phase."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

from gpupsi._model.network import PhaseType


def phase_order(law: PhaseType) -> tuple[int, ...]:
    """Algorithm 4: from the lowest up, so that each phase but the top one can move to a higher one."""
    return tuple(reversed(law.leading_to([law.reachable()[-1]], restarts=True)))


def renumbered(law: PhaseType, order: Sequence[int]) -> PhaseType:
    return PhaseType(
        initial=tuple(law.initial[i] for i in order),
        moves=tuple(tuple(law.moves[i][j] for j in order) for i in order),
        exits=tuple(law.exits[i] for i in order),
    )


def with_one_start(law: PhaseType) -> PhaseType:
    """The same law, starting surely in phase 0, so that starting a service draws nothing.

    A new phase stands for "not drawn yet". It ticks at the fastest phase's rate, and at its first tick
    does what a phase drawn then would have done. Until that tick no phase could have been told from another.
    """
    order = sorted(law.reachable(), key=lambda phase: not law.initial[phase])
    law = renumbered(law, order)
    if law.initial[0] == 1:
        return law
    leaving = [math.fsum([*row, rate]) for row, rate in zip(law.moves, law.exits, strict=True)]
    pace = max(rate for rate, chance in zip(leaving, law.initial, strict=True) if chance)
    into = [
        math.fsum(
            chance * (pace - leaving[i] if i == j else law.moves[i][j]) for i, chance in first_phases(law)
        )
        for j in range(len(order))
    ]
    out = math.fsum(chance * rate for chance, rate in zip(law.initial, law.exits, strict=True))
    whole = PhaseType(
        (1.0, *[0.0] * len(order)), tuple((0.0, *row) for row in (into, *law.moves)), (out, *law.exits)
    )
    return renumbered(whole, whole.reachable())


def first_phases(law: PhaseType) -> list[tuple[int, float]]:
    return [(phase, chance) for phase, chance in enumerate(law.initial) if chance > 0]


def shared_draw(laws: dict[int, PhaseType]) -> list[tuple[dict[int, int], float]]:
    """First phases for several queues from one uniform: as many outcomes as the sum, not the product."""
    cumulative = {}
    for queue, law in laws.items():
        sums = list(itertools.accumulate(map(Fraction, law.initial)))
        cumulative[queue] = [part / sums[-1] for part in sums]
    cuts = sorted({Fraction(0), Fraction(1)}.union(*cumulative.values()))
    return [
        ({queue: bisect.bisect_right(sums, low) for queue, sums in cumulative.items()}, float(high - low))
        for low, high in itertools.pairwise(cuts)
    ]


def joint_draws(groups: Sequence[dict[int, PhaseType]]) -> Iterator[tuple[dict[int, int], float]]:
    """Every outcome of one independent draw for each group, with its probability."""
    for outcome in itertools.product(*map(shared_draw, groups)):
        phases = {queue: phase for drawn, _ in outcome for queue, phase in drawn.items()}
        yield phases, math.prod(chance for _, chance in outcome)
