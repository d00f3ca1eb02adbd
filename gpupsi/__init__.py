"""Exact samples from the steady state of finite queueing networks, by coupling from the past."""

from gpupsi._api.estimating import estimate, rare_event, solve, sweep
from gpupsi._api.files import load, read_samples
from gpupsi._api.paths import coupling_times, plot_envelopes, simulate
from gpupsi._api.sampling import sample, sample_batches, write_samples
from gpupsi._errors import BackendError, CouplingError, GpupsiError, ModelError
from gpupsi._model.chain import Chain
from gpupsi._model.model import Model
from gpupsi._results.confidence import Estimate
from gpupsi._results.estimates import Estimates, Sweep
from gpupsi._results.exact import Solution, Trajectory
from gpupsi._results.rare import RareEvent
from gpupsi._results.samples import ChainSamples, Samples
from gpupsi._results.times import CouplingTimes
from gpupsi._version import __version__

__all__ = [
    "BackendError",
    "Chain",
    "ChainSamples",
    "CouplingError",
    "CouplingTimes",
    "Estimate",
    "Estimates",
    "GpupsiError",
    "Model",
    "ModelError",
    "RareEvent",
    "Samples",
    "Solution",
    "Sweep",
    "Trajectory",
    "__version__",
    "coupling_times",
    "estimate",
    "load",
    "plot_envelopes",
    "rare_event",
    "read_samples",
    "sample",
    "sample_batches",
    "simulate",
    "solve",
    "sweep",
    "write_samples",
]
