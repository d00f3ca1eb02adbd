"""The compiler search, the cache, and other compilers and instruction sets."""

import json
import os
import shlex
import shutil
import subprocess

import numpy as np
import pytest

import gpupsi
from gpupsi import _errors
from gpupsi._backends import processors
from gpupsi._backends.cpu import compiler, kernel_cache
from gpupsi._backends.self_check import agrees_with_reference
from tests.helpers import (
    ALARM,
    EVERYTHING,
    FAULTS,
    START,
    command,
    covers,
    draw,
    environment,
    opened,
    queue,
    reference,
    rows,
    run,
)

ZIG = shlex.join(compiler.zig_command())
SYSTEM_CLANG = ["clang++"] if shutil.which("clang++") else []
NARROWER = ["g++ -mno-avx512f"] if compiler.find_compiler().vector_bytes == 64 else []
JOB = "estimate", "fork_join", "-n", "500", "--seed", "1", "--json"


def expected():
    return gpupsi.estimate(gpupsi.load("fork_join"), 500, seed=1).to_dict()["measures"]


@pytest.mark.parametrize(
    "chosen", [*SYSTEM_CLANG, ZIG, "g++ -march=x86-64", "g++ -march=x86-64-v2", *NARROWER]
)
def test_other_compilers_and_instruction_sets(monkeypatch, chosen):
    monkeypatch.setenv("CXX", chosen)
    found = compiler.find_compiler()
    assert shlex.join(found.command).startswith(chosen)
    assert "x86-64" not in chosen or "__AVX2__" not in found.macros
    for choices in {"loop": "lanes", "split": 10**4}, {"loop": "mixed", "least_bits": 16}:
        assert np.array_equal(rows(draw(EVERYTHING, 333, start=START, **choices)), reference(EVERYTHING))
    for loop in "lanes", "table":
        assert agrees_with_reference(opened(gpupsi.load("delta"), "cpu", loop=loop))
    chain = gpupsi.Chain([[0.5, 0.5], [0.2, 0.8]])
    assert np.array_equal(
        *(gpupsi.sample(chain, 50, seed=1, backend=name).states for name in ("cpu", "numpy"))
    )


@pytest.mark.parametrize("loop", ["lanes", "table"])
def test_the_layout_of_the_widest_vectors_is_right_on_any_machine(monkeypatch, loop):
    class Widest(compiler.Compiler):
        vector_bytes = 64

    monkeypatch.setenv("CXX", ZIG)  # GCC is slow to split vectors that are too wide
    command, macros = compiler.find_compiler()
    monkeypatch.setattr(processors, "find_compiler", lambda: Widest(command, macros + "\n"))
    assert agrees_with_reference(opened(gpupsi.load("critical_line"), "cpu", loop=loop))


@pytest.mark.parametrize("name", ["g++", *SYSTEM_CLANG])
def test_avx512_code_compiles_on_any_machine(monkeypatch, name):
    monkeypatch.setenv("CXX", f"{name} -march=skylake-avx512")
    assert opened(gpupsi.load("critical_line"), "cpu", loop="lanes").granule == 64


def test_the_ziglang_wheel_is_the_last_resort(monkeypatch, caplog):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert (
        shlex.join(compiler.find_compiler().command).startswith(ZIG) and "CXX=no-such-compiler" in caplog.text
    )


def test_without_a_compiler_auto_runs_on_numpy_and_says_so_once(monkeypatch, caplog):
    fast = expected()
    monkeypatch.setenv("PATH", "/nowhere")
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setattr(compiler, "zig_command", list)
    monkeypatch.setattr(_errors, "_said", {})
    assert expected() == expected() == fast
    assert len(caplog.messages) == 1 and "numpy" in caplog.text and "pip install ziglang" in caplog.text
    with pytest.raises(gpupsi.BackendError, match="needs a C\\+\\+ compiler"):
        gpupsi.sample(EVERYTHING, 1, backend="cpu")


