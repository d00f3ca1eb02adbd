"""What is particular to the CUDA backend, on the rig."""

import importlib.util
import itertools
import pickle
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import gpupsi
from experiments import machine_code, nvrtc
from experiments.machine_code import jump_figures
from experiments.models import WIDE, cycle, in_pairs, lowered, tandem
from gpupsi._analysis.facts import facts_of
from gpupsi._backends import compiled
from gpupsi._backends.base import Slots, Tuning
from gpupsi._backends.compiled import batch_source
from gpupsi._backends.cpu.follower import CpuFollower
from gpupsi._backends.cuda import queue as cuda_queue
from gpupsi._backends.cuda.devices import NVRTC_OPTIONS
from gpupsi._backends.cuda.layout import lay_out
from gpupsi._backends.numpy.backend import exact_sums
from gpupsi._backends.signatures import signatures
from gpupsi._cli import benchmark
from gpupsi._cli.main import main
from gpupsi._codegen.patterns import word_bits
from gpupsi._events.stream import Stream
from gpupsi._methods.draws.run import SampleRun
from gpupsi._methods.pairs.pilot import pairs_spec
from gpupsi._runs import cluster
from gpupsi._runs.options import Options
from tests import jmt_files as jmt
from tests.compatibility.record import MODELS
from tests.helpers import (
    EVERYTHING,
    SMALL,
    START,
    counted,
    counters,
    draw,
    environment,
    opened,
    queue,
    reference,
    rows,
    run,
)

TINY = queue()  # for jobs of many samples, which the rig runs slowly


def advances(machine):
    return [launch for launch in machine.launches if launch.kernel == "advance"]


@pytest.mark.parametrize("bits", [8, 32])
def test_global_memory_path(cuda, bits):
    assert np.array_equal(
        rows(draw(EVERYTHING, 333, start=START, backend=cuda, loop="global", least_bits=bits)),
        reference(EVERYTHING),
    )


@pytest.mark.parametrize(
    ("model", "home", "bits"),
    [
        (tandem(6, 254, 1.5), "registers", 8),
        (tandem(3, 3, 1.5), "registers", 16),
        (gpupsi.load("cox_tandem"), "registers", 8),
        (in_pairs(2, 3, 2.0), "registers", 8),
        (cycle([1, 2, 3], 4), "registers", 8),
        (tandem(3, 127, 1.5), "shared", 8),
        (tandem(3, 128, 1.5), "shared", 8),
        (queue(5, servers=3, arrivals=4), "shared", 8),
    ],
)
def test_packed_boxes_step_as_the_reference_does(cuda, model, home, bits):
    """A backend checks itself as it opens."""
    assert opened(model, cuda, loop=home, least_bits=bits).layout.storage == home


@pytest.mark.parametrize("home", ["registers", "shared"])
@pytest.mark.parametrize("rates", [[1, 2, 3], [1, 3e-6, 0, 3e-6, 1]], ids=["ties", "crowded"])
def test_whole_blocks_draw_the_references_events(cuda, rates, home):
    system = counters(rates)
    found, expected = (counted(system, each, 70, -3003, 3001, Tuning(home)) for each in (cuda, "numpy"))
    assert np.array_equal(found, expected)


def test_layout_follows_the_models_size():
    system = {size: lowered(tandem(size, 1)._network) for size in (3, 20, 600, 1600)}
    tiny, small, large, huge = (lay_out(each, 8, nvrtc.ARCHITECTURES[89]) for each in system.values())
    assert [each.storage for each in (tiny, small, large, huge)] == [
        "registers",
        "shared",
        "shared",
        "global",
    ]
    assert small.shared_bytes < 48 * 1024 and large.block < small.block


def test_over_48_kb_of_shared_memory(machine):
    assert opened(tandem(370, 1), "cuda").layout.shared_bytes > 48 * 1024


def test_long_horizons_run_in_segments(cuda, monkeypatch):
    monkeypatch.setattr(cuda_queue, "_LAUNCH_SECONDS", 0.0)
    monkeypatch.setattr(cuda_queue, "_FIRST_WORK", 1)
    assert np.array_equal(rows(draw(SMALL, 333, start=START, backend=cuda)), reference(SMALL))


