"""What is particular to the CUDA backend, and the strictness of the stand-in that checks it."""

import importlib.util
import itertools
import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpupsi
from experiments import machine_code, nvrtc
from experiments.models import WIDE, tandem
from gpupsi._backends import cuda as cuda_backend
from gpupsi._backends.compiled import batch_source
from gpupsi._backends.cuda_layout import lay_out
from gpupsi._backends.devices import NVRTC_OPTIONS
from gpupsi._backends.signatures import signatures
from gpupsi._cli.main import main
from gpupsi._codegen.patterns import word_bits
from gpupsi._events.lowering import lower
from gpupsi._methods.draws.run import SampleRun
from gpupsi._runs import cluster
from gpupsi._runs.options import Options
from tests.compatibility.record import MODELS
from tests.helpers import (
    EVERYTHING,
    SMALL,
    START,
    draw,
    environment,
    opened,
    queue,
    reference,
    rows,
    run,
)
from tests.standin import cupy as standin


def advances(machine):
    return [launch for launch in machine.launches if launch.kernel == "advance"]


@pytest.mark.parametrize("bits", [8, 32])
def test_global_memory_path(cuda, bits):
    assert np.array_equal(
        rows(draw(EVERYTHING, 333, start=START, backend=cuda, loop="global", least_bits=bits)),
        reference(EVERYTHING),
    )


def test_layout_follows_the_models_size(machine):
    small, large, huge = (opened(tandem(size, 1), "cuda").layout for size in (3, 330, 800))
    assert small.shared_boxes and small.shared_bytes < 48 * 1024
    assert large.shared_boxes and large.block < small.block
    assert not huge.shared_boxes


def test_over_48_kb_of_shared_memory(machine):
    machine.attributes |= {"MaxSharedMemoryPerMultiprocessor": 233472, "MaxSharedMemoryPerBlockOptin": 232448}
    assert opened(tandem(150, 1), "cuda").layout.shared_bytes > 48 * 1024


def test_long_horizons_run_in_segments(cuda, monkeypatch):
    monkeypatch.setattr(cuda_backend, "_LAUNCH_SECONDS", 0.0)
    monkeypatch.setattr(cuda_backend, "_FIRST_LAUNCH_OPERATIONS", 1)
    assert np.array_equal(rows(draw(SMALL, 333, start=START, backend=cuda)), reference(SMALL))


def test_segments_are_bounded_and_the_unfinished_are_compacted(machine):
    opened(SMALL, "cuda")
    machine.launches.clear()
    draw(SMALL, 1000, backend="cuda", first_horizon=64)
    draw(SMALL, 3, backend="cuda", first_horizon=2**16)
    past = [launch.scalars for launch in advances(machine) if launch.scalars["seed"] == 1]  # not the pilot's
    counts = [launch["count"] for launch in past if launch["end"] == 0 and launch["width"] == 1000]
    assert counts[0] == 1000 and counts == sorted(counts, reverse=True) and 0 < counts[-1] < 200
    long = [(launch["begin"], launch["end"]) for launch in past if launch["width"] == 3]
    assert long[0][0] == -(2**16) and long[-1][1] == 0 and len(long) > 3
    assert all(end == begin for (_, end), (begin, _) in itertools.pairwise(long))
    # Before the speed is known a launch is short, and then grows at most fourfold.
    lengths = [end - begin for begin, end in long]
    assert lengths[0] < 2**11 and all(new <= 4 * old + 32 for old, new in itertools.pairwise(lengths))


def test_out_of_memory_halves_the_batch(machine):
    expected = draw(SMALL, 20_000)
    opened(SMALL, "cuda")
    machine.allocatable = 40_000
    machine.launches.clear()
    assert np.array_equal(draw(SMALL, 20_000, backend="cuda", batch=16_384).counts, expected.counts)
    widths = {launch.scalars["width"] for launch in advances(machine) if launch.scalars["seed"] == 1}
    assert machine.refusals and 40_000 / 64 < max(widths) <= 16_384 / 2


