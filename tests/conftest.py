import os

# Test processes share the cores, and a threaded BLAS crawls when it has to wait for one.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.standin import cupy as standin

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = tuple(Path(__file__).with_name("slow.txt").read_text().splitlines()[1:])
    for item in items:
        if f"{item.path.name}::{item.name}".startswith(slow):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def machine(monkeypatch):
    """A stand-in GPU, whose hardware a test may change before using it."""
    return standin.install(monkeypatch)


@pytest.fixture(params=["cpu", "stand-in", pytest.param("gpu", marks=pytest.mark.gpu)])
def backend(request):
    """Every backend that must match the reference."""
    if request.param == "stand-in":
        request.getfixturevalue("machine")
    return "cpu" if request.param == "cpu" else "cuda"


@pytest.fixture(params=["stand-in", pytest.param("gpu", marks=pytest.mark.gpu)])
def cuda(request):
    if request.param == "stand-in":
        request.getfixturevalue("machine")
    return "cuda"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import sys

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
