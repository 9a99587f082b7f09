"""The `adpdeblur` command. Nothing here imports NumPy or torch until a command has work for them."""

import gc
import io
import os
import sys
from contextlib import suppress
from typing import NoReturn

from adpdeblur.jobs.process import Stopped, keep_freed_memory, stop_on_signals


def main() -> NoReturn:
    """The whole life of the process. `app.run` is the same command for a process that goes on afterwards."""
    try:
        stop_on_signals()
        keep_freed_memory()
        gc.set_threshold(20_000)  # imports make many objects, and none of them is garbage
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # a legacy code page has no β
        from adpdeblur.cli.app import run

        status = run()
    except Stopped as stop:  # during the import, or a second Ctrl-C
        status = stop.status
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, AttributeError):  # full, closed, or never open
            stream.flush()
    os._exit(status)  # every file is closed by now, and taking torch's modules apart would add half a second
