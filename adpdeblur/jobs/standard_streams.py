"""`-` as a file name, and writing to the stream that it stands for."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from adpdeblur.jobs.runtime.interrupts import SIGPIPE, Stopped

DASH = Path("-")


def is_stdout(path: Path | None) -> bool:
    return path in (DASH, Path("/dev/stdout"), Path("/dev/fd/1"))


@contextmanager
def writing_to_stdout() -> Iterator[None]:
    """A reader that has gone ends the run in silence, as it does for other filters."""
    try:
        yield
    except OSError as error:
        # Windows calls a pipe without a reader an invalid argument.
        if isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL):
            raise Stopped(SIGPIPE) from error
        raise OSError(error.errno, error.strerror, "standard output") from error
