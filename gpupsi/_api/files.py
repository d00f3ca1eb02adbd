"""Reading models and stored samples."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, Unpack, overload

from gpupsi._api.arguments import takes
from gpupsi._api.keywords import LoadKeywords
from gpupsi._errors import GpupsiError, ModelError, enough_memory
from gpupsi._formats import registry
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model
from gpupsi._results.samples import ChainSamples, Samples, stored
from gpupsi._types import PathLike

Loaded = TypeVar("Loaded", Model, Chain)
Stored = TypeVar("Stored", Samples, ChainSamples)
Parameters = Mapping[str, float | str] | None


# Only the file knows what it holds. `X | Any` lets an editor complete the usual kind, and rejects no other
# use.
@overload
def load(
    path: PathLike, parameters: Parameters = None, *, kind: type[Loaded], **keywords: Unpack[LoadKeywords]
) -> Loaded: ...
@overload
def load(path: PathLike, parameters: Parameters = None, **keywords: Unpack[LoadKeywords]) -> Model | Any: ...
@takes(registry.Reading)
def load(
    path: PathLike,
    parameters: Parameters = None,
    *,
    kind: type | None = None,
    **keywords: Unpack[LoadKeywords],
) -> Model | Chain:
    """Read a network or an explicit chain from a file.

    Parameters
    ----------
    path : str or path
        A network in TOML or JSON, a JMT or PRISM model, or a matrix as the manual lists. It may be gzipped.
        A name without a suffix that is not a file stands for the bundled example of that name.
    parameters : mapping, optional
        Values that replace those of the file's parameters.
    kind : {Model, Chain}, optional
        Refuse a file that holds the other. A type checker then knows the result.
    {options}

    Returns
    -------
    Model or Chain

    Raises
    ------
    ModelError
        Naming the file, the place in it and the cure.

    Examples
    --------
    >>> load("cox_tandem")
    <gpupsi.Model with 2 queues: q1, q2>
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(
            f"load takes a path, not a {type(path).__name__}. In code, use Model(...) or Chain(...)."
        )
    try:
        given = {} if parameters is None else parameters
        return _of_kind(registry.read(Path(path), given, registry.Reading.of(keywords)), kind, ModelError)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


@overload
def read_samples(path: PathLike, *, kind: type[Stored]) -> Stored: ...
@overload
def read_samples(path: PathLike) -> Samples | Any: ...
def read_samples(path: PathLike, *, kind: type | None = None) -> Samples | ChainSamples:
    """Read samples that gpupsi stored.

    Parameters
    ----------
    path : str or path
        A ``.npz``, ``.parquet`` or ``.csv`` file. A CSV file needs the ``.csv.json`` written beside it.
    kind : {Samples, ChainSamples}, optional
        Refuse a file that holds the other. A type checker then knows the result.

    Returns
    -------
    Samples or ChainSamples

    Raises
    ------
    GpupsiError
        If the file is missing or damaged, or a later release wrote it in a newer format.

    Examples
    --------
    >>> sample(load("cox_tandem"), 100).save("samples.npz")
    >>> len(read_samples("samples.npz"))
    100
    """
    with enough_memory("Read it in parts, with pandas or pyarrow."):
        return _of_kind(stored(path), kind, GpupsiError)


def _of_kind(found: Any, kind: type | None, error: type[GpupsiError]) -> Any:
    if kind is not None and not isinstance(found, kind):
        raise error(f"the file holds a {type(found).__name__}, not a {kind.__name__}. Is it the right one?")
    return found
