"""Drawing samples: into memory, in batches, or into a file."""

from collections.abc import Iterator
from contextlib import closing
from typing import Any, Unpack, overload

from gpupsi._api.arguments import checked_model, takes, warning_of
from gpupsi._api.keywords import BatchKeywords, SampleKeywords
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model
from gpupsi._results.samples import ChainSamples, Samples
from gpupsi._runs.options import Options
from gpupsi._types import PathLike


@overload
def sample(
    model: Model, n: int, *, on_device: bool = False, **keywords: Unpack[SampleKeywords]
) -> Samples: ...
@overload
def sample(
    model: Chain, n: int, *, reward: Any = None, **keywords: Unpack[SampleKeywords]
) -> ChainSamples: ...
@takes(Options)
def sample(
    model: Model | Chain,
    n: int,
    *,
    reward: Any = None,
    on_device: bool = False,
    **keywords: Unpack[SampleKeywords],
) -> Samples | ChainSamples:
    """Draw exact, independent samples of the steady state, by coupling from the past.

    Parameters
    ----------
    model : Model or Chain
    n : int
        The number of samples.
    reward : array_like, mapping or str, optional
        For a chain: a value for each state, by position or by label, or an expression of ``state``. A
        sample then stops as soon as its reward has coupled, and only the rewards are returned.
    on_device : bool
        Leave the counts on the GPU, as a CuPy array.
    {options}

    Returns
    -------
    Samples or ChainSamples

    Raises
    ------
    CouplingError
        If a sample does not couple. None is ever dropped, as that would bias the rest.

    References
    ----------
    Propp and Wilson (1996), *Exact sampling with coupled Markov chains and applications to statistical
    mechanics*. Bušić, Gaujal, Gorgo and Vincent (2010), *PSI2: envelope perfect sampling of non monotone
    systems*.

    Examples
    --------
    >>> sample(load("cox_tandem"), 3, seed=1).counts.shape
    (3, 2)
    """
    from gpupsi._methods.draws.run import SampleRun

    options = Options.of(keywords)
    with warning_of(model, options=options), closing(SampleRun(model, n, options, reward)) as run:
        return run.whole_on_device() if on_device else run.whole()


@overload
def sample_batches(model: Model, n: int, **keywords: Unpack[BatchKeywords]) -> Iterator[Samples]: ...
@overload
def sample_batches(
    model: Chain, n: int, *, reward: Any = None, **keywords: Unpack[BatchKeywords]
) -> Iterator[ChainSamples]: ...
@takes(Options)
def sample_batches(
    model: Model | Chain, n: int, *, reward: Any = None, **keywords: Unpack[BatchKeywords]
) -> Iterator[Samples | ChainSamples]:
    """Draw the same samples as `sample`, a batch at a time, in order and in flat memory.

    Parameters
    ----------
    model : Model or Chain
    n : int
        The number of samples in all. The batches' sizes vary.
    reward : array_like, mapping or str, optional
        As in `sample`.
    {options}

    Yields
    ------
    Samples or ChainSamples

    Raises
    ------
    CouplingError
        If a sample does not couple. None is ever dropped, as that would bias the rest.

    Examples
    --------
    >>> sum(len(batch) for batch in sample_batches(load("cox_tandem"), 1000))
    1000
    """
    from gpupsi._methods.draws.run import SampleRun

    run = SampleRun(checked_model(model), n, Options.of(keywords), reward)

    def batches() -> Iterator[Samples | ChainSamples]:
        with warning_of(model, options=Options(progress=False)):  # the caller works between batches
            yield from run.batches()

    return batches()


@takes(Options)
def write_samples(
    model: Model | Chain, n: int, path: PathLike, *, reward: Any = None, **keywords: Unpack[SampleKeywords]
) -> int:
    """Draw the same samples as `sample` into a file, which appears only once it is whole.

    Parameters
    ----------
    model : Model or Chain
    n : int
        The number of samples.
    path : str or path
        Ending in ``.parquet`` or ``.csv``, which stream in flat memory, or in ``.npz``.
    reward : array_like, mapping or str, optional
        As in `sample`.
    {options}

    Returns
    -------
    int
        The seed.

    Raises
    ------
    CouplingError
        If a sample does not couple. None is ever dropped, as that would bias the rest.
    GpupsiError
        If the file cannot be written. An earlier file of that name is then untouched.

    Examples
    --------
    >>> write_samples(load("cox_tandem"), 100, "samples.npz", seed=5)
    5
    """
    from gpupsi._methods.draws.run import SampleRun
    from gpupsi._results import storage

    storage.check_suffix(path)
    options = Options.of(keywords)
    with warning_of(model, options=options), closing(SampleRun(model, n, options, reward)) as run:
        return run.write(path)
