"""Finds a C++ compiler, and keeps what it builds."""

import atexit
import contextlib
import ctypes
import importlib.util
import itertools
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from gpupsi._backends.cpu import kernel_cache
from gpupsi._clock import compiling
from gpupsi._errors import BackendError, notice, notice_once

ADVICE = "install g++ or clang++, or run: pip install ziglang"

# Contraction is off so that every backend rounds a measure alike.
_FLAGS = (
    "-std=c++17",
    "-O2",
    "-ftree-vectorize",
    "-fPIC",
    "-fno-exceptions",
    "-fno-rtti",
    "-fno-stack-protector",
    "-fvisibility=hidden",
)
_FLAGS_FLOAT = ("-ffp-contract=off", "-fno-trapping-math", "-fno-math-errno", "-fno-strict-aliasing")


_LOWER_FLAG = "-O1"  # leaves out the vectoriser, where most compiler faults are
_SAME = "which gives the same samples."
_CURE = "Check that the disk has room, or set CXX to a recent GCC or Clang."
_finding = threading.Lock()
# Threads that want one kernel must get one copy of it: recorded calls hold its address.
_building = [threading.Lock() for _ in range(251)]


class CompileError(BackendError):
    """A compiler failed on a kernel."""


class Compiler(NamedTuple):
    command: tuple[str, ...]
    macros: str  # they tell the compiler's version and the CPU's features, and so key the cache

    @property
    def version(self) -> str:
        found = re.search(r'#define __VERSION__ "(.*)"', self.macros)
        return ("" if "__clang__" in self.macros else "GCC ") + (found.group(1) if found else "")

    @property
    def vector_bytes(self) -> int:
        if "__AVX512BW__" in self.macros:
            return 64
        return 32 if "__AVX2__" in self.macros else 16

    def library(self, source: str) -> ctypes.CDLL:
        """Compilers have bugs. So if this one fails, go on to lower flags and then to the others."""
        source, failures = f"#define VECTOR_BYTES {self.vector_bytes}\n{source}", list[str]()
        for compiler in _fallbacks(self):
            try:
                with _building[hash(source) % len(_building)]:
                    library = _library(compiler, source, kernel_cache.cache_folder())
            except CompileError as error:
                failures.append(str(error))
                continue
            if failures:
                flags = " with lower flags" if compiler.command[-1] == _LOWER_FLAG else ""
                notice_once(f"{failures[0]}; using {compiler.command[0]}{flags}, {_SAME}", "fallback")
            return library
        notice_once(f"{failures[0]}; using the slow numpy backend, {_SAME} {_CURE}", "no kernel")
        raise CompileError(f"{failures[0]}. {_CURE}")


def find_compiler() -> Compiler | None:
    with _finding:
        return _find(os.environ.get("CXX", ""), os.environ.get("PATH", ""))


def _fallbacks(first: Compiler) -> Iterator[Compiler]:
    seen = set[str]()
    others = map(_probe, map(tuple, _candidates("", os.environ.get("PATH", ""))))
    for compiler in itertools.chain([first], filter(None, others)):
        if (
            program := os.path.realpath(shutil.which(compiler.command[0]) or compiler.command[0])
        ) not in seen:
            seen.add(program)
            yield compiler
            yield compiler._replace(command=(*compiler.command, "-fno-tree-vectorize", _LOWER_FLAG))


def zig_command() -> list[str]:
    spec = importlib.util.find_spec("ziglang")
    binary = shutil.which("zig", path=str(Path(spec.origin).parent)) if spec and spec.origin else None
    return [binary, "cc"] if binary else []


@cache
def _find(chosen: str, path: str) -> Compiler | None:
    for command in _candidates(chosen, path):
        if compiler := _probe(tuple(command)):
            if chosen and command != _words(chosen):
                notice(f"CXX={chosen} does not work as GCC or Clang; using {command[0]}.")
            return compiler
    return None


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text, posix=os.name == "posix")
    except ValueError:
        return [text]


def _candidates(chosen: str, path: str) -> Iterator[list[str]]:
    yield _words(chosen)
    for name in ("c++", "g++", "clang++"):
        if found := shutil.which(name, path=path):
            yield [found]
    yield zig_command()


@cache
def _probe(command: tuple[str, ...]) -> Compiler | None:
    if not command:
        return None
    targeted = any(word.startswith(("-march", "-mcpu")) for word in command)
    native = ["-march=native"] if platform.machine().lower() in ("x86_64", "amd64") else ["-mcpu=native"]
    for target in [[]] if targeted else [native, []]:
        full = (*command, *target, *_FLAGS, *_FLAGS_FLOAT)
        try:
            macros = _run([*full, "-nostdinc", "-x", "c++", "-dM", "-E", os.devnull])
        except (OSError, BackendError):
            continue
        if "__GNUC__" in macros or "__clang__" in macros:
            wide = ["-mprefer-vector-width=512"] if "__AVX512BW__" in macros else []
            gcc = [] if "__clang__" in macros else ["-funswitch-loops", "-fvect-cost-model=dynamic"]
            return Compiler((*full, *wide, *gcc), "\n".join(sorted(macros.splitlines())))
    return None


def _run(command: list[str]) -> str:
    # zig keeps a cache of its own, in a home folder that may be read-only.
    scratch = {"ZIG_GLOBAL_CACHE_DIR": str(_scratch()), "ZIG_LOCAL_CACHE_DIR": str(_scratch())}
    with compiling():
        done = subprocess.run(
            command, capture_output=True, text=True, errors="replace", env=scratch | os.environ
        )
    if done.returncode:
        reason = re.search(r"error: (.*)", done.stderr) or re.search(r"(.+)", done.stderr)
        raise CompileError(
            f"{command[0]} failed on a kernel ({reason[1][:200] if reason else 'it gave no reason'})"
        )
    return done.stdout


@cache
def _scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="gpupsi-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@lru_cache(maxsize=256)
def _library(compiler: Compiler, source: str, root: Path) -> ctypes.CDLL:
    key = kernel_cache.digest("\0".join([source, *compiler.command, compiler.macros]).encode())
    if found := kernel_cache.find(root / key):
        return found
    with tempfile.TemporaryDirectory(dir=_scratch()) as folder:
        code, built = Path(folder, "kernel.cpp"), Path(folder, "kernel.so")
        bare = ["-nostdlib"] if sys.platform == "linux" else []
        try:
            code.write_text(source, encoding="utf-8")
            _run([*compiler.command, "-shared", *bare, str(code), "-o", str(built)])
            with contextlib.suppress(OSError):  # a cache that is read-only, full or barred from running code
                return ctypes.CDLL(str(kernel_cache.keep(built.read_bytes(), root / key)))
            return ctypes.CDLL(str(kernel_cache.keep(built.read_bytes(), _scratch() / key)))
        except OSError as error:
            raise BackendError(
                f"cannot build or load a kernel: {error}. Point GPUPSI_CACHE and TMPDIR at writable folders."
            ) from error
