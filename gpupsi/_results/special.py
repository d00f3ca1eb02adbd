"""SciPy's special functions, which take longer to import than a small estimate takes to run."""

import contextlib
import importlib
import importlib.util
import sys
from typing import Any

_PACKAGE = "scipy.special"
_NEEDED = ("stdtrit", "ndtri", "gammaincinv", "gammainccinv", "betaincinv", "betainccinv")
_bare: list[Any] = []


def functions() -> Any:
    return _bare[0] if _bare else importlib.import_module(_PACKAGE)


def load_bare() -> None:
    """Nearly all that time goes to wrappers for other array libraries, so take the compiled functions alone.
    An empty package stands in meanwhile: this is for the command, before another thread can want it. If SciPy
    is laid out otherwise, the whole package is imported later."""
    if _PACKAGE in sys.modules or not (spec := importlib.util.find_spec(_PACKAGE)):
        return
    sys.modules[_PACKAGE] = importlib.util.module_from_spec(spec)
    with contextlib.suppress(Exception):
        found = importlib.import_module(f"{_PACKAGE}._ufuncs")
        if all(hasattr(found, name) for name in _NEEDED):
            _bare.append(found)
    del sys.modules[_PACKAGE]
