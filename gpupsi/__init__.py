"""The steady state of queueing networks with no warm-up bias: exact samples, unbiased means, solutions."""

import importlib as _importlib
import typing as _typing

from gpupsi._version import __version__

if _typing.TYPE_CHECKING:
    from gpupsi._api.estimating import estimate, rare_event, solve, staff, sweep
    from gpupsi._api.files import load, read_samples
    from gpupsi._api.paths import coupling_times, plot_envelopes, simulate
    from gpupsi._api.sampling import sample, sample_batches, write_samples
    from gpupsi._api.through_time import first_passage, transient
    from gpupsi._errors import BackendError, CouplingError, GpupsiError, ModelError
    from gpupsi._model.chain import Chain
    from gpupsi._model.model import Model
    from gpupsi._results.confidence import Estimate
    from gpupsi._results.distribution import Distribution
    from gpupsi._results.estimates import Estimates, Sweep
    from gpupsi._results.exact import Solution, Trajectory
    from gpupsi._results.rare import RareEvent
    from gpupsi._results.samples import ChainSamples, Samples
    from gpupsi._results.staffing import Staffing
    from gpupsi._results.through_time import Passage, Transient
    from gpupsi._results.times import CouplingTimes

__all__ = [
    "BackendError",
    "Chain",
    "ChainSamples",
    "CouplingError",
    "CouplingTimes",
    "Distribution",
    "Estimate",
    "Estimates",
    "GpupsiError",
    "Model",
    "ModelError",
    "Passage",
    "RareEvent",
    "Samples",
    "Solution",
    "Staffing",
    "Sweep",
    "Trajectory",
    "Transient",
    "__version__",
    "coupling_times",
    "estimate",
    "first_passage",
    "load",
    "plot_envelopes",
    "rare_event",
    "read_samples",
    "sample",
    "sample_batches",
    "simulate",
    "solve",
    "staff",
    "sweep",
    "transient",
    "write_samples",
]

# Each name is imported when it is first used, so that a program pays only for what it calls.
_MODULES = {
    "_api.estimating": ("estimate", "rare_event", "solve", "staff", "sweep"),
    "_api.files": ("load", "read_samples"),
    "_api.paths": ("coupling_times", "plot_envelopes", "simulate"),
    "_api.sampling": ("sample", "sample_batches", "write_samples"),
    "_api.through_time": ("first_passage", "transient"),
    "_errors": ("BackendError", "CouplingError", "GpupsiError", "ModelError"),
    "_model.chain": ("Chain",),
    "_model.model": ("Model",),
    "_results.confidence": ("Estimate",),
    "_results.estimates": ("Estimates", "Sweep"),
    "_results.exact": ("Solution", "Trajectory"),
    "_results.rare": ("RareEvent",),
    "_results.samples": ("ChainSamples", "Samples"),
    "_results.distribution": ("Distribution",),
    "_results.staffing": ("Staffing",),
    "_results.through_time": ("Passage", "Transient"),
    "_results.times": ("CouplingTimes",),
}

if not _typing.TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                globals()[name] = found = getattr(_importlib.import_module(f"gpupsi.{module}"), name)
                return found
        raise AttributeError(f"module 'gpupsi' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
