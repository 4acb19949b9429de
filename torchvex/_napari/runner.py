"""One piece of work at a time, off the window's thread."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from napari.qt.threading import FunctionWorker

from torchvex._napari.work import Output, Report


class _Cancelled(Exception):
    pass


class Task(NamedTuple):
    """All but `compute` are called on the window's thread."""

    compute: Callable[[Report], Output]
    on_done: Callable[[Output], None]
    on_message: Callable[[str], None]


class TaskQueue:
    """A new task cancels the one that is running, and starts when that has stopped."""

    def __init__(self) -> None:
        self.share = 0.0
        self._stop = threading.Event()
        self._waiting: Task | None = None
        self._worker: Any = None

    def is_busy(self) -> bool:
        return self._worker is not None

    def submit(self, task: Task) -> None:
        self.cancel()
        self._waiting = task
        if not self.is_busy():
            self._start_next()

    def cancel(self) -> None:
        self._waiting = None
        self._stop.set()

    def _report(self, share: float) -> None:
        if self._stop.is_set():
            raise _Cancelled
        self.share = share

    def _unless_cancelled(self, function: Callable[[Any], None]) -> Callable[[Any], None]:
        return lambda value: None if self._stop.is_set() else function(value)

    def _start_next(self) -> None:
        task, self._waiting, self._worker = self._waiting, None, None
        if task is None:
            return
        self._stop.clear()
        self.share = 0.0

        def on_warning(warning: tuple) -> None:
            if warning[1] is UserWarning:
                task.on_message(str(warning[0]))

        self._worker = FunctionWorker(lambda: task.compute(self._report))
        self._worker.returned.connect(self._unless_cancelled(task.on_done))
        self._worker.warned.connect(self._unless_cancelled(on_warning))
        self._worker.errored.connect(self._unless_cancelled(lambda error: task.on_message(str(error))))
        self._worker.finished.connect(self._start_next)
        self._worker.start()
