"""Calls into compiled CPU kernels, with the GIL released."""

import ctypes
import struct
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpupsi._backends.cpu.compiler import Compiler
from gpupsi._backends.signatures import bind, call_from_words, signatures
from gpupsi._types import Array

_CALL_WORDS = 32  # as in kernels/cpu/repeat.h
_local = threading.local()


class Library:
    def __init__(self, compiler: Compiler, source: str) -> None:
        self._signatures = signatures(source)
        entries = (
            f"ENTRY enter_{name}(const u64* words) {{ {call_from_words(name, signature)} }}\n"
            for name, signature in self._signatures.items()
        )
        library = compiler.library(source + "".join(entries))
        self._functions = {name: library[f"enter_{name}"] for name in self._signatures}
        for function in self._functions.values():
            function.restype = None

    def call(self, kernel: str, /, **arguments: Any) -> None:
        function, words = self._functions[kernel], bind(kernel, self._signatures[kernel], arguments, _address)
        if (calls := getattr(_local, "calls", None)) is None:
            function(struct.pack(f"{len(words)}Q", *words))
        else:
            address = ctypes.cast(function, ctypes.c_void_p).value
            calls.append([address, *words, *[0] * (_CALL_WORDS - 1 - len(words))])


@lru_cache(maxsize=256)
def library(compiler: Compiler, source: str) -> Library:
    return Library(compiler, source)


def libraries(compiler: Compiler, sources: list[str]) -> list[Library]:
    """Compiled side by side."""
    with ThreadPoolExecutor(len(sources)) as pool:
        return list(pool.map(partial(library, compiler), sources))


def recorded(work: Callable[[], None]) -> Array:
    """The calls that this work would make, for kernels/cpu/repeat.h. Their arrays must outlive it."""
    _local.calls = calls = list[list[int]]()
    try:
        work()
    finally:
        _local.calls = None
    return np.array(calls, np.uint64)


def _address(array: Any) -> Any:
    """Several times quicker than `array.ctypes`, which short launches would notice."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # read-only, or empty
        return array.ctypes.data
