"""Bins, their particles and the tilt of rare events, learnt from a small chain.

A state's *importance* is the weight that a unit of weight there will put on the target, beyond what a typical
state does. Bins follow its logarithm, and get particles in proportion to their probability times the spread
of importance that a round gives (Aristoff, Copperman, Simpson, Webber and Zuckerman 2023). Rare events that
raise it sharply are made likely (Shahabuddin 1994), in the shares that minimise the cross-entropy. A poor
chain costs variance, never bias.
"""

import math
from typing import NamedTuple

import numpy as np

from gpupsi._expressions.code import Code
from gpupsi._methods.rare.coarse import Coarse, Moves
from gpupsi._types import Array

_BIN_WIDTH = 0.8  # in the logarithm of importance
_MOST_BINS = 400
_SPREAD = 1.6  # the relative variance of importance over a round; this balances resampling against steps
_EVEN_SHARE = 0.2  # of the particles, spread over all bins in case the chain is wrong
_IDLE_SHARE = 0.02  # of an even share: the top bins that earn less are merged
_RARE_IN_ROUND = 0.02  # the chance of a tilted event in a round, at its own rate; more lets the weight drift
_USUAL = 0.97  # of the typical states; a replicate seldom starts from the others
_DEVIATIONS = 3  # what is then missing on the target is under 1 % of its average
_RARE = 0.25  # an event is tilted if it is less likely than this,
_SHARP = 6  # and often multiplies importance by more than this


class Guide(NamedTuple):
    place: Code  # a state's place in the table
    table: Array  # its bin
    shares: Array  # of the particles: [stratum, bin]. In a second stratum, a rare event must occur.
    rare: Array  # for each event, its share among the rare ones under the tilt; else 0
    steps: int
    ramp: float  # events from a typical state until the target has its weight


def learn(coarse: Coarse, target: Code) -> Guide | None:
    """None if the chain never gets to the target."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if (moves := coarse.moves()) is None:
        return None
    size, rates = coarse.size, np.array([event.rate for event in coarse.system.events])
    chances, typical = rates / rates.sum(), coarse.index(coarse.typical)
    # A slight discount stands for the long run, and makes the matrix diagonally dominant: so elimination
    # without pivots keeps the tiniest entries.
    discount = min(1e-7, max(chances[chances > 0].min() * 1e-3, 1e-10))
    leaving = np.bincount(moves.source, moves.chance, size) + discount
    matrix = sparse.diags_array(leaving) - sparse.coo_array(
        (moves.chance, (moves.source, moves.target)), (size, size)
    )
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    start, rewards = (
        np.bincount(typical, minlength=size) / coarse.typical.shape[1],
        coarse.rewards(target),
    )
    steady, future = np.maximum(discount * factors.solve(start, "T"), 0), factors.solve(rewards)
    if not (value := float(steady @ rewards)) > 1e-280:
        return None
    future = (future - np.quantile(future[typical], 0.25)) / value
    excess = np.maximum(future, 0)
    if not steady @ excess > 0:
        return None
    # Each level of importance adds about as much to its mean as the typical states do.
    importance = excess + steady @ excess / max(math.log(excess[steady > 0].max() / (steady @ excess)), 1)
    rare = _rare(moves, steady, importance, chances)
    rises = importance[moves.target] / importance[moves.source] - 1
    is_tilted, reactive = rare[moves.event] > 0, steady * importance / (steady @ importance)
    spread = np.bincount(moves.source, moves.chance * ~is_tilted * np.minimum(rises**2, _SHARP**2), size)
    # The weight on the target comes after a random delay, whose first two moments these give.
    usual = typical[np.argsort(future[typical])][: int(_USUAL * len(typical))]
    delay, later = (
        max(float(steady @ future - future[usual].mean()), 1.0),
        factors.solve(future - steady @ future),
    )
    deviation = math.sqrt(max(2 * (steady @ later - later[usual].mean()) - delay**2, 0))
    ramp = delay + _DEVIATIONS * min(max(deviation, 0.15 * delay), 2 * delay)
    longest = min(_RARE_IN_ROUND / max(chances @ (rare > 0), 1e-9), max(delay / 8, 4), 2**20)
    lengths = np.unique(np.geomspace(1, max(longest, 1), 40).round())
    steps = int(
        max(
            (n for n in lengths if reactive @ np.expm1(np.minimum(n * np.log1p(spread), 50)) <= _SPREAD),
            default=1,
        )
    )
    needs = [reactive * np.sqrt(spread * steps + 0.1)]
    if rare.any():
        needs.append(
            2 * steps * reactive * np.bincount(moves.source, moves.chance * is_tilted * (1 + rises), size)
        )
    return Guide(coarse.index_code(), *_bins(importance, np.array(needs)), rare, steps, ramp)


def _rare(moves: Moves, steady: Array, importance: Array, chances: Array) -> Array:
    """Cross-entropy gives each event its share of the flow of importance."""
    flow = steady[moves.source] * moves.chance * importance[moves.target]
    is_sharp = importance[moves.target] > _SHARP * importance[moves.source]
    whole, sharp = (np.bincount(moves.event, each, len(chances)) for each in (flow, flow * is_sharp))
    tilted = whole * ((chances < _RARE) & (sharp > 0.2 * whole))
    if not tilted.any() or chances @ (tilted > 0) > 0.5:
        return 0 * tilted
    return np.asarray(0.8 * tilted / tilted.sum() + 0.2 * (tilted > 0) / np.count_nonzero(tilted))


def _bins(importance: Array, needs: Array) -> tuple[Array, Array]:
    logs = np.log(importance / importance.min())
    levels = np.unique(logs // max(_BIN_WIDTH, logs.max() / _MOST_BINS), return_inverse=True)[1]
    earned = np.bincount(levels, needs.sum(axis=0))
    last = np.flatnonzero(earned >= _IDLE_SHARE * earned.mean())[-1]
    table = np.minimum(levels, last).astype(np.int32)
    shares = np.array([np.bincount(table, each) for each in needs]) / needs.sum()
    even = shares.mean(axis=1, keepdims=True)
    return table, (1 - _EVEN_SHARE) * shares + _EVEN_SHARE * even
