"""Running a call's jobs: here, in local processes, or on a cluster."""

import os
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, closing
from functools import partial
from pathlib import Path
from typing import Protocol

from adpdeblur.errors import InputError
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.restore import run_job
from adpdeblur.jobs.results.atomic import remove_partials
from adpdeblur.jobs.results.metrics_lines import metrics_lines
from adpdeblur.jobs.results.record import Record
from adpdeblur.jobs.runtime.torch_import import import_torch
from adpdeblur.progress import Progress
from adpdeblur.settings import Settings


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
        if jobs[0].to_stdout:
            raise InputError("--scheduler: a cluster cannot write to -o -; drop one of them")
        from adpdeblur.jobs.runners.dask_cluster import run_on_cluster

        outcomes = run_on_cluster(jobs, scheduler, watcher.warning)
    elif min(workers, len(jobs)) > 1:
        from adpdeblur.jobs.runners.local_workers import run_in_workers

        _check_machine(jobs[0].request.settings)
        outcomes = run_in_workers(jobs, workers, watcher.progress)
    else:
        _check_machine(jobs[0].request.settings)
        outcomes = _run_here(jobs, watcher)
    try:
        with closing(outcomes):
            yield from _in_order(outcomes, watcher)
    finally:
        remove_partials(job.paths.metrics for job in jobs if not job.to_stdout)


def metrics_lines_of(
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
