"""The rig's cards as a test sees them: hardware that it may change, and a record of what was asked of it."""

import contextlib
import ctypes
import gc
import importlib
import itertools
from types import SimpleNamespace

import numpy as np

from gpupsi._backends.cuda import backend as cuda
from gpupsi._backends.cuda import devices
from gpupsi._backends.signatures import signatures
from tests.rig.loading import driver

MEMORY, MOST_CARDS = 8 << 30, 4


def _word(name):
    """A variable of driver.cpp."""

    def cell():
        return ctypes.c_uint64.in_dll(driver(), f"rig_{name}")

    return property(lambda _: cell().value, lambda _, value: setattr(cell(), "value", value))


class Machine:
    cards, is_late, architecture = _word("cards"), _word("is_late"), _word("arch")
    shown_bytes, usable_bytes, live_bytes = _word("shown_bytes"), _word("usable_bytes"), _word("live_bytes")
    streams, waits, downloaded = _word("streams"), _word("waits"), _word("downloaded")
    atomics, refusals, _touched = _word("atomics"), _word("refusals"), _word("touched")

    def __init__(self):
        self.launches, self.sources, self._rewrite = [], [], None

    def plug_in(self, schedule="late"):
        self.cards = MOST_CARDS
        self.cupy = importlib.import_module("cupy")
        self.cupy.get_default_memory_pool().used_bytes()  # CuPy counts the cards once, on first use
        self.cards, self.is_late = 1, schedule == "late"
        self.shown_bytes = self.usable_bytes = MEMORY
        self._touched = self.refusals = 0
        self._real_module, self.cupy.RawModule = self.cupy.RawModule, self._module
        return self

    def unplug(self):
        self.settle()
        self.cupy.RawModule, self.cards = self._real_module, 0
        if self._rewrite:
            self.forget()

    @property
    def touched(self):
        """The cards that have had a context."""
        return {card for card in range(64) if self._touched >> card & 1}

    def settle(self):
        """Lets all the work land that nothing has waited for."""
        driver().rig_finish_all()

    def forget(self):
        """So that cards are probed and checked again, as in a new process."""
        devices._probed.clear()
        cuda._checked.clear()

    def tamper(self, rewrite):
        """Plays a faulty compiler, which changes each source so."""
        self._rewrite = rewrite
        self.forget()

    @contextlib.contextmanager
    def short_of_memory(self, spare):
        gc.collect()
        self.cupy.get_default_memory_pool().free_all_blocks()
        self.usable_bytes = self.live_bytes + spare
        yield
        self.usable_bytes = MEMORY

    def _module(self, *, code, options=()):
        self.sources.append((code, options))
        module = self._real_module(code=self._rewrite(code) if self._rewrite else code, options=options)
        return SimpleNamespace(get_function=lambda name: _Kernel(self, module.get_function(name), code))


class _Kernel:
    """Records each launch, with its numbers by name."""

    def __init__(self, machine, function, source):
        vars(self).update(_machine=machine, _function=function, _source=source)

    def __setattr__(self, name, value):
        setattr(self._function, name, value)

    def __call__(self, grid, block, arguments, **keywords):
        cuda_, name = self._machine.cupy.cuda, self._function.name
        words = (int(word) for each in arguments for word in each.view(np.int64))
        scalars = dict(_integers(signatures(self._source).get(name, ()), words))
        where = {"device": cuda_.runtime.getDevice(), "stream": cuda_.get_current_stream().ptr}
        self._machine.launches.append(SimpleNamespace(kernel=name, scalars=scalars, **where))
        self._function(grid, block, arguments, **keywords)


def _integers(parameters, words):
    """By the names of the fields alone. Where two are alike, the last one counts."""
    for each in parameters:
        if each.fields:
            yield from _integers(each.fields, words)
            continue
        first, *_ = itertools.islice(words, each.words)
        if not each.is_pointer:
            yield each.name, first
