"""Drawing samples: into memory, in batches, or into a file."""

from collections.abc import Iterator
from typing import Any

from gpupsi._backends.places import Device
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model
from gpupsi._results import layout as layouts
from gpupsi._results import storage
from gpupsi._runs.options import checked_options
from gpupsi._studies.common import documented
from gpupsi._studies.rows import Drawing
from gpupsi._types import PathLike


@documented
def sample(
    model: Model | Chain,
    n: int,
    *,
    seed: int | None = None,
    start: int = 0,
    reward: Any = None,
    on_device: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    device: Device = None,
    client: Any = None,
    progress: bool | None = None,
    phase_bounds: str = "set",
    split: int | None = None,
    max_horizon: int | None = None,
    unfinished: str = "error",
    checkpoint: PathLike | None = None,
) -> Any:
    """Draw exact, independent samples of the steady state, by coupling from the past.

    Parameters
    ----------
    model : Model or Chain
    n : int
        The number of samples.
    reward : array_like or str, optional
        For a chain: a value for each state, or an expression of ``state``. A sample then stops as soon
        as its reward has coupled, and only the rewards are returned.
    on_device : bool
        Leave the counts on the GPU, as a CuPy array.
    {common}

    Returns
    -------
    Samples or ChainSamples

    Raises
    ------
    CouplingError
        If a sample does not couple. None is ever dropped, as that would bias the rest.
    """
    options = checked_options(
        backend, threads, device, client, progress, phase_bounds, split, max_horizon, unfinished
    )
    drawing = Drawing(model, n, seed, start, options, reward, checkpoint)
    return drawing.whole_on_device() if on_device else drawing.whole()


@documented
def sample_batches(
    model: Model | Chain,
    n: int,
    *,
    seed: int | None = None,
    start: int = 0,
    reward: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    device: Device = None,
    client: Any = None,
    progress: bool | None = None,
    phase_bounds: str = "set",
    split: int | None = None,
    max_horizon: int | None = None,
    unfinished: str = "error",
) -> Iterator[Any]:
    """Draw the same samples as `sample`, a batch at a time, in order and in flat memory.

    Parameters
    ----------
    model : Model or Chain
    n : int
        The number of samples in all. The batches' sizes vary.
    reward : array_like or str, optional
        As in `sample`.
    {common}

    Yields
    ------
    Samples or ChainSamples
    """
    options = checked_options(
        backend, threads, device, client, progress, phase_bounds, split, max_horizon, unfinished
    )
    return _batches(Drawing(model, n, seed, start, options, reward))


def _batches(drawing: Drawing) -> Iterator[Any]:
    first, split = drawing.indices.start, 0
    with drawing.parts() as parts:
        for arrays in parts:
            yield drawing.result(arrays, first, drawing.split - split)
            first, split = first + layouts.length(arrays), drawing.split


@documented
def write_samples(
    model: Model | Chain,
    n: int,
    path: PathLike,
    *,
    seed: int | None = None,
    start: int = 0,
    reward: Any = None,
    backend: str = "auto",
    threads: int | None = None,
    device: Device = None,
    client: Any = None,
    progress: bool | None = None,
    phase_bounds: str = "set",
    split: int | None = None,
    max_horizon: int | None = None,
    unfinished: str = "error",
    checkpoint: PathLike | None = None,
) -> int:
    """Draw the same samples as `sample` into a file, which appears only once it is whole.

    Parameters
    ----------
    model : Model or Chain
    n : int
        The number of samples.
    path : str or path
        Ending in ``.parquet`` or ``.csv``, which stream in flat memory, or in ``.npz``.
    reward : array_like or str, optional
        As in `sample`.
    {common}

    Returns
    -------
    int
        The seed.
    """
    options = checked_options(
        backend, threads, device, client, progress, phase_bounds, split, max_horizon, unfinished
    )
    storage.check_suffix(path)
    return write(Drawing(model, n, seed, start, options, reward, checkpoint), path)


def write(drawing: Drawing, path: PathLike) -> int:
    with drawing.parts() as parts:
        storage.write(path, drawing.header, drawing.layout, parts)
    return drawing.checkpoint.seed
