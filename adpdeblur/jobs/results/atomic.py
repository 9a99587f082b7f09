"""Writing files so that each appears whole or not at all."""

import os
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from adpdeblur.errors import InputError
from adpdeblur.jobs.failures import writing
from adpdeblur.jobs.results.names import SIDE_LABELS
from adpdeblur.jobs.runtime.interrupts import uninterrupted


class StagedFiles:
    """Files that are written under hidden names, and get their real ones only when all are complete.

    They appear in the reverse of the order in which they were opened. The first one opened marks the set as
    finished, so its earlier version is removed at the start: a process that is killed between two renames leaves
    no set that merely looks finished.
    """

    def __init__(self) -> None:
        self._partials: dict[Path, Path] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        with uninterrupted():
            try:
                if error_type is None:
                    self._publish()
            finally:
                for partial in self._partials.values():
                    with suppress(OSError):
                        partial.unlink()

    @contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        partial = path.with_name(f"{_partial_prefix(path)}-{os.urandom(4).hex()}.part")
        self._partials[path] = partial
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())  # network file systems report a full disk no earlier than this

    def _publish(self) -> None:
        if len(self._partials) > 1:
            mark = next(iter(self._partials))
            with writing(mark):
                mark.unlink(missing_ok=True)
        for path, partial in reversed(self._partials.items()):
            with writing(path):
                partial.replace(path)


def remove_partials(paths: Iterable[Path]) -> None:
    """Remove what killed processes left of these results, and nothing that another run may be writing."""
    prefixes: dict[Path, set[str]] = {}
    for path in paths:
        prefixes.setdefault(path.parent, set()).add(_partial_prefix(path))
    for folder, ours in prefixes.items():
        with suppress(OSError):
            for partial in folder.glob(".adpdeblur-*.part"):
                if partial.name.rpartition("-")[0] in ours:
                    partial.unlink(missing_ok=True)


def check_writable_folder(folder: Path) -> None:
    """Raise InputError unless files could be written there. Nothing is created yet."""
    with writing(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise InputError(f"{folder}: cannot hold results, as {existing.name} is not a folder; choose another place")
        tempfile.TemporaryFile(dir=existing).close()


def _partial_prefix(path: Path) -> str:
    """Shared by a picture and its side files, and short enough for a name that is already near the length limit."""
    stem = Path(path.stem)
    shared = stem.stem if stem.suffix in SIDE_LABELS else stem.name
    return f".adpdeblur-{zlib.crc32(os.fsencode(shared)):08x}"