@pytest.mark.gpu
def test_out_of_memory_on_a_real_card():
    pool = importlib.import_module("cupy").get_default_memory_pool()
    expected = draw(SMALL, 10**6)
    pool.free_all_blocks()
    pool.set_limit(size=pool.total_bytes() + 2**19)
    try:
        assert np.array_equal(draw(SMALL, 10**6, backend="cuda").counts, expected.counts)
    finally:
        pool.set_limit(size=0)


def test_no_memory_at_all_is_an_error(machine):
    machine.allocatable = 100
    with pytest.raises(gpupsi.BackendError, match="out of memory"):
        gpupsi.sample(SMALL, 10, backend="cuda")


def test_batches_follow_the_free_memory(machine):
    roomy = opened(SMALL, "cuda").largest
    machine.memory = 2**18
    assert opened(SMALL, "cuda").largest < roomy / 10


def test_results_cross_the_bus_once(machine):
    opened(SMALL, "cuda")
    machine.downloaded = 0
    gpupsi.sample(SMALL, 6000, seed=1, backend="cuda")
    boxes, machine.downloaded = machine.downloaded, 0
    gpupsi.estimate(SMALL, 6000, seed=1, backend="cuda")
    assert 4 * 6000 <= boxes < 4.4 * 6000 and machine.downloaded < 6000


def test_samples_can_stay_on_the_device(cuda, tmp_path):
    samples = gpupsi.sample(EVERYTHING, 333, seed=1, start=START, on_device=True, backend=cuda)
    assert isinstance(samples.counts, sys.modules["cupy"].ndarray)
    assert np.array_equal(samples["d"].get(), reference(EVERYTHING)[:, 3])
    samples.save(tmp_path / "s.npz")
    assert np.array_equal(rows(gpupsi.read_samples(tmp_path / "s.npz")), reference(EVERYTHING))
    assert "333 samples" in repr(samples)


def test_two_gpus_give_the_same_as_one(machine):
    machine.devices = 2
    one = gpupsi.sample(SMALL, 20_000, seed=1, device=1)
    assert {launch.device for launch in advances(machine)} == {1}
    machine.launches.clear()
    assert np.array_equal(gpupsi.sample(SMALL, 20_000, seed=1, device="all").counts, one.counts)
    assert {launch.device for launch in advances(machine) if launch.scalars["seed"] == 1} == {0, 1}
    assert dict(gpupsi.estimate(SMALL, 9000, seed=1, device=[0, 1])) == dict(
        gpupsi.estimate(SMALL, 9000, seed=1, backend="cpu")
    )
    with pytest.raises(gpupsi.BackendError, match=r"Choose from \[0, 1\]"):
        gpupsi.sample(SMALL, 1, device=2)


@pytest.mark.parametrize(("device", "touched"), [(None, {0}), (1, {1}), ([3, 2], {2, 3})])
def test_only_the_cards_asked_for_are_touched(machine, device, touched):
    machine.devices = 4
    gpupsi.estimate(SMALL, 9000, seed=1, device=device)
    gpupsi.sample(SMALL, 9, on_device=True, device=min(touched))
    assert machine.contexts == touched


def test_control_leaving_a_device_block_touches_card_0(machine):
    machine.devices = 2
    with sys.modules["cupy"].cuda.Device(1):
        assert machine.contexts == {1}
    assert machine.contexts == {0, 1}


def test_a_workers_threads_spread_over_its_cards_and_streams(machine):
    machine.devices, job = 2, pickle.dumps(SampleRun(SMALL, 99, Options(seed=1)).job)
    for _ in range(4):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(cluster.run_range, cluster._release(), "spread", [job], "cuda", 0, 99).result()
    cluster.abandon("spread")
    used = {(launch.device, launch.stream) for launch in advances(machine)}
    assert sorted(device for device, _ in used) == [0, 0, 1, 1]


def test_auto_takes_a_gpu_and_info_shows_it(machine, capsys):
    assert gpupsi.estimate(SMALL, 10, seed=1).backend == "cuda"
    assert main(["info"]) == 0 and "GPU 0: Stand-in, sm_86" in capsys.readouterr().out


