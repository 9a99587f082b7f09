"""The page's inputs as they are on disk now. Requests know them by an id, and so never name a path."""

import hashlib
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, read_picture
from adpdeblur.formats.header import is_from_instrument
from adpdeblur.jobs.inputs.folders import find_inputs
from adpdeblur.jobs.inputs.pipes import is_pipe
from adpdeblur.jobs.names import DEFAULT_FOLDER, file_checksum
from adpdeblur.jobs.plan import Destination, Job, Request, plan_jobs
from adpdeblur.jobs.record import explain
from adpdeblur.jobs.verdict import inspect_picture
from adpdeblur.view.planes import thumbnail

Stamp = tuple[int, ...] | None


class Outdated(Exception):
    """A request is about a file that has since been changed or removed."""


def stamp_of(path: Path) -> Stamp:
    """Changes with a file's content and with its permissions. None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Look:
    """What a first look at a file shows."""

    verdict: str  # sharp, blurred, unsure, measured, signal or failed
    thumbnail: bytes = b""
    blur_length: float = 0.0  # in px, at a glance
    error: str | None = None


def _look_at(picture: Picture) -> Look:
    if picture.is_signal:
        return Look("signal")
    if is_from_instrument(picture):  # the verdict is a photograph's, and takes soft beads and stars for sharp
        return Look("measured", thumbnail(picture))
    seen = inspect_picture(picture)
    return Look(seen["verdict"], thumbnail(picture), seen["blur"]["length"] if seen["blur"] else 0.0)


@dataclass(eq=False)
class Entry:
    """One version of one input. A file that changes gets a new entry, so nothing known of the old one carries over."""

    job: Job
    stamps: list[Stamp]  # of the file, and then of the kernel's files
    name: str = ""  # its path below the folder that all inputs share
    _look: Look | None = None
    _looking: threading.Lock = field(default_factory=threading.Lock)

    @property
    def path(self) -> Path:
        return self.job.paths.source

    @cached_property
    def place(self) -> str:
        """The same for every version of the file."""
        return digest(self.path.absolute())

    @cached_property
    def id(self) -> str:
        return f"{self.place}-{digest(self.stamps)}"

    @cached_property
    def content(self) -> str | None:
        """The file's checksum, or None if it cannot be read."""
        checksum = file_checksum(self.path)
        self.check_unchanged()
        return checksum

    @property
    def verdict(self) -> str | None:
        """None until it has been looked at."""
        return self._look.verdict if self._look else None

    @property
    def error(self) -> str | None:
        return self._look.error if self._look else None

    def check_unchanged(self) -> None:
        if stamp_of(self.path) != self.stamps[0]:
            raise Outdated

    def read(self) -> Picture:
        try:
            return read_picture(self.path)
        finally:
            self.check_unchanged()

    def look(self) -> Look:
        with self._looking:
            if self._look is None:
                try:
                    self._look = _look_at(self.read())
                except Outdated:
                    raise
                except Exception as error:
                    self._look = Look("failed", error=explain(error))
            return self._look


class Shoot:
    """The entries for the paths that were named. Making it checks the call, as `deblur` would."""

    def __init__(
        self, named: Sequence[Path], request: Request, destination: Destination, note: Callable[[str], None]
    ) -> None:
        for path in (*named, *request.aids):
            if is_pipe(path):
                raise InputError(
                    f"{path}: is a pipe, and the page reads its files more than once; name a file or a folder"
                )
        self._named, self._request, self._destination = named, request, destination
        self._lock = threading.Lock()
        self.entries: list[Entry] = []
        self.failure: str | None = None  # why the call cannot be planned any more, as when its kernel is gone
        self._take(plan_jobs(named, request, destination, note))

    def find(self, id: str) -> Entry:
        for entry in self.entries:
            if entry.id == id:
                return entry
        raise Outdated

    def rescan(self, *, replan: bool = False) -> None:
        """Take up files that were added, changed or removed. With `replan`, also name the results anew."""
        with self._lock:
            named, paths = self._list_inputs()
            is_as_it_was = paths == [entry.path for entry in self.entries] and all(
                self._stamps(entry.path) == entry.stamps for entry in self.entries
            )
            if is_as_it_was and not replan and not self.failure:
                return
            try:
                self._take(plan_jobs(named, self._request, self._destination, _ignore, probe=False) if named else [])
                self.failure = None
            except InputError as error:
                self.failure = str(error)

    def _list_inputs(self) -> tuple[list[Path], list[Path]]:
        """The named paths but for folders that have been emptied, and the inputs that they stand for."""
        out_dir = self._destination.out_dir or DEFAULT_FOLDER
        named: list[Path] = []
        inputs: dict[str, Path] = {}
        for path in self._named:
            with suppress(InputError):
                found = find_inputs(
                    [path],
                    recursive=self._destination.recursive,
                    out_dir=out_dir,
                    aids=self._request.aids,
                    note=_ignore,
                )
                named.append(path)
                for item in found:
                    inputs.setdefault(str(item.path.absolute()), item.path)
        return named, list(inputs.values())

    def _stamps(self, path: Path) -> list[Stamp]:
        return [stamp_of(each) for each in (path, *self._request.aids)]

    def _take(self, jobs: list[Job]) -> None:
        known = {entry.id: entry for entry in self.entries}
        names = _short_names([job.paths.source for job in jobs])
        entries = []
        for job, name in zip(jobs, names, strict=True):
            entry = Entry(job, self._stamps(job.paths.source))
            entry = known.get(entry.id, entry)
            entry.job, entry.name = job, name
            entries.append(entry)
        self.entries = entries


def _short_names(paths: list[Path]) -> list[str]:
    """Each path below the folder that they all share."""
    whole = [path.absolute().parts for path in paths]
    shared = 0
    while whole and all(len(parts) > shared + 1 and parts[shared] == whole[0][shared] for parts in whole):
        shared += 1
    return [str(Path(*parts[shared:])) for parts in whole]


def _ignore(note: str) -> None:
    """What a folder holds besides has been said once."""
