"""Progress on standard error, which appears only once the work has proved long.

Phases nest, and the innermost is shown. A timer starts the display, so that no phase can keep it waiting.
"""

import sys
import threading
from typing import Any, Self

_QUIET_SECONDS = 1.0  # shorter work needs no bar, and is spared the import


class _Display:
    def __init__(self) -> None:
        self.lock, self.phases = threading.RLock(), list["Progress"]()
        self._bar: Any = None
        self._timer: threading.Timer | None = None

    def enter(self, phase: "Progress") -> None:
        with self.lock:
            self.phases.append(phase)
            if not _QUIET_SECONDS:
                self._start()
            elif self._timer is None:
                self._timer = threading.Timer(_QUIET_SECONDS, self._start)
                self._timer.daemon = True
                self._timer.start()
            self._replace_task()

    def leave(self, phase: "Progress") -> None:
        with self.lock:
            self.phases.remove(phase)
            if self.phases:
                self._replace_task()
                return
            if self._timer is not None:
                self._timer.cancel()
            if self._bar is not None:
                self._bar.stop()
            self._bar = self._timer = None

    def _start(self) -> None:
        from rich import console, progress

        with self.lock:
            if self.phases and self._bar is None:
                columns = *progress.Progress.get_default_columns(), progress.TimeElapsedColumn()
                screen = console.Console(stderr=True)
                self._bar = progress.Progress(
                    *columns, console=screen, transient=screen.is_terminal, redirect_stdout=False
                )
                self._replace_task()
                self._bar.start()

    def _replace_task(self) -> None:
        if self._bar is None:
            return
        if self._bar.task_ids and not self._bar.console.is_terminal and self._bar.tasks[0].finished:
            self._bar.console.print(self._bar.get_renderable())  # a log keeps each finished bar
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        phase = self.phases[-1]
        self._bar.add_task(phase.text, total=phase.total, completed=0)
        self.update(phase)

    def update(self, phase: "Progress") -> None:
        with self.lock:
            if self._bar is not None and phase is self.phases[-1]:
                self._bar.update(self._bar.task_ids[0], completed=phase.done, description=phase.text)


_display = _Display()


class Progress:
    def __init__(self, wanted: bool | None, label: str, total: int | None = None, done: int = 0) -> None:
        self._wanted = (sys.stderr is not None and sys.stderr.isatty()) if wanted is None else wanted
        self._label = self.text = label.replace("[", r"\[")  # a user's text is not markup
        self.total, self.done = total, done

    def __enter__(self) -> Self:
        if self._wanted:
            _display.enter(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self._wanted:
            _display.leave(self)

    def advance(self, count: int = 0, horizon: int = 0, states: int = 0) -> None:
        """While nothing is finished, the horizon or the states reached show that the work goes on."""
        self.text, self.done = self._label, self.done + count
        if horizon > 0 and not count:
            self.text += f", horizon {horizon:,}"
        elif states:
            self.text += f", {states:,} states"
        if self._wanted:
            _display.update(self)


def close_all() -> None:
    """Gives the terminal its cursor back, for a process that ends at once."""
    for phase in _display.phases[::-1]:
        _display.leave(phase)
