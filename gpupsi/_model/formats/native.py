"""gpupsi's own model files, in TOML or JSON."""

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from gpupsi._errors import ModelError
from gpupsi._model.expression import Scope
from gpupsi._model.fields import Field
from gpupsi._model.model import Model, override
from gpupsi._model.reading import SECTIONS


def looks_native(text: str) -> bool:
    return bool(re.search(r"""^\s*(\{|\[+\s*["']?[a-z]{5}|[\w."']+\s*=\s*[^;,|\s])""", text, re.I | re.M))


def read_native(text: str, suffix: str, parameters: Mapping[str, Any]) -> Model:
    return Model(**override(_sections(text, suffix), parameters))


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
