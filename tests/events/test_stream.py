"""The event stream. Its values are frozen: stored results rest on them."""

import ctypes
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import gpupsi
from gpupsi import _version
from gpupsi._backends.base import Tuning
from gpupsi._backends.cpu.compiler import find_compiler
from gpupsi._codegen.sources import assemble, include
from gpupsi._events import stream as streams
from gpupsi._events.stream import Stream
from tests.helpers import ALARM, EVERYTHING, counted, counters, rows

PUBLISHED = [
    ([0] * 4, 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        0x299F31D0A4093822,
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]
FROZEN_NETWORK = [
    [0, 0, 0, 1, 0, -1, -1],
    [0, 1, 0, 0, 0, 0, -1],
    [0, 0, 0, 0, 1, -1, -1],
    [1, 0, 0, 0, 0, -1, -1],
    [0, 1, 1, 0, 1, 0, 1],
    [1, 0, 0, 0, 0, -1, -1],
]
FROZEN_CHAIN = [0, 0, 0, 0, 2, 0, 2, 2, 2, 0, 0, 2, 0, 1, 1, 2]


@pytest.mark.parametrize(("counter", "key", "output"), PUBLISHED)
def test_philox_matches_its_published_vectors(counter, key, output):
    assert [int(word) for word in streams.philox(counter, key)] == output
    source = assemble(
        include("common/philox.h") + "ENTRY once(Words* x, u64 key) { *x = philox(*x, key); }\n"
    )
    words = (ctypes.c_uint32 * 4)(*counter)
    find_compiler().library(source).once(words, ctypes.c_uint64(key))
    assert list(words) == output


def test_events_are_the_inverse_cdf_of_a_64_bit_uniform():
    rates = [0, *np.random.default_rng(1).random(3000), 0, 0]
    sums = np.cumsum([Fraction(rate) for rate in rates])
    found = streams.events(streams.thresholds(rates), Stream(7, 2**40, 5), np.array([3]), -203, 100)[:, 0]
    for time, event in enumerate(found, -203):
        word = int(streams.random_words(streams.TOP_BITS, time // 8, 2**40 + 3, 7)[time % 8 // 2])
        a, b = map(int, streams.random_words(streams.LOW_BITS, time, 2**40 + 3, 7)[:2])
        uniform = Fraction(((word >> 16 * (time % 2)) + 5) % 2**16 << 48 | a << 16 | b >> 16, 2**64)
        assert sums[event - 1] <= uniform * sums[-1] < sums[event]


def test_an_event_of_probability_1e_7_has_its_rate():
    """Were the 16 top bits alone to decide, it would come 0 times or 15,000 times."""
    events = 2**30
    count = counted(counters([0.3, 1e-7, 0.7 - 1e-7]), "cpu", 256, 0, events // 256)[1].sum()
    low, high = stats.poisson.interval(1 - ALARM, 1e-7 * events)
    assert 0 < low <= count <= high


@pytest.mark.parametrize(
    "rates",
    [
        [0, 1, 0, 0, 2, 0],
        [1, *[3e-6] * 5, 1],
        [1, *[1e-5] * 40, 1],
        np.arange(120.0),
        [1] * 29,
        [1, 2] * 32,
        np.arange(200.0),
        np.arange(300.0) ** 4,
    ],
    ids=["zeros", "tiny", "crowded", "120", "29 even", "64 even", "200", "300"],
)
@pytest.mark.parametrize("far", [0, 2**35 + 4], ids=["near", "past 2^32 blocks"])
def test_kernels_draw_the_same_events(backend, rates, far):
    system, begin, end = counters(rates), -far - 1003, -far + 1001
    events = streams.events(streams.thresholds(rates), Stream(11, 2**32 - 7), np.arange(70), begin, end)
    expected = np.array([np.bincount(column, minlength=len(rates)) for column in events.T]).T
    assert np.array_equal(counted(system, backend, 70, begin, end, Tuning(loop="table")), expected)


def test_samples_of_stream_version_1_are_frozen():
    assert _version.STREAM_VERSION == 1
    assert rows(gpupsi.sample(EVERYTHING, 6, seed=2026, start=2**33)).tolist() == FROZEN_NETWORK
    assert (
        gpupsi.sample(
            gpupsi.Chain([[0.5, 0.3, 0.2], [0.1, 0, 0.9], [1, 0, 0]]), 16, seed=2026
        ).states.tolist()
        == FROZEN_CHAIN
    )