def test_without_a_device(machine):
    machine.devices = 0
    assert gpupsi.estimate(SMALL, 10, seed=1).backend == "cpu"
    with pytest.raises(gpupsi.BackendError, match="shows no GPU"):
        gpupsi.sample(SMALL, 1, backend="cuda")


def test_without_nvrtc(machine, caplog):
    def missing(_):
        raise RuntimeError("CuPy failed to load libnvrtc.so.13")

    machine.tamper = missing
    assert gpupsi.estimate(SMALL, 10, seed=1).backend == "cpu" and "libnvrtc" in caplog.text
    with pytest.raises(gpupsi.BackendError, match=r"libnvrtc.*cuda13"):
        gpupsi.sample(SMALL, 1, backend="cuda")


def test_without_a_driver_the_command_says_so():
    done = run("sample", "two_queues", "--backend", "cuda", env={"CUDA_VISIBLE_DEVICES": ""})
    assert done.returncode == 1 and ("no NVIDIA driver" in done.stderr or "shows no GPU" in done.stderr)
    assert len(done.stderr.splitlines()) == 1


def test_a_miscompiled_kernel_is_an_error_even_on_auto(machine):
    machine.tamper = lambda source: source.replace("0xBB67AE85u", "0xBB67AE84u")
    with pytest.raises(gpupsi.BackendError, match="disagrees with the reference"):
        gpupsi.sample(queue(), 10)


def test_the_first_use_check_runs_every_kernel(machine):
    opened(queue(), "cuda")
    assert {launch.kernel for launch in machine.launches} == {
        name for source, _ in machine.sources for name in signatures(source)
    }


@pytest.mark.parametrize(
    "fault",
    [
        ("sums[at + item] += sign", "sums[at + item] -= sign"),
        ("(offset + slot)", "(slot)"),
        ("= share;", "= 2 * share;"),
    ],
    ids=["accumulate", "export_counts", "resample"],
)
def test_a_fault_in_any_kernel_is_an_error(machine, fault):
    machine.tamper = lambda source: source.replace(*fault)
    with pytest.raises(gpupsi.BackendError, match="disagrees"):
        gpupsi.sample(queue(), 10)


def test_control_the_shim_shows_a_missing_barrier(machine):
    machine.tamper = lambda source: source.replace(
        "INLINE void wait_for_block() { __syncthreads(); }", "INLINE void wait_for_block() {}"
    )
    with pytest.raises(gpupsi.BackendError, match="disagrees"):
        gpupsi.sample(queue(), 10)


KERNELS = """typedef long long i64;
extern __shared__ __align__(16) unsigned shared_words[];
extern "C" __global__ void fill(double* out, i64 count) {
    out[threadIdx.x % count] = shared_words[count - 1] = 1;
}
extern "C" __global__ void stray(i64 count) { if (threadIdx.x < count) __syncthreads(); }
"""


def test_the_stand_in_rejects_what_a_device_would_get_wrong(machine):
    cupy = sys.modules["cupy"]
    module = cupy.RawModule(code=KERNELS)
    fill, out, four = module.get_function("fill"), cupy.zeros((4,), np.float64), np.int64(4)
    fill((1,), (4,), (out, four), shared_mem=16)
    assert out.get().tolist() == [1] * 4
    for grid, block, arguments, shared, complaint in [
        (1, 4, (out,), 16, "1 arguments"),
        (1, 4, (out, 4), 16, "passed for i64"),
        (1, 4, (out, np.int32(4)), 16, "passed for i64"),
        (1, 4, (cupy.zeros((4,), np.float32), four), 16, "float32"),
        (1, 4, (np.zeros(1), four), 16, "host"),
        (1, 4, (cupy.zeros((8,), np.float64)[::2], four), 16, "non-contiguous"),
        (1, 4, (cupy.asarray(np.zeros((2, 2), order="F")), four), 16, "non-contiguous"),
        (0, 4, (out, four), 16, "grid"),
        (2**31, 4, (out, four), 16, "grid"),
        (1, 1025, (out, four), 16, "block"),
        (1, 4, (out, four), 49 * 1024, "too much shared"),
        (1, 4, (out, four), 12, "beyond the shared"),
    ]:
        with pytest.raises(standin.Misuse, match=complaint):
            fill((grid,), (block,), arguments, shared_mem=shared)
    with pytest.raises(standin.Misuse, match="barrier"):
        module.get_function("stray")((1,), (8,), (four,))


