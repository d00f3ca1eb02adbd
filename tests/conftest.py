import os

# Test processes share the cores, and a threaded BLAS crawls when it has to wait for one.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.rig import loading
from tests.rig.machine import Machine

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """The rig must be under CuPy before anything imports it. Only `-m gpu` wants a real driver."""
    if loading.IS_POSSIBLE and config.option.markexpr != "gpu":
        loading.driver()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = tuple(Path(__file__).with_name("slow.txt").read_text().splitlines()[1:])
    for item in items:
        if f"{item.path.name}::{item.name}".startswith(slow):
            item.add_marker(pytest.mark.slow)


@pytest.fixture
def machine():
    """One of the rig's cards, on the late schedule. A test may change the hardware before using it."""
    if not loading.IS_POSSIBLE:
        pytest.skip("the rig needs x86-64 Linux")
    plugged = Machine().plug_in()
    yield plugged
    plugged.unplug()


CARDS = ["late", pytest.param("eager", marks=pytest.mark.slow), pytest.param("gpu", marks=pytest.mark.gpu)]


def _named(request):
    if request.param in ("late", "eager"):
        request.getfixturevalue("machine").is_late = request.param == "late"
    return "cpu" if request.param == "cpu" else "cuda"


@pytest.fixture(params=["cpu", *CARDS])
def backend(request):
    """Every backend that must match the reference: the CPU, the rig under each schedule, and a real card."""
    return _named(request)


@pytest.fixture(params=CARDS)
def cuda(request):
    return _named(request)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import sys

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
