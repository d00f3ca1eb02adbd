"""gpupsi's own model files, in TOML or JSON."""

import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpupsi._errors import ModelError
from gpupsi._model.fields import Field
from gpupsi._model.measurements import with_measurements
from gpupsi._model.model import Model, override, plain
from gpupsi._model.reading import SECTIONS
from gpupsi._model.scope import Scope


def looks_native(text: str) -> bool:
    return bool(re.search(r"""^\s*(\{|\[+\s*["']?[a-z]{5}|[\w."']+\s*=\s*[^;,|\s])""", text, re.I | re.M))


def read_native(text: str, suffix: str, parameters: Mapping[str, Any], folder: Path = Path()) -> Model:
    return Model(
        **override(
            with_measurements({k: plain(v, k) for k, v in _sections(text, suffix).items()}, folder),
            parameters,
        )
    )


def write_native(model: Model, as_json: bool) -> str:
    import tomli_w

    if as_json:
        return json.dumps(model.to_dict(), indent=1, ensure_ascii=False) + "\n"
    # One section at a time, so that they keep their order. Each entry of a list gets a table of its own.
    data = _without_nulls(model.to_dict())
    parts = [tomli_w.dumps({"notes": data.pop("notes")})] if "notes" in data else []
    if isinstance(data.get("classes"), list):
        data["classes"] = {name: {} for name in data["classes"]}
    for section, value in data.items():
        for entry in value if isinstance(value, list) else [value]:
            lines = "".join(f"{_key(key)} = {_inline(item)}\n" for key, item in entry.items())
            parts.append((f"[[{section}]]\n" if isinstance(value, list) else f"[{section}]\n") + lines)
    return "\n".join(parts)


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value


def _key(key: str) -> str:
    import tomli_w

    return tomli_w.dumps({key: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    import tomli_w

    if isinstance(value, dict):
        return (
            f"{{ {', '.join(f'{_key(key)} = {_inline(item)}' for key, item in value.items())} }}"
            if value
            else "{}"
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").rstrip("\n")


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
