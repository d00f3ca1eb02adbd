"""A clock that stands still while a compiler runs. That is done once for a model, so no time limit counts
it."""

import contextlib
import threading
import time
from collections.abc import Iterator

_lock = threading.Lock()
_compilers, _since, _paused = 0, 0.0, 0.0


def working_time() -> float:
    with _lock:
        return (_since if _compilers else time.monotonic()) - _paused


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    global _compilers, _since, _paused
    with _lock:
        if not _compilers:
            _since = time.monotonic()
        _compilers += 1
    try:
        yield
    finally:
        with _lock:
            _compilers -= 1
            if not _compilers:
                _paused += time.monotonic() - _since
