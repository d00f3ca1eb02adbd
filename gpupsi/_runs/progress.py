"""A progress bar on standard error, which appears only once the work has proved long."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 1.0  # shorter work needs no bar, and is spared the import


class Progress:
    def __init__(self, wanted: bool | None, label: str, total: int | None, done: int) -> None:
        self._wanted = (sys.stderr is not None and sys.stderr.isatty()) if wanted is None else wanted
        self._label, self._total, self._done = label, total, done
        self._due = time.monotonic() + _QUIET_SECONDS
        self._bar: Any = None

    def advance(self, count: int = 0, horizon: int = 0) -> None:
        """While nothing is finished, the horizon reached shows that the work goes on."""
        label = f"{self._label}, horizon {horizon:,}" if horizon > 0 and not count else self._label
        self._done += count
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done, description=label)
        elif self._wanted and time.monotonic() > self._due:
            from rich import console, progress

            columns = *progress.Progress.get_default_columns(), progress.TimeElapsedColumn()
            screen = console.Console(stderr=True)
            self._bar = progress.Progress(
                *columns, console=screen, transient=screen.is_terminal, redirect_stdout=False
            )
            self._bar.add_task(label, total=self._total, completed=self._done)
            self._bar.start()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
