"""How many cores there are to work with."""

import os


def available_cores() -> int:
    """The cores this process may use, which a container or a batch system can limit."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
