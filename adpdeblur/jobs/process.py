"""Care of a process that belongs to the command: signals, standard streams, memory, and the import of torch.

Library calls never use it, and it imports nothing heavy.
"""

import errno
import gc
import importlib
import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from adpdeblur.progress import Progress, Report

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
SIGPIPE = 13  # Windows has closed pipes too, but no name for the signal

DASH = Path("-")  # as a file name, it stands for stdin or stdout

# The parameters of glibc's `mallopt`.
_M_MXFAST = 1
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_LARGEST_HEAP_BLOCK = 32 << 20  # glibc accepts no more; whole photographs stay mapped and so go back when freed
_SPARE_HEAP = 256 << 20


class Stopped(BaseException):
    """Not an Exception, which a job would take for its own failure."""

    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number

    @property
    def status(self) -> int:
        """As a shell reports it: 130 for Ctrl-C."""
        return 128 + self.signal_number


def stop_on_signals() -> None:
    """Make Ctrl-C and SIGTERM raise `Stopped`, so that each `finally` clears up."""
    for number in STOP_SIGNALS:
        if signal.getsignal(number) != signal.SIG_IGN:  # a shell makes background jobs deaf to Ctrl-C
            signal.signal(number, _stop)


def _stop(signal_number: int, frame: object) -> NoReturn:
    raise Stopped(signal_number)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the block is over."""
    if threading.current_thread() is not threading.main_thread():  # only that one receives signals
        yield
        return
    held: list[int] = []
    handlers = {number: signal.signal(number, lambda number, frame: held.append(number)) for number in STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])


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


def quote_for_shell(word: str) -> str:
    """As it is typed into this system's shell: `cmd` on Windows, and a POSIX shell elsewhere."""
    if sys.platform == "win32":
        import mslex

        return mslex.quote(word)
    return shlex.quote(word)


def _call_glibc(name: str, *arguments: int) -> None:
    """Does nothing with another C library."""
    if sys.platform == "linux":
        import ctypes

        function = getattr(ctypes.CDLL(None), name, None)
        if function:
            function(*arguments)


def keep_freed_memory() -> None:
    """Stop glibc from unmapping torch's temporaries, only to fault them in again on the next call."""
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, _SPARE_HEAP)
    _call_glibc("mallopt", _M_ARENA_MAX, 1)  # a thread's own arena comes in 64 MB pieces, unmapped whenever they empty
    _call_glibc("mallopt", _M_MXFAST, 0)  # else the bytes left over by aligning a block keep it from merging


def trim_heap_between_stages(report: Report, picture_bytes: int) -> Report:
    """A `report` that also gives the heap back, as the arrays of a large picture are mapped and cannot reuse it."""

    def trim(progress: Progress) -> None:
        if progress.done == progress.total and progress.upper_step is None:
            _call_glibc("malloc_trim", 0)
        report(progress)

    return trim if picture_bytes > _LARGEST_HEAP_BLOCK else report


def available_cores() -> int:
    """Unlike `os` and torch, this heeds a container's CPU quota as well as the cores that the process is bound to."""
    from loky import cpu_count

    return cpu_count()


def import_torch() -> None:
    """Import torch without collecting garbage: its objects live for good, so scanning them is wasted time."""
    if "torch" in sys.modules:
        return
    gc.disable()
    try:
        with uninterrupted():  # an exception inside torch's C++ start-up aborts the process
            torch = importlib.import_module("torch")
    finally:
        gc.freeze()
        gc.enable()
    # Under a quota of two cores on a host of 64, threads would spend it on waiting for each other.
    cores = available_cores()
    if torch.get_num_threads() > cores:
        torch.set_num_threads(cores)
