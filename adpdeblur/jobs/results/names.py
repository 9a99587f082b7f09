"""What results are called."""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from adpdeblur.jobs.results.record import Record, read_record

DEFAULT_FOLDER = Path("deblurred")
SIDE_LABELS = (".kernel", ".plots", ".frames")  # as in photo.kernel.png
FIELD_ENDING = ".field.npz"  # no label, since no picture ends like this: photo.field.png is free


def checksum_of(file: BinaryIO) -> str:
    """SHA-256, as `sha256sum` prints it."""
    return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]


def file_checksum(path: Path) -> str | None:
    """None unless it is a plain file that can be read."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return None
    with path.open("rb") as file:
        return checksum_of(file)


@dataclass(frozen=True)
class ResultPaths:
    """The results of one input: files in one folder whose names begin with one stem."""

    source: Path
    folder: Path
    stem: str
    piped: str | None = None  # the checksum of a source that came through a pipe, and so has no lasting path

    def file(self, ending: str) -> Path:
        return self.folder / (self.stem + ending)

    @property
    def metrics(self) -> Path:
        return self.file(".json")

    @property
    def kernel(self) -> Path:
        return self.file(".kernel.npy")

    @property
    def kernel_picture(self) -> Path:
        return self.file(".kernel.png")

    @property
    def field(self) -> Path:
        return self.file(FIELD_ENDING)

    @property
    def frames(self) -> Path:
        return self.file(".frames.npy")

    @property
    def plots(self) -> Path:
        return self.file(".plots.png")

    @property
    def side_files(self) -> list[Path]:
        return [self.metrics, self.kernel, self.kernel_picture]

    @cached_property
    def input_checksum(self) -> str | None:
        return self.piped or file_checksum(self.source)

    def route_to(self, path: Path) -> str:
        """A path as seen from the results: the same from any working folder, and after both have moved."""
        try:
            return Path(os.path.relpath(os.path.realpath(path), os.path.realpath(self.folder))).as_posix()
        except ValueError:  # they are on different Windows drives
            return os.path.realpath(path)

    @property
    def route_to_source(self) -> str:
        return f"pipe:{self.piped[:16]}" if self.piped else self.route_to(self.source)

    def earlier_record(self) -> Record | None:
        """The metrics that are already there, if they are of an input with the same content.

        Metrics without a checksum know their input by its place.
        """
        record = read_record(self.metrics)
        if record is None:
            return None
        if record.get("input_checksum"):
            return record if record["input_checksum"] == self.input_checksum else None
        return record if record["input_from_results"] == self.route_to_source else None