def test_segments_are_bounded_and_the_unfinished_are_compacted(machine):
    opened(SMALL, "cuda")
    machine.launches.clear()
    draw(SMALL, 1000, backend="cuda", threads=1, first_horizon=64)
    draw(SMALL, 3, backend="cuda", threads=1, first_horizon=2**18)
    past = [launch.scalars for launch in advances(machine) if launch.scalars["seed"] == 1]  # not the pilot's
    counts = [launch["count"] for launch in past if launch["end"] == 0 and launch["width"] == 1000]
    assert counts[0] == 1000 and counts == sorted(counts, reverse=True) and 0 < counts[-1] < 200
    long = [(launch["begin"], launch["end"]) for launch in past if launch["width"] == 3]
    assert long[0][0] == -(2**18) and long[-1][1] == 0 and len(long) > 2
    assert all(end == begin for (_, end), (begin, _) in itertools.pairwise(long))
    # Before the speed is known a launch is short, and then grows at most fourfold.
    lengths = [end - begin for begin, end in long]
    assert lengths[0] < 2**14 and all(new <= 4 * old + 32 for old, new in itertools.pairwise(lengths))


def test_out_of_memory_halves_the_batch(machine):
    expected = draw(TINY, 60_000)
    opened(TINY, "cuda")
    machine.launches.clear()
    with machine.short_of_memory(60_000):
        found = draw(TINY, 60_000, backend="cuda", batch=32_768, threads=1)
    widths = {launch.scalars["width"] for launch in advances(machine) if launch.scalars["seed"] == 1}
    assert np.array_equal(found.counts, expected.counts)
    assert machine.refusals and 60_000 / 64 < max(widths) <= 32_768 / 2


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
    opened(SMALL, "cuda")
    with machine.short_of_memory(100), pytest.raises(gpupsi.BackendError, match="out of memory"):
        gpupsi.sample(SMALL, 10, backend="cuda")


def test_batches_follow_the_free_memory(machine):
    roomy = opened(SMALL, "cuda").largest
    machine.shown_bytes = 2**18
    assert opened(SMALL, "cuda").largest < roomy / 10


def test_results_cross_the_bus_once(machine):
    opened(TINY, "cuda")
    machine.downloaded = 0
    gpupsi.sample(TINY, 60_000, seed=1, backend="cuda")
    boxes, machine.downloaded = machine.downloaded, 0
    gpupsi.estimate(TINY, 60_000, measures="q", seed=1, backend="cuda")
    assert 60_000 <= boxes < 1.2 * 60_000 and machine.downloaded < 60_000


def test_samples_can_stay_on_the_device(cuda, tmp_path):
    samples = gpupsi.sample(EVERYTHING, 333, seed=1, start=START, on_device=True, backend=cuda)
    assert isinstance(samples.counts, sys.modules["cupy"].ndarray)
    assert np.array_equal(samples["d"].get(), reference(EVERYTHING)[:, 3])
    samples.save(tmp_path / "s.npz")
    assert np.array_equal(rows(gpupsi.read_samples(tmp_path / "s.npz")), reference(EVERYTHING))
    assert "333 samples" in repr(samples)


def test_no_late_work_overwrites_samples_on_the_device(machine):
    for n in 9, 9, 30, 60:
        counts = gpupsi.sample(SMALL, n, seed=1, on_device=True).counts
        machine.settle()
        assert np.array_equal(counts.get(), draw(SMALL, n).counts)


def test_fifty_calls_hold_no_more_device_memory_than_five(machine):
    def held_after(calls):
        for _ in range(calls):
            gpupsi.sample(TINY, 300, seed=1, on_device=True)
            gpupsi.estimate(TINY, 64, seed=1, method="pairs", backend="cuda")
        return machine.live_bytes, machine.streams

    assert held_after(5) == held_after(45)


def test_files_and_rare_events_go_through_the_command(machine, tmp_path, capsys):
    text = jmt.single(jmt.exp(1.5), jmt.law("Erlang", 4, 2), [("Response Time", "q", "c")], size=5)
    (tmp_path / "m.jsimg").write_text(text)
    for line in (
        f"estimate {tmp_path / 'm.jsimg'} -n 300",
        "rare rare_overflow -n 2 --level <learnt> --particles 2 --steps 8 --ramp 60 --rounds 100",
    ):
        printed = []
        for backend in "cuda", "cpu":
            assert main([*line.split(), "--seed", "1", "--backend", backend]) == 0
            printed.append(capsys.readouterr().out)
        assert printed[0] == printed[1]
    assert "e-1" in printed[0]  # the target was reached
    assert {"advance", "rounds"} <= {launch.kernel for launch in machine.launches}


