"""A kernel's arguments are declared once, in its prototype. Every call names them, and is checked against
it."""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

_TYPES = {"u8": "u1", "u16": "u2", "u32": "u4", "u64": "u8", "int": "i4", "i64": "i8", "double": "f8"}
_QUALIFIERS = ("const", "volatile", "__restrict__")


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype[Any] | None  # None for a pointer to bytes or records, which any array may fill
    is_pointer: bool


Signature = tuple[Parameter, ...]


@lru_cache(maxsize=64)
def signatures(source: str) -> dict[str, Signature]:
    word = re.search(r"^typedef (\w+) Word;", source, re.MULTILINE)
    types = _TYPES | ({"Word": _TYPES[word[1]]} if word else {})

    def parameter(text: str) -> Parameter:
        kind, name = (word for word in re.findall(r"\w+", text) if word not in _QUALIFIERS)
        if "*" not in text and kind not in ("i64", "u64"):
            raise TypeError(f"a kernel takes pointers and 64-bit integers, not {text.strip()!r}")
        return Parameter(name, np.dtype(types[kind]) if kind in types else None, "*" in text)

    prototypes = re.findall(r"^KERNEL (?:__launch_bounds__\(.*\)\s+)?(\w+)\(([^)]*)\)", source, re.MULTILINE)
    return {name: tuple(map(parameter, listed.split(","))) for name, listed in prototypes}


@lru_cache(maxsize=1024)
def _scalar(dtype: np.dtype[Any], value: int) -> Any:
    """Most arguments are the same from launch to launch, and making one is slow."""
    return dtype.type(int(value))


def bind(
    kernel: str,
    signature: Signature,
    arguments: Mapping[str, Any],
    address: Callable[[Any], Any] | None = None,
) -> list[Any]:
    """The arguments in the kernel's order: ctypes and CuPy check nothing. For CuPy each number has its own
    type. With `address`, for ctypes, all are plain integers."""
    bound = []
    for name, dtype, is_pointer in signature:
        if (value := arguments.get(name)) is None:
            break
        if not is_pointer:
            bound.append(int(value) if address else _scalar(dtype, value))
        elif (dtype is not None and value.dtype != dtype) or not value.flags.c_contiguous:
            raise TypeError(f"{name} of {kernel} must be a contiguous array of {dtype}")
        else:
            bound.append(address(value) if address else value)
    if not len(arguments) == len(bound) == len(signature):
        odd = sorted(arguments.keys() ^ {name for name, _, _ in signature})
        raise TypeError(f"the call of {kernel} and its prototype differ in {odd}")
    return bound
