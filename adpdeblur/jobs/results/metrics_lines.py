"""`--metrics FILE`: a call's JSON lines, in a file."""

import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO

from adpdeblur.errors import InputError
from adpdeblur.jobs.failures import writing
from adpdeblur.jobs.inputs.pipes import is_pipe
from adpdeblur.jobs.results.atomic import check_writable_folder
from adpdeblur.jobs.results.overwriting import Guard
from adpdeblur.jobs.results.record import Record, to_json

_LONGEST_LINE = 64 << 20


@contextmanager
def metrics_lines(
    path: Path | None, inputs: Iterable[Path], results: Iterable[Path], *, force: bool
) -> Iterator[Callable[[Record], None]]:
    """A function that adds a line. The file is checked at once, and first touched when there is a line for it."""
    if path is None:
        yield lambda _: None
        return
    if not is_pipe(path):
        if os.path.realpath(path) in map(os.path.realpath, results):
            raise InputError(f"--metrics {path}: is also the name of a result; choose another")
        check_writable_folder(path.parent)
        Guard.for_folder(path.parent, inputs, force).check([path], [path.name] if _holds_our_lines(path) else [])

    @cache
    def opened() -> BinaryIO:
        path.parent.mkdir(parents=True, exist_ok=True)
        return stack.enter_context(path.open("ab" if is_pipe(path) else "wb", buffering=0))  # a log is not emptied

    def add(record: Record) -> None:
        with writing(path):
            opened().write(f"{to_json(record)}\n".encode())

    with ExitStack() as stack:
        yield add


def _holds_our_lines(path: Path) -> bool:
    """Or nothing, as after `mktemp`. A result's own metrics file is indented, and so does not count."""
    with suppress(OSError, ValueError, RecursionError), path.open("rb") as file:
        line = file.readline(_LONGEST_LINE)
        return not line or (isinstance(first := json.loads(line), dict) and {"schema_version", "command"} <= set(first))
    return False
