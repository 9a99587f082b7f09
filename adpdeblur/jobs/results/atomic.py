"""Writing files so that each appears whole or not at all."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, Self

from adpdeblur.errors import InputError
from adpdeblur.jobs.failures import writing
from adpdeblur.jobs.results.claims import claimed, hidden_name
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
        partial = hidden_name(path, f"-{os.urandom(4).hex()}.part")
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
    """Remove what killed processes left of these results, and nothing that another run is writing."""
    results = {hidden_name(path, ""): path for path in paths}
    for folder in {name.parent for name in results}:
        with suppress(OSError):
            for leftover in list(folder.glob(".adpdeblur-*")):
                if result := results.get(leftover.with_name("-".join(leftover.stem.split("-")[:2]))):
                    with suppress(InputError), claimed([result], wait=False):  # which takes a stale lock with it
                        if leftover.suffix == ".part":
                            leftover.unlink(missing_ok=True)


def check_writable_folder(folder: Path) -> None:
    """Raise InputError unless files could be written there. Nothing is created yet."""
    with writing(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir():
            raise InputError(f"{folder}: cannot hold results, as {existing.name} is not a folder; choose another place")
        # Not `tempfile`: where Windows denies access, older Pythons try two billion other names.
        probe = existing / f".adpdeblur-{os.urandom(8).hex()}"
        with uninterrupted():
            probe.touch(exist_ok=False)
            probe.unlink()
