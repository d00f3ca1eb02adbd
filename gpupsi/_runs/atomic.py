"""Files that appear under their name only once they are whole."""

import contextlib
import glob
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gpupsi._errors import GpupsiError
from gpupsi._types import PathLike


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turns a failure to write into an error that says what to do."""
    try:
        yield
    except OSError as error:
        raise GpupsiError(
            f"cannot write {path}: {error.strerror or error}. Check that its folder exists, is writable and "
            "has room. Earlier results are untouched, and a run with a checkpoint can be resumed."
        ) from error


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block succeeds. Entering it proves that it can."""
    target = Path(os.path.realpath(path))
    with writing(path):
        if target.is_dir():
            raise IsADirectoryError("it is a folder")
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise PermissionError("it is read-only, or not a plain file")
        _remove_abandoned(target)
        temporary = target.with_name(f".{target.name}.{os.urandom(4).hex()}.partial")
        try:
            with temporary.open("xb") as file:
                is_claimed(file)
                yield file
                file.flush()
                os.fsync(file.fileno())
                if os.name != "posix":  # Windows renames no open file; elsewhere the claim is kept to the end
                    file.close()
                os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


class _Proven(Exception):
    pass


def check_writable(path: PathLike) -> None:
    with contextlib.suppress(_Proven), replacing(path):
        raise _Proven


def is_claimed(file: BinaryIO) -> bool | None:
    """Whether another holds the file's lock; None if there are no locks here. If not, it is taken until
    the file is closed or the process ends."""
    try:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (ImportError, OSError):
        return None
    return False


def _remove_abandoned(target: Path) -> None:
    """What killed runs left behind may be as large as the result."""
    for path in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
        with contextlib.suppress(OSError), path.open("rb") as file:
            if path.stat().st_size and is_claimed(file) is False:
                path.unlink()
