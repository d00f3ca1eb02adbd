"""Loading models and matrices from files."""

import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpupsi import _limits
from gpupsi._errors import ModelError, suggestion
from gpupsi._model.chain import Chain
from gpupsi._model.expression import Scope
from gpupsi._model.fields import Field
from gpupsi._model.matrix_files import read_marca, read_matrix_market
from gpupsi._model.model import Model, override
from gpupsi._model.reading import SECTIONS
from gpupsi._model.text import read_text
from gpupsi._types import PathLike

_MATRIX_READERS = {".mtx": read_matrix_market, ".marca": read_marca}


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted((Path(__file__).parent.parent / "examples").glob("*.toml"))}


def load(path: PathLike, parameters: Mapping[str, float | str] | None = None) -> Any:
    """Read a network or an explicit chain from a file.

    Parameters
    ----------
    path : str or path
        A network in TOML or JSON, or a matrix in Matrix Market (``.mtx``) or MARCA (``.marca``)
        form. A name without a suffix that is not a file stands for the bundled example of that name.
    parameters : mapping, optional
        Values that replace those of the file's ``[parameters]``.

    Returns
    -------
    Model or Chain

    Raises
    ------
    ModelError
        Naming the file, the place in it and the cure.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(
            f"load takes a path, not a {type(path).__name__}. In code, use Model(...) or Chain(...)."
        )
    try:
        file = _locate(Path(path))
        if reader := _MATRIX_READERS.get(file.suffix.lower()):
            if parameters:
                raise ModelError("a matrix has no parameters to set.")
            return Chain(reader(read_text(file, _limits.MATRIX_BYTES)))
        data = _sections(read_text(file, _limits.MODEL_BYTES), file.suffix.lower())
        return Model(**override(data, parameters or {}))
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _locate(path: Path) -> Path:
    if os.path.exists(path) and not (os.path.isdir(path) and str(path) in examples()):
        return path
    if str(path) in examples():
        return examples()[str(path)]
    nearby = [
        file.name for kind in ("toml", "json", "mtx", "marca") for file in path.parent.glob(f"*.{kind}")
    ]
    raise ModelError(f"there is no such file or example. {suggestion(path.name, [*nearby, *examples()])}")


def _sections(text: str, suffix: str) -> dict[str, Any]:
    is_json = suffix == ".json" or text.lstrip().startswith("{")
    try:
        data = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except RecursionError:
        raise ModelError("lists or tables are nested too deeply. Flatten them.") from None
    except ValueError as error:
        cure = (
            "" if is_json else ' Put text, fractions and names with spaces or accents in straight "quotes".'
        )
        raise ModelError(f"this is not valid {'JSON' if is_json else 'TOML'}: {error}.{cure}") from None
    table = Field(data, "top level", Scope({})).table(
        ["queues"], [key for key in SECTIONS if key != "queues"]
    )
    return {key: field.value for key, field in table.items()}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table
