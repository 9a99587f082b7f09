"""How many cores there are to work with."""


def available_cores() -> int:
    """Unlike `os` and torch, this heeds a container's CPU quota as well as the cores that the process is bound to."""
    from loky import cpu_count

    return cpu_count()
