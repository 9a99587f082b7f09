"""Tuning the C library's memory allocator."""

import sys

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_LARGEST_HEAP_BLOCK = 32 << 20  # glibc accepts no more; whole photographs stay mapped and so go back when freed
_SPARE_HEAP = 256 << 20


def keep_freed_memory() -> None:
    """Stop glibc from unmapping torch's temporaries, only to fault them in again on the next call."""
    if sys.platform != "linux":
        return
    import ctypes

    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)  # musl has none
    if mallopt is not None:
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _SPARE_HEAP)
        mallopt(_M_ARENA_MAX, 1)  # a thread's own arena comes in 64 MB pieces, which are unmapped whenever they empty
