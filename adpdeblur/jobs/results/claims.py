"""Keeping two processes from writing one result at the same time.

A claim is the system's lock on a hidden file, so it ends with its process, however that dies.
"""

import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import stem_of
from adpdeblur.jobs.failures import writing
from adpdeblur.jobs.results.names import FIELD_ENDING, SIDE_LABELS


@contextmanager
def claimed(paths: Iterable[Path], *, wait: bool = True) -> Iterator[None]:
    """No other run writes these files during the block. Check what is there inside it: it may have just changed."""
    locks = {hidden_name(path, ".lock"): path for path in paths}
    with ExitStack() as held:
        for lock in sorted(locks):  # in one order, or two runs could wait for each other
            with writing(locks[lock]):
                lock.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(_locked(lock, locks[lock], wait))
        yield


def hidden_name(path: Path, ending: str) -> Path:
    """Shared by a picture and its side files in any case, and short enough for a name near the length limit."""
    stem = Path(stem_of(path).casefold())
    shared = stem.stem if stem.suffix in SIDE_LABELS or path.name.endswith(FIELD_ENDING) else stem.name
    return path.with_name(f".adpdeblur-{zlib.crc32(os.fsencode(shared)):08x}{ending}")


@contextmanager
def _locked(lock_file: Path, result: Path, wait: bool) -> Iterator[None]:
    from filelock import FileLock, Timeout

    lock = FileLock(lock_file, blocking=wait, fallback_to_soft=False)  # a soft lock would outlive a killed process
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{result}: another run is writing it; wait for that, or write the result elsewhere") from None
    except OSError:
        pass  # some network drives have no locks; any other fault shows when the result is written
    try:
        yield
    finally:
        with suppress(OSError):
            lock_file.unlink()  # while it is held, so that nobody can be left holding a file without a name
        lock.release()
