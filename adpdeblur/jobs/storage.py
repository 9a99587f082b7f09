"""Putting files on disk with no loss: which ones may be replaced, locks against other runs, and the atomic write."""

import errno
import os
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self

from adpdeblur.errors import InputError
from adpdeblur.formats import stem_of
from adpdeblur.jobs.names import FIELD_ENDING, SIDE_LABELS, ResultPaths, file_checksum
from adpdeblur.jobs.process import DASH, uninterrupted
from adpdeblur.jobs.record import read_record

_REMEDY = "add --force to replace it, or write the result elsewhere"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report an operating-system error in the block as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "free some space or choose another place" if full else "choose another place"
        raise InputError(f"{path}: cannot be written ({error.strerror or error}); {remedy}") from error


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
class OverwritePolicy:
    """Which of the files that are already in one folder a run may replace."""

    input_names: frozenset[str] = frozenset()  # in lower case; these are never replaced
    force: bool = False

    @classmethod
    def for_folder(cls, folder: Path, inputs: Iterable[Path], force: bool) -> "OverwritePolicy":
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
        for path in files:
            is_listed = path.name in own and path.name in written
            if not self.force and is_listed and file_checksum(path) != written[path.name]:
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


@contextmanager
def claimed(paths: Iterable[Path], *, wait: bool = True) -> Iterator[None]:
    """No other run writes these files during the block. Check what is there inside it: it may have just changed.

    A claim is the system's lock on a hidden file, so it ends with its process, however that dies.
    """
    locks = {hidden_name(path, ".lock"): path for path in paths}
    with ExitStack() as held:
        for lock in sorted(locks):  # in one order, or two runs could wait for each other
            with writing(locks[lock]):
                lock.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(_locked(lock, locks[lock], wait))
        yield


def hidden_name(path: Path, ending: str) -> Path:
    """Shared by a picture and its side files in any case, and short enough for a name near the length limit."""
    stem = Path(stem_of(path).casefold())
    shared = stem.stem if stem.suffix in SIDE_LABELS or path.name.endswith(FIELD_ENDING) else stem.name
    return path.with_name(f".adpdeblur-{zlib.crc32(os.fsencode(shared)):08x}{ending}")


@contextmanager
def _locked(lock_file: Path, result: Path, wait: bool) -> Iterator[None]:
    from filelock import FileLock, Timeout

    lock = FileLock(lock_file, blocking=wait, fallback_to_soft=False)  # a soft lock would outlive a killed process
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{result}: another run is writing it; wait for that, or write the result elsewhere") from None
    except OSError:
        pass  # some network drives have no locks; any other fault shows when the result is written
    try:
        yield
    finally:
        with suppress(OSError):
            lock_file.unlink()  # while it is held, so that nobody can be left holding a file without a name
        lock.release()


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
                shared_name = "-".join(leftover.stem.split("-")[:2])
                result = results.get(leftover.with_name(shared_name))
                if result is None:
                    continue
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
