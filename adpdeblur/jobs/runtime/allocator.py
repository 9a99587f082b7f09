"""Tuning the C library's memory allocator."""

import sys

from adpdeblur.progress import Progress, Report

_M_MXFAST = 1
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_LARGEST_HEAP_BLOCK = 32 << 20  # glibc accepts no more; whole photographs stay mapped and so go back when freed
_SPARE_HEAP = 256 << 20


def _call_glibc(name: str, *arguments: int) -> None:
    """Does nothing with another C library."""
    if sys.platform == "linux":
        import ctypes

        if function := getattr(ctypes.CDLL(None), name, None):
            function(*arguments)


def keep_freed_memory() -> None:
    """Stop glibc from unmapping torch's temporaries, only to fault them in again on the next call."""
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, _SPARE_HEAP)
    _call_glibc("mallopt", _M_ARENA_MAX, 1)  # a thread's own arena comes in 64 MB pieces, unmapped whenever they empty
    _call_glibc("mallopt", _M_MXFAST, 0)  # else the bytes left over by aligning a block keep it from merging


def trimming(report: Report, picture_bytes: int) -> Report:
    """Gives the heap back between the stages, since the arrays of a large picture are mapped and cannot reuse it."""

    def trim(progress: Progress) -> None:
        if progress.done == progress.total and progress.upper_step is None:
            _call_glibc("malloc_trim", 0)
        report(progress)

    return trim if picture_bytes > _LARGEST_HEAP_BLOCK else report