REAL_CUPY = """
import functools, json, sys, cupy
from cupy.cuda import runtime
paths, attributes = json.load(sys.stdin)
for path in paths:
    functools.reduce(getattr, path.split("."), cupy)
assert all(hasattr(runtime, "cudaDevAttr" + name) for name in attributes)
assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
assert issubclass(runtime.CUDARuntimeError, RuntimeError)
cupy.RawModule(code="", options=("--std=c++17",))
import gpupsi._backends.devices as devices
assert devices.survey().gpus or "driver" in devices.survey().missing
"""


def test_the_stand_in_offers_only_what_the_real_cupy_has():
    def paths(owner, prefix=""):
        for name, value in vars(owner).items():
            if not name.startswith("_") or name in ("__enter__", "__exit__", "__getitem__", "__call__"):
                yield prefix + name
                if isinstance(value, type | standin.SimpleNamespace):
                    yield from paths(value, f"{prefix}{name}.")

    offered = [*paths(standin.build(standin.Machine())), "cuda.Device.id"]
    assert "RawKernel.max_dynamic_shared_size_bytes" in offered
    query = json.dumps([offered, list(standin.ATTRIBUTES)])
    done = subprocess.run(
        [sys.executable, "-c", REAL_CUPY], input=query, text=True, capture_output=True, env=environment()
    )
    assert done.returncode == 0, done.stderr


def source_for(model, architecture, **keywords):
    system = lower(model._network)
    return lay_out(system, word_bits(system), nvrtc.ARCHITECTURES[architecture], **keywords).source


def test_cupy_is_given_the_sources_that_are_compiled_here(machine):
    machine.attributes |= nvrtc.ARCHITECTURES[80]
    opened(SMALL, "cuda")
    assert machine.sources[-2:] == [
        (source, NVRTC_OPTIONS) for source in (source_for(SMALL, 80), batch_source(8))
    ]


@pytest.mark.parametrize(("number", "name"), [*enumerate([*MODELS, *WIDE, "everything", "global"])])
def test_nvrtc_compiles_each_model_without_spills(number, name):
    """The models take the targets in turn. Delta, below, is built for all."""
    model = WIDE.get(name) or (gpupsi.load(name) if name in MODELS else EVERYTHING)
    architecture = list(nvrtc.ARCHITECTURES)[number % len(nvrtc.ARCHITECTURES)]
    # Comparing 32 queues' bounds at once takes about all of a thread's 255 registers.
    allowed = 512 if name == "shortest of 32" else 0
    assert (
        nvrtc.compile_for(
            source_for(model, architecture, force_global=name == "global"), architecture
        ).spilled
        <= allowed
    )


@pytest.mark.parametrize(("bits", "architecture"), [*zip(itertools.cycle([8, 16, 32]), nvrtc.ARCHITECTURES)])
def test_nvrtc_compiles_the_other_kernels_without_spills(bits, architecture):
    assert nvrtc.compile_for(batch_source(bits), architecture).spilled == 0


def test_kernels_are_compiled_with_the_flags_that_cupy_adds():
    assert {"-ftz=true", "--device-as-default-execution-space"} <= set(nvrtc.cupy_flags())


def test_control_spills_are_seen():
    assert (
        nvrtc.compile_for(
            source_for(WIDE["fork to 16"], 80), 80, (*NVRTC_OPTIONS, "--maxrregcount=24")
        ).spilled
        > 0
    )


@pytest.mark.parametrize("architecture", nvrtc.ARCHITECTURES)
def test_delta_takes_at_most_fifty_instructions_an_event(architecture):
    # Philox alone takes five, and the step reads and writes four bounds.
    assert 15 < machine_code.figures(gpupsi.load("delta"), architecture).instructions <= 50
