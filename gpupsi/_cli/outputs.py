"""Where a command's results go. Destinations are claimed before the work starts."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpupsi._errors import GpupsiError, import_extra
from gpupsi._runs.atomic import check_writable, replacing

_PICTURES = (".png", ".svg", ".pdf")


def as_json(data: Any) -> str:
    return json.dumps(data, allow_nan=False)


def check_distinct(*paths: str | None) -> None:
    real = [os.path.realpath(path) for path in paths if path]
    for path in (path for path in real if real.count(path) > 1):
        raise GpupsiError(f"{path} is named twice, and would be overwritten. Give each file its own name.")


def check_suffix(path: str, allowed: tuple[str, ...]) -> str:
    if (suffix := Path(path).suffix.lower()) not in allowed:
        raise GpupsiError(
            f"{path}: this can be written as {', '.join(allowed)}. End the name with one of these."
        )
    return suffix


def table_writer(path: str | None) -> Callable[[Any], None]:
    if path is None:
        return lambda _: None
    is_json = check_suffix(path, (".csv", ".json")) == ".json"
    check_writable(path)

    def write(result: Any) -> None:
        with replacing(path) as file:
            file.write((as_json(result.to_dict()) + "\n" if is_json else result._data().csv()).encode())

    return write


def picture_writer(path: str | None) -> Callable[[Callable[[], Any]], None]:
    if path is None:
        return lambda _: None
    suffix = check_suffix(path, _PICTURES)
    import_extra("matplotlib", "plot").use("Agg")
    check_writable(path)

    def write(draw: Callable[[], Any]) -> None:
        with replacing(path) as file:
            draw().savefig(file, format=suffix[1:], dpi=130)

    return write
