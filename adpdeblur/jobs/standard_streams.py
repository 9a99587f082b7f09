"""`-` as a file name, and writing to the stream that it stands for."""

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
    except BrokenPipeError as error:
        raise Stopped(SIGPIPE) from error
    except OSError as error:
        raise OSError(error.errno, error.strerror, "standard output") from error