def test_two_gpus_give_the_same_as_one(machine):
    machine.cards = 2
    one = gpupsi.sample(TINY, 20_000, seed=1, device=1)
    assert {launch.device for launch in advances(machine)} == {1}
    machine.launches.clear()
    assert np.array_equal(gpupsi.sample(TINY, 20_000, seed=1, device="all").counts, one.counts)
    assert {launch.device for launch in advances(machine) if launch.scalars["seed"] == 1} == {0, 1}
    assert dict(gpupsi.estimate(TINY, 9000, seed=1, device=[0, 1])) == dict(
        gpupsi.estimate(TINY, 9000, seed=1, backend="cpu")
    )
    with pytest.raises(gpupsi.BackendError, match=r"Choose from \[0, 1\]"):
        gpupsi.sample(TINY, 1, device=2)


@pytest.mark.parametrize(("device", "touched"), [(None, {0}), (1, {1}), ([3, 2], {2, 3})])
def test_only_the_cards_asked_for_are_touched(machine, device, touched):
    machine.cards = 4
    gpupsi.estimate(TINY, 9000, seed=1, device=device)
    gpupsi.sample(TINY, 9, on_device=True, device=min(touched))
    assert machine.touched == touched


def test_control_leaving_a_device_block_touches_card_0(machine):
    machine.cards = 2
    with machine.cupy.cuda.Device(1):
        assert machine.touched == {1}
    assert machine.touched == {0, 1}


def test_a_workers_threads_spread_over_its_cards_and_streams(machine):
    machine.cards, job = 2, pickle.dumps(SampleRun(SMALL, 99, Options(seed=1)).job)
    for _ in range(4):
        with ThreadPoolExecutor(1) as thread:
            thread.submit(cluster.run_range, cluster._release(), "spread", [job], "cuda", 0, 99).result()
    cluster.abandon("spread")
    used = {(launch.device, launch.stream) for launch in advances(machine)}
    assert sorted(device for device, _ in used) == [0, 0, 1, 1]


def test_auto_takes_a_gpu_and_info_shows_it(machine, capsys):
    assert gpupsi.estimate(SMALL, 10, seed=1).backend == "cuda"
    assert main(["info"]) == 0 and "GPU 0: PTX on the CPU, sm_86" in capsys.readouterr().out


def test_without_a_device(machine):
    machine.cards = 0
    assert gpupsi.estimate(SMALL, 10, seed=1).backend == "cpu"
    with pytest.raises(gpupsi.BackendError, match="shows no GPU"):
        gpupsi.sample(SMALL, 1, backend="cuda")


def test_without_nvrtc(machine, caplog):
    def missing(_):
        raise RuntimeError("CuPy failed to load libnvrtc.so.13")

    machine.tamper(missing)
    assert gpupsi.estimate(SMALL, 10, seed=1).backend == "cpu" and "libnvrtc" in caplog.text
    with pytest.raises(gpupsi.BackendError, match=r"libnvrtc.*cuda13"):
        gpupsi.sample(SMALL, 1, backend="cuda")


def test_without_a_driver_the_command_says_so():
    done = run("sample", "two_queues", "--backend", "cuda", env={"CUDA_VISIBLE_DEVICES": ""})
    assert done.returncode == 1 and ("no NVIDIA driver" in done.stderr or "shows no GPU" in done.stderr)
    assert len(done.stderr.splitlines()) == 1


def test_a_miscompiled_kernel_is_an_error_even_on_auto(machine):
    machine.tamper(lambda source: source.replace("0xCD9E8D57u", "0xCD9E8D55u"))
    with pytest.raises(gpupsi.BackendError, match="disagrees with the reference"):
        gpupsi.sample(queue(), 10)


def test_the_first_use_check_runs_every_kernel(machine):
    machine.forget()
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
        ("step * __popc(alike)", "step"),
    ],
    ids=["accumulate", "export_counts", "resample", "count_values"],
)
def test_a_fault_in_any_kernel_is_an_error(machine, fault):
    machine.tamper(lambda source: source.replace(*fault))
    with pytest.raises(gpupsi.BackendError, match="disagrees"):
        gpupsi.sample(queue(), 10)


KERNELS = """typedef long long i64;
extern __shared__ __align__(16) unsigned shared_words[];
extern "C" __global__ void fill(double* out, i64 at) { out[at] = 1; }
extern "C" __global__ void pass_on(double* out, i64 waits) {
    shared_words[threadIdx.x] = 1;
    if (waits) __syncthreads();
    out[threadIdx.x] = shared_words[0];
}
"""


@pytest.mark.parametrize("waits", [0, 1])
def test_control_the_rig_shows_a_missing_barrier(machine, waits):
    out = machine.cupy.zeros((64,), np.float64)
    kernel = machine.cupy.RawModule(code=KERNELS).get_function("pass_on")
    kernel((1,), (64,), (out, np.int64(waits)), shared_mem=256)
    assert (out.get() == 1).all() == waits


