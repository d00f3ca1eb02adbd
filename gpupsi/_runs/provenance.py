"""The header of every stored result: its model, its seed and the versions."""

from typing import Any

from gpupsi import _version
from gpupsi._analysis.compatibility import oldest_format
from gpupsi._analysis.facts import facts_of
from gpupsi._errors import GpupsiError
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model


def describe(model: Model | Chain) -> dict[str, Any]:
    """A matrix may be huge, so it is known by its digest."""
    if isinstance(model, Model):
        return {"model": model.to_dict()}
    labels = {} if model.labels is None else {"labels": model._names()}
    return {"chain": {"size": model.size, "sha256": model._digest(), **labels}}


def provenance(model: Model | Chain, seed: int | None, least_format: int = 1) -> dict[str, Any]:
    """`least_format` is the one that the method needs."""
    if isinstance(model, Model):
        least_format = max(least_format, oldest_format(model, facts_of(model._network).goes_by_start))
    versions = {
        "format": least_format,
        "stream": _version.STREAM_VERSION,
        "gpupsi": _version.__version__,
    }
    return {**versions, "seed": seed, **describe(model)}


def check_format(header: dict[str, Any], place: object) -> None:
    if header["format"] > _version.FORMAT_VERSION:
        raise GpupsiError(
            f"{place}: gpupsi {header['gpupsi']} wrote this in format {header['format']}, and this release "
            f"reads up to {_version.FORMAT_VERSION}. Upgrade gpupsi."
        )
