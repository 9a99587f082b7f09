"""Importing torch, which takes longer than most small jobs."""

import gc
import importlib
import sys

from adpdeblur.jobs.runtime.cores import available_cores
from adpdeblur.jobs.runtime.interrupts import uninterrupted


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
    if torch.get_num_threads() > (cores := available_cores()):
        torch.set_num_threads(cores)