def test_control_the_rig_aborts_on_a_stray_write(machine):
    script = f"""from tests.rig.machine import Machine
cupy = Machine().plug_in().cupy
out = cupy.zeros(4)
cupy.RawModule(code={KERNELS!r}).get_function("fill")((1,), (1,), (out, 100))
out.get()"""
    done = subprocess.run([sys.executable, "-c", script], text=True, capture_output=True, env=environment())
    assert done.returncode and "rig: fill: 8 bytes of global memory" in done.stderr


def source_for(model, architecture, **keywords):
    system = lowered(model._network)
    return lay_out(system, word_bits(system), nvrtc.ARCHITECTURES[architecture], **keywords).source()


def test_cupy_is_given_the_sources_that_are_compiled_here(machine):
    machine.forget()
    opened(SMALL, "cuda")
    assert machine.sources[-2:] == [
        (source, NVRTC_OPTIONS) for source in (source_for(SMALL, 89), batch_source(8))
    ]


@pytest.mark.parametrize(("number", "name"), [*enumerate([*MODELS, *WIDE, "everything", "global"])])
def test_nvrtc_compiles_each_model_without_spills(number, name):
    """The models take the targets in turn. Delta, below, is built for all."""
    model = WIDE.get(name) or (gpupsi.load(name) if name in MODELS else EVERYTHING)
    architecture = list(nvrtc.ARCHITECTURES)[number % len(nvrtc.ARCHITECTURES)]
    # Comparing 32 queues' bounds at once takes about all of a thread's 255 registers.
    allowed = 512 if name == "shortest of 32" else 0
    assert nvrtc.compile_for(source_for(model, architecture, wanted=name), architecture).spilled <= allowed


@pytest.mark.parametrize(("bits", "architecture"), [*zip(itertools.cycle([8, 16, 32]), nvrtc.ARCHITECTURES)])
def test_nvrtc_compiles_the_other_kernels_without_spills(bits, architecture):
    assert nvrtc.compile_for(batch_source(bits), architecture).spilled == 0


def test_kernels_are_compiled_with_the_flags_that_cupy_adds():
    assert {"-ftz=true", "--device-as-default-execution-space"} <= set(nvrtc.cupy_flags())


def test_control_spills_are_seen():
    crowded = source_for(WIDE["fork to 16"], 80).replace("(BLOCK, RESIDENT_BLOCKS)", "(1024, 2)")
    assert nvrtc.compile_for(crowded, 80).spilled > 0


@pytest.mark.parametrize(
    ("name", "architecture", "most"),
    [
        *(("delta", each, 30) for each in nvrtc.ARCHITECTURES),
        ("batch_tandem", 80, 30),
        ("cox_tandem", 90, 45),
    ],
)
def test_instructions_for_an_event(name, architecture, most):
    found = machine_code.figures(lowered(gpupsi.load(name)._network), architecture)
    # Philox alone takes five, and the step reads and writes four bounds.
    assert 15 < found.instructions <= most and not found.spilled and found.occupancy >= 0.5


@pytest.mark.parametrize(("name", "architecture"), [("rare_overflow", 80), ("critical_line", 120)])
def test_nvrtc_compiles_the_rounds_without_spills(name, architecture):
    layout = lay_out(
        pairs_spec(facts_of(gpupsi.load(name)._network)).system, 8, nvrtc.ARCHITECTURES[architecture]
    )
    assert nvrtc.compile_for(layout.source("rounds", 16), architecture).spilled == 0


@pytest.mark.parametrize(("name", "architecture"), [("kanban_line", 80), ("two_machines", 120)])
def test_nvrtc_compiles_the_jump_loop_without_spills(name, architecture):
    _, registers, spilled, instructions = jump_figures(name, architecture)
    assert registers < 255 and spilled == 0 and instructions > 100


ENSEMBLE = {"level": "<learnt>", "particles": 9, "rounds": 12, "replicates": 3, "seed": 1}


def test_an_ensembles_rounds_share_a_launch(machine):
    gpupsi.rare_event(queue(3, arrivals=0.01), "q == 3", **ENSEMBLE | {"rounds": 40})
    mine = [launch for launch in machine.launches if launch.scalars.get("rounds") == 40]
    assert {launch.kernel for launch in mine} == {"rounds"} and len(mine) < 10


def test_a_fault_in_the_rounds_is_an_error(machine):
    machine.tamper(lambda source: source.replace("if (is_tilted) ensemble", "if (false) ensemble"))
    with pytest.raises(gpupsi.BackendError, match="disagrees"):
        gpupsi.rare_event(queue(3, arrivals=0.01), "q == 3", **ENSEMBLE)


