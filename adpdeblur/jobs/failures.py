"""Turning what went wrong into one line for the user."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from adpdeblur.errors import InputError

DEBUG_VARIABLE = "ADPDEBLUR_DEBUG"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report an operating-system error in the block as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "free some space or choose another place" if full else "choose another place"
        raise InputError(f"{path}: cannot be written ({error.strerror or error}); {remedy}") from error


def explain(error: Exception) -> str:
    """One line for any error. With ADPDEBLUR_DEBUG set, an unforeseen one is raised again."""
    if isinstance(error, InputError):
        return str(error)
    if os.environ.get(DEBUG_VARIABLE):
        raise error
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    text = str(error).strip().partition("\n")[0]
    # torch reports a failed allocation as a RuntimeError.
    if isinstance(error, MemoryError) or "out of memory" in text or "can't allocate memory" in text:
        return "out of memory; use fewer --workers, or restore a part with --region"
    return f"unexpected {type(error).__name__}: {text[:200]}; set {DEBUG_VARIABLE}=1 to see where"
