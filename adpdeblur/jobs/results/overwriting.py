"""Which existing files a run may replace."""

import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.jobs.results.names import ResultPaths, file_checksum
from adpdeblur.jobs.results.record import read_record
from adpdeblur.jobs.standard_streams import DASH

_REMEDY = "add --force to replace it, or write the result elsewhere"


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
                raise InputError(f"{path}: already exists; {_REMEDY}")

    def check_results(self, files: list[Path], paths: ResultPaths) -> dict[str, str | None]:
        """`check` for one input's results. They may replace its earlier ones, unless those were changed.

        Returns the checksums, by name, of its earlier results that stay beside the new ones.
        """
        earlier = paths.earlier_record()
        other = None if earlier or self.force else read_record(paths.metrics)
        if other:
            whose = f"another input ({other['input']})"
            if other["input_from_results"] == paths.route_to_source:
                whose = f"an earlier {paths.source}, with other content"
            raise InputError(f"{paths.metrics}: holds the result of {whose}; {_REMEDY}")
        own = [name for name in earlier["files"] if (paths.folder / name).exists()] if earlier else []
        self.check(files, own)

        written = earlier.get("checksums", {}) if earlier else {}
        for path in [] if self.force else files:
            if path.name in own and path.name in written and file_checksum(path) != written[path.name]:
                raise InputError(f"{path}: has been changed since adpdeblur wrote it; {_REMEDY}")
        # A result in another format stays this input's, so that a later run may replace it.
        staying = [name for name in own if paths.folder / name not in files]
        return {name: written.get(name) or file_checksum(paths.folder / name) for name in staying}


def _identity(path: Path) -> tuple[int, int] | str | None:
    try:
        status = os.fstat(0) if path == DASH else path.stat()  # `- < a.png` reads a file
    except OSError:
        return None
    # Some network drives number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)