def test_a_large_replicate_is_resampled_by_several_blocks_in_bounded_launches(machine, monkeypatch):
    monkeypatch.setattr("gpupsi._backends.cuda.backend._LONGEST_ROUND", 0)
    monkeypatch.setattr(compiled, "_MOST_FOR_A_BLOCK", 500)
    monkeypatch.setattr(compiled, "_MOST_WEIGHED", 700)
    keywords = ENSEMBLE | {"particles": 400, "rounds": 6}
    found, expected = (
        gpupsi.rare_event(queue(3, arrivals=0.01), "q == 3", backend=each, **keywords)
        for each in ("cuda", "numpy")
    )
    assert np.array_equal(found.replicates, expected.replicates) and found.replicates.all()
    calls = [launch.scalars for launch in machine.launches if launch.scalars.get("rounds") == 6]
    assert all(call["blocks"] > 1 and call["end"] - call["begin"] <= 700 for call in calls)
    assert any(call["begin"] for call in calls)


def test_a_warp_sums_before_any_atomic(machine):
    card, size = opened(SMALL, "cuda"), 3200
    boxes, values = card.new_boxes(size), card.upload(np.random.default_rng(0).random((1, 1, size)))
    card.advance(boxes, Slots(size), Stream(1, 0), 0, 0, fresh=True)
    made = []

    def counted_atomics(result):
        machine.settle()
        made.append(machine.atomics)
        machine.atomics = 0
        return result

    counted_atomics(None)
    assert counted_atomics(card.uncoupled(boxes, Slots(size))).size == size
    counted_atomics(card.count_values(card.zeros((1, 99), np.uint64), boxes, Slots(size), 1))
    assert counted_atomics(card.total(values, 1)) == [exact_sums(card.download(values).ravel())]
    assert [0 < atomics <= size // 32 for atomics in made[1:]] == [True] * 3


def test_the_host_waits_only_for_results(machine):
    card = opened(SMALL, "cuda")
    boxes, machine.waits = card.new_boxes(64), 0
    for time in range(0, 80, 8):
        card.advance(boxes, Slots(64), Stream(1, 0), time, time + 8, fresh=not time)
    assert machine.waits == 0
    card.download(boxes)
    assert machine.waits == 1


@pytest.mark.parametrize("is_late", [True, False])
def test_control_on_the_late_schedule_a_copy_arrives_only_after_the_wait(machine, is_late):
    cupy, machine.is_late = machine.cupy, is_late
    host = np.frombuffer(cupy.cuda.alloc_pinned_memory(24), float, 3)
    host[:] = 0
    with cupy.cuda.Stream(non_blocking=True) as stream:
        cupy.asarray(np.ones(3)).get(stream=stream, out=host, blocking=False)
        assert host.any() != is_late
        stream.synchronize()
    assert host.all()


def test_a_card_runs_one_batch_while_the_host_has_another(machine):
    gpupsi.sample(TINY, 20_000, seed=1)
    assert len({launch.stream for launch in advances(machine) if launch.scalars["seed"] == 1}) == 2


def test_splitting_for_a_card_takes_several_cores(machine, monkeypatch):
    threads, split = set(), CpuFollower.split
    monkeypatch.setattr(
        CpuFollower, "split", lambda *given: threads.add(threading.current_thread().name) or split(*given)
    )
    model = gpupsi.load("needs_splitting")
    assert np.array_equal(
        rows(draw(model, 400, backend="cuda", threads=3)), rows(draw(model, 400, threads=1))
    )
    assert len({name for name in threads if "split" in name}) > 1


@pytest.mark.parametrize("is_faulty", [False, True])
def test_info_benchmark_checks_and_times_a_card(machine, monkeypatch, capsys, is_faulty):
    monkeypatch.setattr(benchmark, "_SECONDS", 0)
    monkeypatch.setattr(benchmark, "_CHECKED", benchmark._CHECKED[:1])
    monkeypatch.setattr(benchmark, "_JOBS", {"small": partial(benchmark._samples, "negative_customers")})
    machine.tamper(lambda source: source.replace("0xD2511F53u", "0xD2511F51u") if is_faulty else source)
    assert main(["info", "--benchmark"]) == is_faulty
    block = capsys.readouterr().out
    assert (
        block.startswith("```")
        and "PTX on the CPU" in block
        and ("GPU 0, small a second: FAILED" in block) == is_faulty
    )
    assert re.search(
        r"batch_tandem +ok +" + ("FAILED" if is_faulty else r"ok\nsmall a second +[\d,]+ +[\d,]+\n"), block
    )
