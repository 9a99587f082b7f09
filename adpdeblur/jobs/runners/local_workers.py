"""Running jobs in local processes.

`ProcessPoolExecutor` fails every job when the system kills one worker, as it does when memory runs out, and it
cannot stop a running job. Here each worker has its own pipe, so its death costs one file.
"""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.restore import run_job
from adpdeblur.jobs.results.record import Record, error_record
from adpdeblur.jobs.runtime.allocator import keep_freed_memory
from adpdeblur.jobs.runtime.cores import available_cores
from adpdeblur.progress import Progress

_DIED = "its worker process was killed, perhaps for lack of memory; rerun with --skip-existing and fewer --workers"


def run_in_workers(
    jobs: list[Job], count: int, report: Callable[[int, Progress], None]
) -> Generator[tuple[int, Record], None, None]:
    """Each job's index and record, as they finish. The workers share the threads between them."""
    count = min(count, len(jobs))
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
