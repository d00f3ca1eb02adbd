"""The samples of a checkpoint: fixed-size records, appended to one file."""

import os
import zlib
from collections.abc import Callable, Iterator

import numpy as np

from gpupsi._results import layout as layouts
from gpupsi._results.layout import Arrays, Layout
from gpupsi._runs.atomic import writing
from gpupsi._runs.checkpoint import Checkpoint

_CHUNK_BYTES = 2**23


def spooled(
    checkpoint: Checkpoint, layout: Layout, n: int, draw: Callable[[int], Iterator[Arrays]]
) -> Iterator[Arrays]:
    """The first n samples: those stored, then those that `draw` adds after a given number."""
    if checkpoint.folder is None:
        yield from draw(0)
        return
    path, record = checkpoint.folder / "samples.bin", layouts.record_type(layout)
    done, checksum = checkpoint.state.get("done", 0), checkpoint.state.get("crc32", 0)
    # Unbuffered, so that what a full disk refuses is known at once.
    with writing(path), open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0) as file:
        found, rows = 0, max(1, _CHUNK_BYTES // record.itemsize)
        for at in range(0, done, rows):
            found = zlib.crc32(file.read(min(rows, done - at) * record.itemsize), found)
        if found != checksum:
            raise checkpoint.damaged("its samples fail their checksum")
        file.seek(0)
        for at in range(0, min(done, n), rows):
            stored = np.frombuffer(file.read(min(rows, done - at, n - at) * record.itemsize), record)
            yield {name: stored[name] for name in layout}
        if done >= n:
            return

        def update() -> None:
            with writing(path):
                os.fsync(file.fileno())  # the samples reach the disk before the state that counts them
            checkpoint.state |= {"done": progress[0], "crc32": progress[1]}

        progress = done, checksum
        with checkpoint.keeping(update) as save:
            for arrays in draw(done):
                data = memoryview(layouts.as_records(layout, arrays))
                after = progress[0] + layouts.length(arrays), zlib.crc32(data, progress[1])
                while data:
                    data = data[file.write(data) :]
                progress = after
                save()
                yield arrays
