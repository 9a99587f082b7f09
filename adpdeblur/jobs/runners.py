"""Running a call's jobs: here, in local processes, or on a cluster."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, closing, suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Protocol

from adpdeblur.errors import InputError
from adpdeblur.jobs.outputs import metrics_lines
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.process import available_cores, import_torch, keep_freed_memory
from adpdeblur.jobs.record import Record, error_record
from adpdeblur.jobs.restore import run_job
from adpdeblur.jobs.storage import remove_partials
from adpdeblur.progress import Progress
from adpdeblur.settings import Settings

_DIED = "its worker process was killed, perhaps for lack of memory; rerun with --skip-existing and fewer --workers"


class Watcher(Protocol):
    """Hears of the jobs, by their index, as things happen. With several workers that is not in input order."""

    def progress(self, index: int, progress: Progress) -> None: ...

    def finished(self, index: int) -> None: ...

    def warning(self, text: str) -> None: ...


def run_batch(
    jobs: list[Job], watcher: Watcher, *, workers: int = 1, scheduler: str | None = None
) -> Generator[Record, None, None]:
    """One record for each job, in input order. Closing the generator stops the work and clears up."""
    if scheduler is not None:
        if workers > 1:
            raise InputError("--workers and --scheduler both say where the jobs run; give one of them")
        if jobs[0].outputs.to_stdout:
            raise InputError("--scheduler: a cluster cannot write to -o -; drop one of them")
        from adpdeblur.jobs.cluster import run_on_cluster

        outcomes = run_on_cluster(jobs, scheduler, watcher.warning)
    else:
        _check_machine(jobs[0].request.settings)
        workers = min(workers, len(jobs))
        outcomes = _run_in_workers(jobs, workers, watcher.progress) if workers > 1 else _run_here(jobs, watcher)
    try:
        with closing(outcomes):
            yield from _in_order(outcomes, watcher)
    finally:
        remove_partials(job.paths.metrics for job in jobs if not job.outputs.to_stdout)


def batch_metrics_lines(
    path: Path | None, jobs: list[Job], config: Path | None, force: bool
) -> AbstractContextManager[Callable[[Record], None]]:
    """`--metrics`, kept off all that the batch reads and writes."""
    results = [file for job in jobs for file in job.result_files]
    if path and len(jobs) == 1 and results and os.path.realpath(path) == os.path.realpath(jobs[0].paths.metrics):
        path = None  # as in `-o a.png --metrics a.json`: the job writes that file anyway
    inputs = [*(job.paths.source for job in jobs), *jobs[0].request.aids, *([config] if config else [])]
    return metrics_lines(path, inputs, results, force=force)


def _check_machine(settings: Settings) -> None:
    """Find a missing device or bad weights once, not for each input. The defaults need no check, nor torch yet."""
    if settings.weights or settings.device not in ("auto", "cpu"):
        import_torch()
        from adpdeblur.restore.setup import complete_settings

        complete_settings(settings)


def _run_here(jobs: list[Job], watcher: Watcher) -> Generator[tuple[int, Record], None, None]:
    for index, job in enumerate(jobs):
        yield index, run_job(job, partial(watcher.progress, index))


def _in_order(outcomes: Iterable[tuple[int, Record]], watcher: Watcher) -> Iterator[Record]:
    waiting: dict[int, Record] = {}
    turn = 0
    for index, record in outcomes:
        watcher.finished(index)
        waiting[index] = record
        while turn in waiting:
            yield waiting.pop(turn)
            turn += 1


def _run_in_workers(
    jobs: list[Job], count: int, report: Callable[[int, Progress], None]
) -> Generator[tuple[int, Record], None, None]:
    """Each job's index and record, as they finish. The workers share the threads between them.

    The system kills workers when memory runs out. Here each has a pipe of its own, so that its death costs one file.
    The libraries' pools lose more: loky's fails every job when a worker is killed, and pebble's does so when one is
    killed before the first job has begun. Neither carries progress.
    """
    threads = max(1, (jobs[0].request.settings.threads or available_cores()) // count)
    jobs = [job.with_threads(threads) for job in jobs]
    waiting = deque(range(len(jobs)))
    busy: dict[Connection, _Worker] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker = _Worker()
                busy[worker.pipe] = worker
                worker.start(waiting.popleft(), jobs)
            ready = wait(list(busy))
            for worker in [worker for pipe, worker in busy.items() if pipe in ready]:
                index, message = worker.index, worker.receive()
                if isinstance(message, Progress):
                    report(index, message)
                    continue
                if message is not None and waiting:
                    worker.start(waiting.popleft(), jobs)
                else:
                    busy.pop(worker.pipe).stop()
                yield index, message or error_record(jobs[index].request.command, jobs[index].paths.source, _DIED)
    finally:
        for worker in busy.values():
            worker.stop()


class _Worker:
    """A process that runs one job after another, and sends its progress and its record back."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy the display's thread and CUDA's state
        self.pipe, theirs = context.Pipe()
        self.index = 0
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        # Ctrl-C reaches every process of the terminal. The child inherits this deafness, and the parent stops it.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self._process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()

    def start(self, index: int, jobs: list[Job]) -> None:
        self.index = index
        with suppress(OSError):  # `receive` reports a death
            self.pipe.send(jobs[index])

    def receive(self) -> Progress | Record | None:
        """None if the process has died."""
        try:
            return self.pipe.recv()
        except (EOFError, OSError):
            return None

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _serve(pipe: Connection) -> None:
    keep_freed_memory()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(run_job(pipe.recv(), pipe.send))


def _exit_with_parent() -> None:
    """A killed batch must leave nobody behind who writes while it is being resumed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
