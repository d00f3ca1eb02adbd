"""The kernels' files: each stands alone, each call is checked, and none strays from its memory."""

import subprocess
import sys

import numpy as np
import pytest

from experiments.models import lowered
from experiments.nvrtc import ARCHITECTURES
from gpupsi._backends.cpu import follower
from gpupsi._backends.cpu import loops as cpu_loops
from gpupsi._backends.cpu.compiler import CompileError, find_compiler
from gpupsi._backends.cpu.library import Library
from gpupsi._backends.cuda.layout import lay_out
from gpupsi._codegen.sources import KERNELS, assemble, include
from tests.helpers import ROOT, SMALL, environment

ROUTINE_SIZES = "REALS", "COUNTS", "CELLS", "WRITTEN_REALS", "WRITTEN_COUNTS", "ROOM"


@pytest.mark.parametrize("name", sorted(str(path.relative_to(KERNELS)) for path in KERNELS.glob("*/*")))
def test_each_file_compiles_by_itself(tmp_path, name):
    system = lowered(SMALL._network)
    on_gpu = lay_out(system, 8, ARCHITECTURES[80], "registers" if "word_ops" in name else "shared").headers
    headers = cpu_loops.generated(system, find_compiler(), 8, "mixed")[0]
    headers |= cpu_loops.generated(system, find_compiler(), 8, "lanes")[0] | follower.generated(system, 8)[0]
    headers |= on_gpu if name.startswith("cuda") else {}
    headers["sizes"] += (
        f"constexpr int STACK = 4, {' = 2, '.join(ROUTINE_SIZES)} = 2;\n#define WIDE_PARTS 1\n"
    )
    headers["routine"] = "typedef Count Cell; template <class... All> Count step(All...);"
    (tmp_path / "generated").mkdir()
    for header, text in headers.items():
        (tmp_path / "generated" / f"{header}.h").write_text("#pragma once\n" + text)
    shim = ["-include", ROOT / "tests" / "sanitizers" / "shim.h"] * name.startswith("cuda")
    line = [
        "g++",
        "-std=c++17",
        "-fsyntax-only",
        "-I",
        KERNELS,
        "-I",
        tmp_path,
        *shim,
        "-x",
        "c++",
        KERNELS / name,
    ]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_call_is_checked_against_the_prototype():
    source = include("common/portable.h") + "KERNEL fill(double* out, i64 count) { out[0] = count; }\n"
    library, out = Library(find_compiler(), assemble(source)), np.zeros(4)
    library.call("fill", count=-3, out=out)
    assert out[0] == -3
    for arguments in (
        {"out": out},
        {"out": out, "size": 1},
        {"out": out[::2], "count": 1},
        {"out": out.astype("f"), "count": 1},
    ):
        with pytest.raises(TypeError, match="fill"):
            library.call("fill", **arguments)


def test_a_struct_that_lacks_a_field_does_not_compile():
    """NVRTC does not warn of one, and has miscompiled one. Each of its files is also built here."""
    source = include("common/philox.h") + "KERNEL fill(u32* out) { *out = Words{1, 2, 3, 4}.d; }\n"
    Library(find_compiler(), assemble(source))
    with pytest.raises(CompileError, match="missing"):
        Library(find_compiler(), assemble(source.replace("3, 4", "3")))


def sanitized(script, sanitizers, *runtimes):
    paths = [subprocess.check_output(["g++", f"-print-file-name={name}"], text=True) for name in runtimes]
    env = environment(
        SANITIZE=sanitizers,
        LD_PRELOAD=" ".join(map(str.strip, paths)),
        ASAN_OPTIONS="detect_leaks=0",
        CXX=f"env -u LD_PRELOAD {sys.executable} {ROOT / 'tests' / 'sanitizers' / 'compiler.py'}",
    )
    line = [sys.executable, "-m", f"tests.sanitizers.{script}"]
    done = subprocess.run(
        line, cwd=ROOT, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    before, agreed, control = done.stdout.partition("all agree")
    assert agreed and "Sanitizer" not in before and "runtime error" not in before and done.returncode, (
        done.stdout[-3000:]
    )
    return control


def test_under_the_address_and_undefined_behaviour_sanitizers():
    """The script ends with a write beyond an array, as its own control."""
    assert "heap-buffer-overflow" in sanitized(
        "every_kernel", "address,undefined", "libasan.so", "libubsan.so"
    )


def test_under_the_thread_sanitizer():
    """The script ends with a race, as its own control."""
    assert "data race" in sanitized("threads", "thread", "libtsan.so")