def test_eight_processes_fill_an_empty_cache_and_damage_is_mended(tmp_path):
    env = environment(GPUPSI_CACHE=tmp_path)
    processes = [subprocess.Popen(command(*JOB), env=env, stdout=subprocess.PIPE) for _ in range(8)]
    assert [json.loads(process.communicate()[0])["measures"] for process in processes] == [expected()] * 8
    entries = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    assert 2 <= len(entries) <= 4  # one for each source, however many processes built it
    for (path, whole), keep in zip(entries.items(), (0, 5000, 0, 5000), strict=False):
        path.write_bytes(whole[:keep])
    assert json.loads(run(*JOB, env={"GPUPSI_CACHE": tmp_path}).stdout)["measures"] == expected()
    assert {path: path.read_bytes() for path in tmp_path.glob("*/*")} == entries


def test_the_cache_is_used_and_is_keyed_by_the_cpu(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUPSI_CACHE", str(tmp_path))
    source, found, builds, build = (
        'extern "C" [[gnu::visibility("default")]] int seven() { return 7; }',
        compiler.find_compiler(),
        [],
        compiler._run,
    )
    monkeypatch.setattr(compiler, "_run", lambda line: builds.append(line) or build(line))
    for each in found, found, found._replace(macros=found.macros + "#define __ANOTHER_FEATURE__ 1"):
        compiler._library.cache_clear()
        assert each.library(source).seven() == 7
    assert len(builds) == 2


def test_the_cache_is_bounded_and_keeps_what_is_used_and_what_is_not_ours(tmp_path, monkeypatch):
    def build(number):
        for path in tmp_path.glob("*/*.so"):  # a file's times are too coarse to order builds this close
            os.utime(path, (path.stat().st_mtime - 10,) * 2)
        compiler._library.cache_clear()
        assert (
            compiler.find_compiler()
            .library(f'extern "C" [[gnu::visibility("default")]] int f() {{ return {number}; }}')
            .f()
            == number
        )
        return max(tmp_path.glob("*/*.so"), key=lambda path: path.stat().st_mtime_ns)

    monkeypatch.setenv("GPUPSI_CACHE", str(tmp_path))
    (foreign := tmp_path / "mine" / "own.so").parent.mkdir()
    foreign.write_bytes(bytes(10**5))
    first, second = build(1), build(2)
    monkeypatch.setattr(kernel_cache, "_MOST_BYTES", 2.5 * first.stat().st_size)
    assert build(1) == first
    third = build(3)
    assert set(tmp_path.glob("*/*.so")) == {foreign, first, third} and not second.parent.exists()


def test_a_cache_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("GPUPSI_CACHE", str(tmp_path / "file" / "cache"))
    assert (
        compiler.find_compiler()
        .library('extern "C" [[gnu::visibility("default")]] int eight() { return 8; }')
        .eight()
        == 8
    )


def test_gcc_builds_the_splitter_of_wide_counts_for_avx512(monkeypatch, caplog):
    monkeypatch.setenv("CXX", "g++ -march=skylake-avx512")
    monkeypatch.setattr(_errors, "_said", {})
    assert opened(gpupsi.load(FAULTS / "tandem_255.toml"), "cpu").follower._kernels and not caplog.text


def test_the_tandem_of_255_has_its_exact_mean():
    found = gpupsi.estimate(gpupsi.load(FAULTS / "tandem_255.toml"), 64, seed=1, confidence=1 - ALARM)
    assert covers(found["customers"], 255.828097)


@pytest.mark.parametrize(
    ("fails", "rescue"),
    [
        (lambda line: "-O1" not in line, "lower flags"),
        (lambda line: "zig" not in line[0], "zig"),
        (bool, "numpy"),
    ],
    ids=["flags", "compiler", "numpy"],
)
def test_a_failing_compiler_gives_way_with_one_notice(monkeypatch, caplog, tmp_path, fails, rescue):
    def faulty(line, build=compiler._run):
        if "-shared" in line and fails(line):
            raise compiler.CompileError(f"{line[0]} failed on a kernel (internal error)")
        return build(line)

    model = queue(3, arrivals=len(rescue))  # no other test has built it
    chain = gpupsi.Chain([[0.5, 0.5], [0.2, 0.8]])
    monkeypatch.setenv("GPUPSI_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_run", faulty)
    monkeypatch.setattr(_errors, "_said", {})
    for each in [chain] + [model] * (rescue == "numpy"):
        found, expected = (
            gpupsi.sample(each, 20, seed=1, backend=name).to_pandas() for name in ("cpu", "numpy")
        )
        assert found.equals(expected)
    assert len(caplog.messages) == 1 and rescue in caplog.text and "internal error" in caplog.text
