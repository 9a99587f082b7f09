"""What results are called."""

import os
from dataclasses import dataclass
from pathlib import Path

from adpdeblur.jobs.results.record import Record, read_record

DEFAULT_FOLDER = Path("deblurred")
SIDE_LABELS = (".kernel", ".plots", ".frames")  # as in photo.kernel.png
FIELD_ENDING = ".field.npz"  # no label, since no picture ends like this: photo.field.png is free


@dataclass(frozen=True)
class ResultPaths:
    """The results of one input: files in one folder whose names begin with one stem."""

    source: Path
    folder: Path
    stem: str
    checksum: str | None = None  # of a source that came through a pipe, and so has no lasting path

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

    @property
    def route_to_source(self) -> str:
        """The input as seen from the results: the same from any working folder, and after both have moved."""
        if self.checksum:
            return f"pipe:{self.checksum}"
        source = os.path.realpath(self.source)
        try:
            return Path(os.path.relpath(source, os.path.realpath(self.folder))).as_posix()
        except ValueError:  # they are on different Windows drives
            return source

    def earlier_record(self) -> Record | None:
        """The metrics that are already there, if they name the same input."""
        record = read_record(self.metrics)
        return record if record and record["input_from_results"] == self.route_to_source else None
