"""Independent jobs, one for each core. That beats all cores on one job: small operations do not spread well."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


@contextmanager
def iterate_in_threads(
    work: Callable[[Job], Outcome], jobs: Sequence[Job], most: int = 8
) -> Iterator[Iterator[Outcome]]:
    """The outcomes in order. Jobs that have not begun when the context ends are dropped."""
    threads = torch.get_num_threads()
    at_once = min(threads, len(jobs), most)
    if at_once <= 1:
        yield map(work, jobs)
        return
    pool = ThreadPoolExecutor(at_once, initializer=torch.set_num_threads, initargs=(threads // at_once,))
    try:
        yield pool.map(torch.no_grad()(work), jobs)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


def map_in_threads(work: Callable[[Job], Outcome], jobs: Sequence[Job]) -> list[Outcome]:
    with iterate_in_threads(work, jobs) as outcomes:
        return list(outcomes)


def call_in_threads(*tasks: Callable[[], Outcome]) -> list[Outcome]:
    return map_in_threads(lambda task: task(), tasks)
