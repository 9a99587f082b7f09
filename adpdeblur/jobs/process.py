"""Tuning for processes that belong to the command. Library calls never use it."""

import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_LARGEST_HEAP_BLOCK = 32 << 20  # glibc accepts no more; whole photographs stay mapped and so go back when freed
_SPARE_HEAP = 256 << 20


def available_cores() -> int:
    """The cores this process may use, which a container or a batch system can limit."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


def import_torch() -> None:
    """Import torch without collecting garbage: its objects live for good, so scanning them is wasted time."""
    if "torch" in sys.modules:
        return
    gc.disable()
    try:
        with uninterrupted():  # an exception inside torch's C++ start-up aborts the process
            importlib.import_module("torch")
    finally:
        gc.freeze()
        gc.enable()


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
