"""Errors that a user can mend, and the ways gpupsi talks to the user."""

import contextlib
import difflib
import importlib
import itertools
import logging
from collections.abc import Iterable, Iterator
from types import ModuleType

_log = logging.getLogger("gpupsi")
_said: dict[str, object] = {}


class GpupsiError(Exception):
    """Base of every error that a user can mend."""


class ModelError(GpupsiError):
    """A model, matrix or measure is invalid."""


class UnstableError(ModelError):
    """An unlimited queue grows without end."""

    @classmethod
    def at(cls, queue: str, problem: str, doubt: str = "") -> "UnstableError":
        return cls(
            f"queues.{queue}: this unlimited queue is unstable{doubt}: {problem}. "
            "Serve it faster, send it less, or give it a finite capacity."
        )


class TooLarge(GpupsiError):
    """The solver cannot take the model, or cannot vouch for its answer."""


class CouplingError(GpupsiError):
    """A sample did not couple within the horizon limit, or the model cannot couple."""


class BackendError(GpupsiError):
    """A backend is missing something, or failed."""


def notice(message: str) -> None:
    """One line on standard error, unless the application has set up logging."""
    _log.warning("gpupsi: %s", message)


def notice_once(message: str, topic: str = "") -> None:
    """At most once in a process for each topic, which by default is the message."""
    token = object()
    if _said.setdefault(topic or message, token) is token:
        notice(message)


@contextlib.contextmanager
def enough_memory(cure: str) -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        reason = f" ({error})" if str(error) else ""
        raise GpupsiError(f"out of memory{reason}. {cure}") from None


def abridged(items: Iterable[str], most: int) -> str:
    """The first few, between commas."""
    shown = list(itertools.islice(items, most + 1))
    return ", ".join([*shown[:most], "..."] if len(shown) > most else shown)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The cure for a misspelt name: the closest known one, or else the choices."""
    names = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(word.casefold(), names, n=1):
        return f"Did you mean {names[close[0]]!r}?"
    if not names:
        return "There are none."
    return f"Choose from: {abridged(names.values(), 16)}."


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise GpupsiError(
            f"this needs {package}, which could not be imported ({error}). "
            f"Install gpupsi's {extra!r} extra, or run: pip install {package}"
        ) from error
