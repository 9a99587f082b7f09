"""A thread for the page's heavy work, which does one task at a time."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from adpdeblur.progress import Progress, Report


class Cancelled(BaseException):
    """Not an Exception, which a job would take for its own failure."""


@dataclass(eq=False)
class _Task:
    subject: object
    future: Future[Any] = field(default_factory=Future)
    progress: Progress = field(default_factory=lambda: Progress("starting"))
    is_cancelled: bool = False

    def report(self, progress: Progress) -> None:
        if self.is_cancelled:
            raise Cancelled
        self.progress = progress

    def cancel(self) -> None:
        """At once if it is waiting, and else at its next report."""
        self.is_cancelled = True
        self.future.cancel()


class Worker:
    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1)
        self._lock = threading.Lock()
        self._tasks: list[_Task] = []

    def start(self, work: Callable[[Report], object], subject: object = None) -> Future[Any]:
        """It takes the place of all earlier tasks. Only a running one on the same subject is let finish.

        So a search goes on while the user moves through the planes, and the later task finds its result cached.
        """
        with self._lock:
            for task in self._tasks:
                if not (task.future.running() and task.subject == subject):
                    task.cancel()
            task = _Task(subject)
            task.future = self._pool.submit(work, task.report)
            self._tasks = [each for each in (*self._tasks, task) if not each.future.done()]
            return task.future

    @property
    def progress(self) -> Progress | None:
        """Of the running task, unless it has been cancelled."""
        running = [task for task in self._tasks if task.future.running() and not task.is_cancelled]
        return running[0].progress if running else None

    @property
    def is_busy(self) -> bool:
        return any(not task.future.done() for task in self._tasks)

    def cancel(self) -> None:
        with self._lock:
            for task in self._tasks:
                task.cancel()

    def close(self, *, wait: bool) -> None:
        self.cancel()
        self._pool.shutdown(wait)
