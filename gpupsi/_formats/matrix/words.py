"""The lines and numbers of a matrix file, with errors that name the line."""

import math
from collections.abc import Iterator
from typing import NoReturn

from gpupsi._errors import ModelError

Line = tuple[int, list[str]]


def fail(line: int, problem: str) -> NoReturn:
    raise ModelError(f"line {line}: {problem}")


def lines_of(text: str) -> Iterator[Line]:
    for place, line in enumerate(text.split("\n"), 1):
        words = line.replace('"', " ").replace("−", "-").split()
        if words and words[0][0] not in "%#":
            yield place, words


def number(word: str, line: int) -> float:
    top, slash, bottom = word.lower().replace("d", "e").partition("/")  # Fortran writes 1.0D-3
    try:
        value = float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        value = math.nan
    if not math.isfinite(value):
        fail(line, f"{word[:40]!r} is not a finite number. Write it like 0.25, 2.5e-1 or 1/4.")
    return value


def whole(word: str, line: int, what: str, most: int, least: int = 1) -> int:
    value = number(word, line)
    if not value.is_integer() or not least <= value <= most:
        fail(line, f"{what} must be a whole number from {least} to {most:,}, but it is {word[:40]!r}.")
    return int(value)
