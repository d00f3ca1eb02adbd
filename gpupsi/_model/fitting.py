"""Phase-type fits of other laws, at several orders, whose differences show the error.

A fit has the law's mean and variance. It is a chain of ever slower phases that may be left after any (Cumani
1982). The chances of leaving are those that bring its tail nearest the law's, by least squares, and the
rates are the best of a small family. A law narrower than any such chain is approached by three Erlang
mixtures instead.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpupsi import _limits
from gpupsi._model.laws import Shape
from gpupsi._types import Array

FINE, WIDER, WIDEST, ROUGH = range(4)  # the last for ordinary laws, and the two before it for narrow ones
NARROWEST = 1 / _limits.PHASES  # squared coefficient of variation
_TIMES = np.sort(np.outer(2.0 ** np.arange(-7, 11), 2 ** (np.arange(6) / 6)).ravel())  # over the mean
_GOOD, _MORE_PHASES = 0.02, (16, _limits.PHASES)  # a sharp edge takes more phases to come within this misfit
_HEAVY = 1e4  # the weight of a moment, beside that of the tail


def widened(scv: float, fit: int) -> float:
    """Of a narrow law. Its excess doubles from one order to the next, and results are nearly linear in
    that."""
    return scv + (NARROWEST - scv) * {WIDER: 2, WIDEST: 4}.get(fit, 1)


class Chain(NamedTuple):
    rates: list[float]
    chances: list[float]  # of going on after each phase, or in `_fitted` of ending there
    misfit: float


def chain_for(shape: Shape, fit: int) -> Chain | None:
    """None where two moments are all that can be kept."""
    scv = shape.variance / shape.mean**2
    spread = max((1 + scv) * float(shape.tail(shape.mean * _TIMES[:1])[0]) - 1, NARROWEST)  # but for zeros
    phases = max(math.ceil(1.3 / spread) + 5, 8 if scv < 2 else 10)
    tail, scv = tuple(np.round(shape.tail(shape.mean * _TIMES), 12).tolist()), float(f"{scv:.12g}")
    found = _fitted(tail, scv, phases := min(phases, _limits.PHASES))
    # With a wide law too, the most phases would make a model too stiff and too slow to settle.
    for more in (more for more in _MORE_PHASES[: 1 + (scv < 2)] if more > phases):
        if found and found.misfit > _GOOD and (finer := _fitted(tail, scv, more)):
            found, phases = (finer, more) if finer.misfit < 0.9 * found.misfit else (found, phases)
    found = _fitted(tail, scv, 2 * phases // 3) if fit == ROUGH else found
    if found is None:
        return None
    rates, exits = np.array(found.rates), np.array(found.chances)
    left = np.cumsum(exits[::-1])[::-1]
    scale = float(exits @ np.cumsum(1 / rates) / left[0]) / shape.mean
    return Chain((rates * scale).tolist(), (left[1:] / left[:-1]).tolist(), found.misfit)


def _tails(rates: Array) -> Array:
    """[time, k]: the chance that the first k + 1 phases are not over."""
    size, found = len(rates), []
    halvings = max(math.ceil(math.log2(rates[0] * _TIMES[5])) + 2, 0)
    step = (np.diag(-rates) + np.diag(rates[:-1], 1)) * (_TIMES[:6] / 2**halvings)[:, None, None]
    moves = np.eye(size) + step / 9
    for order in range(8, 0, -1):
        moves = np.eye(size) + step @ moves / order
    for doubling in range(-halvings, len(_TIMES) // 6):
        found += [moves[:, 0].cumsum(axis=1)] if doubling >= 0 else []
        moves = moves @ moves
        moves[moves < 1e-100] = 0
    return np.concatenate(found)


def _misfit(excess: Array, scv: float) -> float:
    """The most by which the mean, or half the most by which the second moment, is off up to any time, as a
    share of it. A heavy tail has part of its variance further out than the phases can put it."""
    mean, square = (np.abs(np.cumsum(excess * _TIMES**k)).max() * math.log(2) / 6 for k in (1, 2))
    return float(max(mean, square / (1 + scv)))


@lru_cache(maxsize=256)
def _fitted(tail: tuple[float, ...], scv: float, phases: int) -> Chain | None:
    """For a mean of 1. The result is rounded, so that the last digit of a library's function changes no
    sample."""
    from scipy.optimize import nnls

    if phases * scv < 1.02:
        return None
    wanted, best, found = np.array(tail), math.inf, None
    # The far tail counts for more, unless the law ends in a step, which no phases can follow.
    last = wanted[wanted > 0][-1]
    weights = np.sqrt(_TIMES / (wanted + (1 if last > 0.25 else 0.02)))
    for ratio, bend, reach in itertools.product(
        (1, 2, 4, 10, 30, 100, 400, 2000), (1, 3, 8)[: 2 + (phases > 12)], 1.25 ** np.arange(0.5, 24)
    ):
        if (ratio == 1 and bend > 1) or (scv < 0.15 and ratio > 4) or not 1 + scv / 2 < reach < 3 + 25 * scv:
            continue
        times = float(ratio) ** (np.linspace(0, 1, phases) ** bend)
        if wanted[0] < 0.98 and scv < 1:  # times of zero need a phase that takes almost none
            times[0] = times.sum() / 1000
        rates = np.array([float(f"{rate:.6g}") for rate in times.sum() / times / reach])
        means = np.cumsum(1 / rates)
        moments = np.array([np.ones(phases), means, (means**2 + np.cumsum(rates**-2)) / (1 + scv)])
        matrix = np.vstack([_tails(rates) * weights[:, None], _HEAVY * moments])
        exits, error = nnls(matrix, np.append(wanted * weights, [_HEAVY] * 3), maxiter=100 * phases)
        if error < best * (1 - 1e-6) and np.abs(moments @ exits - 1).max() < 1e-5:
            best, last = error, np.flatnonzero(exits > 1e-12)[-1] + 1
            found = Chain(
                rates[:last].tolist(),
                [float(f"{each:.6g}") if each > 1e-12 else 0.0 for each in exits[:last]],
                _misfit(matrix[:-3] @ exits / weights - wanted, scv),
            )
    return found
