"""Compiled kernels on disk: a folder for each source, and in it a file that is named after its content."""

import contextlib
import ctypes
import hashlib
import os
from pathlib import Path

_MOST_BYTES = 2**26  # about two thousand kernels
_NAME = "[0-9a-f]" * 32  # nothing else in the folder is ours to remove


def cache_folder() -> Path:
    if chosen := os.environ.get("GPUPSI_CACHE"):
        return Path(chosen)
    import platformdirs

    return platformdirs.user_cache_path("gpupsi")


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def find(folder: Path) -> ctypes.CDLL | None:
    """Damage shows in the name, before the loader can crash on it."""
    for path in folder.glob("*.so"):
        with contextlib.suppress(OSError):
            if digest(path.read_bytes()) == path.stem:
                with contextlib.suppress(OSError):  # the cache may be read-only
                    os.utime(path)
                return ctypes.CDLL(str(path))
    return None


def keep(binary: bytes, folder: Path) -> Path:
    """No lock is needed: whoever renames last leaves the same bytes under the same name."""
    folder.mkdir(parents=True, exist_ok=True)
    temporary, path = folder / f"{os.urandom(8).hex()}.tmp", folder / f"{digest(binary)}.so"
    try:
        temporary.write_bytes(binary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    _prune(folder.parent, path)
    return path.absolute()


def _prune(root: Path, newest: Path) -> None:
    """Those used longest ago go first. A process that has loaded one keeps it, and any other builds it
    again."""
    entries = []
    for path in root.glob(f"{_NAME}/{_NAME}.so"):
        with contextlib.suppress(OSError):
            entries.append((path.stat(), path))
    size = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (size := size + status.st_size) > _MOST_BYTES and path != newest:
            with contextlib.suppress(OSError):
                path.unlink()
                path.parent.rmdir()
