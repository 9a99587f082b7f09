"""Threads that do the page's work, one task after another. A task can be cancelled at its next report."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from adpdeblur.progress import Progress, Report


class Cancelled(BaseException):
    """Not an Exception, which a job would take for its own failure."""


@dataclass(eq=False)
class Task:
    future: Future[Any] = field(default_factory=Future)
    progress: Progress = field(default_factory=lambda: Progress("waiting"))
    is_cancelled: bool = False

    def report(self, progress: Progress) -> None:
        if self.is_cancelled:
            raise Cancelled
        self.progress = progress


class Lane:
    def __init__(self) -> None:
        self._pool, self._lock = ThreadPoolExecutor(1), threading.Lock()
        self._tasks: list[Task] = []

    def start(self, work: Callable[[Report], object]) -> Task:
        """A task that was cancelled gives None."""

        def run() -> object:
            try:
                task.report(Progress("starting"))
                return work(task.report)
            except Cancelled:
                return None
            finally:
                with self._lock:
                    self._tasks.remove(task)

        with self._lock:
            self._tasks.append(task := Task())
            task.future = self._pool.submit(run)
        return task

    @property
    def current(self) -> Task | None:
        with self._lock:
            return self._tasks[0] if self._tasks else None

    def cancel(self) -> None:
        with self._lock:
            for task in self._tasks:
                task.is_cancelled = True

    def close(self, wait: bool) -> None:
        self.cancel()
        self._pool.shutdown(wait)
