"""Running jobs on a Dask cluster whose workers see the same files under the same paths.

The scheduler blames a worker's death on every job that the worker held, even those that only waited there. So each
job keeps its own count, on the scheduler, of the times that it was begun and never ended.
"""

from __future__ import annotations

import logging
import os
import threading
import uuid
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import chdir, contextmanager, suppress
from typing import TYPE_CHECKING

from adpdeblur import __version__
from adpdeblur.errors import InputError
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.record import Record, error_record, explain
from adpdeblur.jobs.restore import run_job

if TYPE_CHECKING:
    from distributed import Client, Future

# The working folder and torch's thread count belong to the process, so a worker restores one file at a time.
_ONE_AT_A_TIME = threading.Lock()
_NEXT_IN_LINE = threading.Lock()  # only this job is handed back, or many threads would keep the scheduler busy
_PATIENCE_SECONDS = 0.5
_MOST_DEATHS = 2  # one can be bad luck
_KILLS_WORKERS = "every worker that tried it died, perhaps for lack of memory; raise their --memory-limit"


def run_on_cluster(
    jobs: list[Job], address: str, warn: Callable[[str], None]
) -> Generator[tuple[int, Record], None, None]:
    """Each job's index and record, as they finish. The scheduler runs a lost worker's jobs again elsewhere."""
    with _connect(address) as client:
        if not client.nthreads():
            warn(f"{address} has no workers yet; waiting for one")
        tally = f"adpdeblur-{uuid.uuid4().hex}"
        waiting = dict(enumerate(jobs))
        deaths: dict[str, int] = {}
        while True:
            for index, record in _submitted(client, dict(waiting), tally):
                del waiting[index]
                yield index, record
            if not waiting:
                break
            earlier, deaths = deaths, client.get_metadata(tally, {})
            if deaths == earlier:  # the workers die before any job begins, so another round would end alike
                break
        for index, job in waiting.items():
            yield index, error_record(job.request.command, job.paths.source, _KILLS_WORKERS)
        if client.status == "running":
            with suppress(OSError):
                client.set_metadata(tally, None)


def _submitted(client: Client, jobs: dict[int, Job], tally: str) -> Iterator[tuple[int, Record]]:
    """Leaves out the jobs that the scheduler gives up because too many workers died."""
    from distributed import as_completed

    counters = [[tally, str(index)] for index in jobs]
    futures = client.map(_run_on_worker, list(jobs.values()), counters, version=__version__, pure=False)
    indices = {future.key: index for index, future in zip(jobs, futures, strict=True)}
    completed = as_completed(futures, loop=client.loop)
    del futures  # the scheduler would compute a result again if it were still wanted when its worker dies
    for future in completed:
        index = indices[future.key]
        record = _outcome(future, jobs[index])
        future.release()
        if record:
            yield index, record


def _connect(address: str) -> Client:
    try:
        import dask
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask: install adpdeblur with its extra [cluster]") from error
    for name in ("distributed", "distributed.client"):  # they add tracebacks to failures that get a line here
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler is empty; give the address that `dask scheduler` prints")
    try:
        return Client(address, timeout=dask.config.get("distributed.comm.timeouts.connect"), set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there; give the address that `dask scheduler` prints"
        ) from error


def _outcome(future: Future, job: Job) -> Record | None:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return None
    except CancelledError:
        message = "the cluster dropped the job; check the scheduler and rerun with --skip-existing"
    except Exception as error:
        message = f"on the cluster: {explain(error)}"
    return error_record(job.request.command, job.paths.source, message)


@contextmanager
def _turn() -> Iterator[None]:
    """The scheduler never moves a job that has begun, so one that only waits is handed back to be placed anew."""
    from distributed import Reschedule

    with _NEXT_IN_LINE:
        if not _ONE_AT_A_TIME.acquire(timeout=_PATIENCE_SECONDS):
            raise Reschedule
    try:
        yield
    finally:
        _ONE_AT_A_TIME.release()


def _run_on_worker(job: Job, counter: list[str], version: str) -> Record:
    from distributed import get_client, get_worker

    if version != __version__:
        raise InputError(f"a worker has adpdeblur {__version__} and this call {version}; install the same on both")
    if not os.path.isdir(job.working_folder):
        raise InputError(f"a worker does not see {job.working_folder}; run from a folder that the cluster shares")
    threads = job.request.settings.threads or get_worker().state.nthreads
    with _turn(), chdir(job.working_folder):
        client = get_client()
        deaths = client.get_metadata(counter, 0)
        if deaths >= _MOST_DEATHS:
            return error_record(job.request.command, job.paths.source, _KILLS_WORKERS)
        client.set_metadata(counter, deaths + 1)
        record = run_job(job.with_threads(threads))
        client.set_metadata(counter, 0)
        return record
