"""What every stored result says about where it came from."""

from typing import Any

from gpupsi import _version
from gpupsi._errors import GpupsiError
from gpupsi._events.extent import goes_by_start
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model


def describe(model: Model | Chain) -> dict[str, Any]:
    """A matrix may be huge, so it is known by its digest."""
    if isinstance(model, Model):
        return {"model": model.to_dict()}
    labels = {} if model.labels is None else {"labels": model._names()}
    return {"chain": {"size": model.size, "sha256": model._digest(), **labels}}


def _has_new_keys(model: Model) -> bool:
    data = model._data
    return bool(
        data.keys() & {"classes", "formulas", "notes", "sweep"}
        or any(isinstance(measure, dict) for measure in model.measures.values())
        or any(
            key.lower() in ("source", "probability")
            for each in _entries(data.get("arrivals", []))
            for key in each
        )
    )


def _entries(section: Any) -> Any:
    return [section] if isinstance(section, dict) else section


def provenance(model: Model | Chain, seed: int | None, is_new: bool = False) -> dict[str, Any]:
    """A result gets the oldest format that holds it, so that older releases read whatever they can."""
    is_new |= isinstance(model, Model) and (goes_by_start(model._network) or _has_new_keys(model))
    versions = {
        "format": 2 if is_new else 1,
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
