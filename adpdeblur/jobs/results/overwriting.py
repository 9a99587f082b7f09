"""Which existing files a run may replace."""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.jobs.results.names import ResultPaths
from adpdeblur.jobs.results.record import read_record
from adpdeblur.jobs.standard_streams import DASH


class InputFiles:
    """A set of files that also knows them through links and other spellings."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._identities = {_identity(path) for path in paths} - {None}

    def __contains__(self, path: Path) -> bool:
        return _identity(path) in self._identities

    def in_folder(self, folder: Path) -> frozenset[str]:
        """Their names in one folder. Unlike device numbers, names mean the same on each machine of a cluster."""
        with suppress(OSError):
            return frozenset(path.name.casefold() for path in folder.iterdir() if path in self)
        return frozenset()


@dataclass(frozen=True)
class Guard:
    """Keeps results off the files that are already in one folder."""

    input_names: frozenset[str]
    force: bool = False

    @classmethod
    def for_folder(cls, folder: Path, inputs: Iterable[Path], force: bool) -> "Guard":
        return cls(InputFiles(inputs).in_folder(folder), force)

    def is_input(self, path: Path) -> bool:
        return path.name.casefold() in self.input_names and os.path.lexists(path)

    def check(self, paths: Iterable[Path], earlier_results: Collection[str] = ()) -> None:
        """Raise InputError unless every path is free, is named among the earlier results, or is forced."""
        existing = [path for path in paths if os.path.lexists(path)]
        for path in existing:
            if self.is_input(path):
                raise InputError(f"{path}: is an input, and inputs are never overwritten; write the result elsewhere")
            if path.exists() and not path.is_file():
                raise InputError(f"{path}: exists and is not a plain file; write the result elsewhere")
        for path in existing:
            if not self.force and path.name not in earlier_results:
                raise InputError(f"{path}: already exists; add --force to replace it, or write the result elsewhere")

    def check_results(self, files: list[Path], paths: ResultPaths) -> list[str]:
        """`check` for one input's results. Returns the names that will then be its own, for its metrics."""
        earlier = paths.earlier_record()
        other = None if earlier or self.force else read_record(paths.metrics)
        if other:
            raise InputError(
                f"{paths.metrics}: holds the result of another input ({other['input']}); "
                "add --force to replace it, or write the result elsewhere"
            )
        # A result in another format stays this input's, so that a later run may replace it.
        kept = [name for name in earlier["files"] if (paths.folder / name).exists()] if earlier else []
        self.check(files, kept)
        return list(dict.fromkeys([*(path.name for path in files), *kept]))


def _identity(path: Path) -> tuple[int, int] | str | None:
    try:
        status = os.fstat(0) if path == DASH else path.stat()  # `- < a.png` reads a file
    except OSError:
        return None
    # Some network drives number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
