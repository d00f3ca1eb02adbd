"""The arguments of kernels, which neither ctypes nor CuPy checks.

They are declared once, in the prototype and the structs that it names. Every call gives them by name, is
checked against that, and becomes a list of 64-bit words.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

_TYPES = {"u8": "u1", "u16": "u2", "u32": "u4", "u64": "u8", "int": "i4", "i64": "i8", "double": "f8"}
_QUALIFIERS = ("const", "volatile", "__restrict__")
_WORD = 2**64 - 1


class Parameter(NamedTuple):
    name: str
    kind: str  # its type, or the one that it points to
    is_pointer: bool
    dtype: np.dtype[Any] | None = None  # None for a pointer to bytes or records, which any array may fill
    fields: tuple["Parameter", ...] = ()  # of a struct
    length: int = 0  # of an array of integers

    @property
    def words(self) -> int:
        return sum(field.words for field in self.fields) or self.length or 1

    def initialiser(self, words: Iterator[str]) -> str:
        """C++ that builds it from the next words."""
        if self.fields:
            return f"{self.kind}{{{', '.join(field.initialiser(words) for field in self.fields)}}}"
        values = ", ".join(
            f"({self.kind}{'*' if self.is_pointer else ''}){next(words)}" for _ in range(self.words)
        )
        return f"{{{values}}}" if self.length else values


Signature = tuple[Parameter, ...]


@lru_cache(maxsize=64)
def signatures(source: str) -> dict[str, Signature]:
    word = re.search(r"^typedef (\w+) Word;", source, re.MULTILINE)
    types = _TYPES | ({"Word": _TYPES[word[1]]} if word else {})

    def declared(text: str) -> Iterator[Parameter]:
        """Of a declaration such as `const u64 *a, *b`."""
        kind = next(word for word in re.findall(r"\w+", text) if word not in _QUALIFIERS)
        for part in text.split(","):
            name, length = re.findall(r"(\w+)(?:\[(\d+)\])?\s*$", part)[0]
            if "*" in part:
                yield Parameter(name, kind, True, np.dtype(types[kind]) if kind in types else None)
            elif kind in ("i64", "u64"):
                yield Parameter(name, kind, False, length=int(length or 0))
            elif struct := re.search(rf"^struct {kind} {{\n((?: +.*;\n)+)", source, re.MULTILINE):
                fields = (field for line in struct[1].split(";")[:-1] for field in declared(line))
                yield Parameter(name, kind, False, fields=tuple(fields))
            else:
                raise TypeError(
                    f"a kernel takes pointers, 64-bit integers and structs of them, not {text.strip()!r}"
                )

    prototypes = re.findall(r"^KERNEL (?:__launch_bounds__\(.*\)\s+)?(\w+)\(([^)]*)\)", source, re.MULTILINE)
    return {
        name: tuple(each for text in listed.split(",") for each in declared(text))
        for name, listed in prototypes
    }


def call_from_words(kernel: str, signature: Signature) -> str:
    """A C++ statement that calls the kernel with the arguments in an array `words`."""
    words = (f"words[{k}]" for k in range(sum(each.words for each in signature)))
    return f"{kernel}({', '.join(each.initialiser(words) for each in signature)});"


def bind(
    place: str, signature: Signature, arguments: Mapping[str, Any], address: Callable[[Any], int]
) -> list[int]:
    """The words, in the kernel's order. A struct is given as a mapping."""
    if len(arguments) != len(signature) or not all(each.name in arguments for each in signature):
        odd = sorted(arguments.keys() ^ {each.name for each in signature})
        raise TypeError(f"the call of {place} and its prototype differ in {odd}")
    words = []
    for name, _, is_pointer, dtype, fields, length in signature:
        value = arguments[name]
        if is_pointer:
            if (dtype is not None and value.dtype != dtype) or not value.flags.c_contiguous:
                raise TypeError(f"{name} of {place} must be a contiguous array of {dtype}")
            words.append(address(value))
        elif fields:
            words += bind(place, fields, value, address)
        elif length:
            words += (value[k] for k in range(length))
        else:
            words.append(int(value) & _WORD)
    return words
