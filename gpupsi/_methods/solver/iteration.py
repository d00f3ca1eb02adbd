"""An iterative steady state, for chains too wide to eliminate, with a proved bound on its error.

A small residual proves nothing by itself: between two wells little flows, however wrongly they are
weighted. The residual at a state goes on adding error until the chain next reaches a reference state, so
the error is at most the residuals times those hitting times. Any vector h with (I - P) h >= 1 away from the
reference bounds the hitting times from above, and that is checked, not assumed.
"""

import math
from typing import Any

import numpy as np

from gpupsi._stop import Stop
from gpupsi._types import Array

_MOST_STEPS = 3000  # of one pass; a well-mixing chain of five million states takes about a thousand
_PASSES = 3  # each corrects the drift of the last one's running residual


def steady_state(jumps: Any, leaving: Array, stop: Stop) -> tuple[Array, float]:
    """The probabilities in continuous time, and a bound on the sum of their errors."""
    from scipy.sparse import linalg

    size, back = len(leaving), jumps.T.tocsr()

    def solved(apply: Any, right: Array, tolerance: float, guess: Array | None = None) -> Array:
        operator = linalg.LinearOperator((size, size), apply, dtype=float)
        with np.errstate(all="ignore"):
            found = linalg.bicgstab(
                operator, right, guess, rtol=tolerance, maxiter=_MOST_STEPS, callback=lambda _: stop.check()
            )
        return np.nan_to_num(found[0], posinf=0, neginf=0)

    visits = np.full(size, 1 / size)
    for _ in range(_PASSES):
        if (norm := np.abs(residual := back @ visits - visits).sum()) < 1e-13:
            break
        # Adding the total to every equation makes the matrix regular.
        step = solved(lambda x: x - back @ x + x.sum() / size, residual / norm, max(1e-14 / norm, 1e-12))
        visits = np.maximum(visits + norm * step, 0)
        visits /= visits.sum()

    reference, stay = int(visits.argmax()), leaving.max() / leaving
    # With the reference's reward set to cancel the mean, the differences of the solution are hitting times.
    reward, away = stay.copy(), np.arange(size) != reference
    reward[reference] -= visits @ stay / visits[reference]
    # From zero, the first residual would lie nearly all at the reference, and the method break down.
    guess = np.random.default_rng(0).random(size) * -reward[reference] / math.sqrt(size)
    times = solved(lambda x: x - jumps @ x + x.mean(), reward, 0.01 / np.linalg.norm(reward), guess)
    times = np.maximum(times - times[reference], 0)
    rounding = (
        np.finfo(float).eps * (2 + np.diff(jumps.indptr)),
        np.finfo(float).eps * (2 + np.diff(back.indptr)),
    )
    margin = ((times - jumps @ times - rounding[0] * times) / stay)[away].min()
    residual = np.abs(back @ visits - visits) + rounding[1] * visits
    error = 2 * (residual @ times) / margin / (visits @ stay) if margin > 0 else math.inf
    return visits * stay / (visits @ stay), float(error)
