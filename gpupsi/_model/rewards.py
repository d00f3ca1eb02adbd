"""A chain's measures: a value for each state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpupsi import _limits
from gpupsi._checks import is_listing
from gpupsi._errors import ModelError, notice
from gpupsi._expressions import intervals
from gpupsi._model.chain import Chain
from gpupsi._model.fields import Field
from gpupsi._model.matrices import positions, shown
from gpupsi._model.measures import self_named
from gpupsi._model.scope import Scope
from gpupsi._types import Array


def reward_vector(chain: Chain, reward: Any, place: str) -> Array:
    """From values by position or by label, or an expression of `state`, in which a label is its number."""
    if isinstance(reward, str):
        numbers = {
            name: float(k) for name, k in positions(chain.labels or (), "rows").items() if name in reward
        }
        code = Field(reward, place, Scope(numbers, ["state"])).code()
        vector = intervals.values(code, np.arange(chain.size)[None])
        if np.isnan(vector[chain._recurrent]).any():
            raise intervals.undefined(reward)
        return np.nan_to_num(vector)
    try:
        values = _aligned(chain, reward, place) if hasattr(reward, "keys") else reward
        vector = np.array(values if hasattr(values, "shape") else list(values), float)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (chain.size,) or not (np.abs(vector) < _limits.MAGNITUDE).all():
        raise ModelError(
            f"{place}: give {chain.size:,} finite numbers, one for each state, or an expression of 'state'."
        )
    return vector


def _aligned(chain: Chain, reward: Any, place: str) -> list[Any]:
    """The values of a dict or a pandas Series, in the order of the states."""
    keys, values = list(reward.keys()), [value for _, value in reward.items()]
    given, states = positions(keys, "rewards"), chain._names()
    if given.keys() == set(states):
        return [values[given[state]] for state in states]
    if not isinstance(reward, Mapping) and len(keys) == chain.size:
        if keys == list(range(chain.size)):  # a Series that was given no labels
            return values
        if chain.labels is None:
            notice(f"{place} has labels and the chain has none, so it is read by position.")
            return values
    unknown = sorted(given.keys() - states)
    missing = [state for state in states if state not in given]
    problem = f"the chain has no state {shown(unknown)}" if unknown else f"{shown(missing)} has no value"
    raise ModelError(f"{place}: {problem}. Give a value for each of {shown(states)}.")


def reward_vectors(chain: Chain, measures: Any) -> dict[str, Array]:
    """Numbers alone, by position or by label, are one measure named "reward"."""
    if measures is None:
        return {}
    if is_listing(measures) and not hasattr(measures, "items"):
        measures = measures if hasattr(measures, "shape") else list(measures)
    values = [value for _, value in measures.items()] if hasattr(measures, "items") else measures
    if (
        is_listing(values)
        and len(values)
        and all(isinstance(x, int | float | np.number | np.bool_) for x in values)
    ):
        return {"reward": reward_vector(chain, measures, "measures")}
    if not hasattr(measures, "items"):
        if not isinstance(measures, str) and not (
            is_listing(measures) and all(isinstance(x, str) for x in measures)
        ):
            raise ModelError(
                "measures: expected a mapping from names to reward vectors or expressions of 'state'."
            )
        measures = self_named(measures)
    return {str(name): reward_vector(chain, each, f"measures.{name}") for name, each in measures.items()}
