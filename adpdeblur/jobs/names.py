"""What results are called: their folder, their stem, and the suffix of their format."""

import hashlib
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import BinaryIO

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, check_writable_format, format_of_suffix, output_format, suffix_of
from adpdeblur.formats.catalogue import FORMATS
from adpdeblur.formats.depth import holds_counts
from adpdeblur.jobs.process import is_stdout
from adpdeblur.jobs.record import Record, read_record

DEFAULT_FOLDER = Path("deblurred")
SIDE_LABELS = (".kernel", ".plots", ".frames", ".residual")  # as in photo.kernel.png
FIELD_ENDING = ".field.npz"  # no label, since no picture ends like this: photo.field.png is free

_TRIAL_LABEL = "-region"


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


def resolve_clashes(wanted: list[ResultPaths]) -> list[ResultPaths]:
    """Names for inputs that would share a result, such as `a.png` and `a.jpg`.

    The first keeps the stem `a`, and the next ones get `a-2`, `a-3` and so on.
    An input that has a result keeps that name, or a rerun in another order would hand it to a different input.
    """
    taken: set[str] = set()

    def take(paths: ResultPaths) -> bool:
        names = {_as_compared(paths.file(label)) for label in ("", *SIDE_LABELS)}
        free = taken.isdisjoint(names)
        if free:
            taken.update(names)
        return free

    chosen: dict[ResultPaths, ResultPaths] = {}
    for paths, named in _earlier_names(wanted).items():
        if take(named):
            chosen[paths] = named
    for paths in wanted:
        if paths not in chosen and take(paths):
            chosen[paths] = paths
    numbers: dict[str, Iterator[int]] = defaultdict(lambda: count(2))
    for paths in wanted:
        while paths not in chosen:
            named = replace(paths, stem=f"{paths.stem}-{next(numbers[_as_compared(paths.metrics)])}")
            if not os.path.lexists(named.metrics) and take(named):
                chosen[paths] = named
    return [chosen[paths] for paths in wanted]


def _earlier_names(wanted: list[ResultPaths]) -> dict[ResultPaths, ResultPaths]:
    """The inputs that have a result, each with the name of that result."""
    stems = {paths.stem for paths in wanted}
    earlier: dict[tuple[Path, str, str], str] = {}
    for folder in {paths.folder for paths in wanted}:
        for metrics in sorted(folder.glob("*.json")):
            for stem in stems & {metrics.stem, re.sub(r"-[0-9]+$", "", metrics.stem)}:
                record = read_record(metrics)
                if record:
                    earlier[folder, stem, record["input_from_results"]] = metrics.stem
    found = {paths: earlier.get((paths.folder, paths.stem, paths.route_to_source)) for paths in wanted}
    return {paths: replace(paths, stem=stem) for paths, stem in found.items() if stem}


def _as_compared(path: Path) -> str:
    """The file systems of Windows and macOS ignore case, and the latter also how an accent is encoded."""
    return unicodedata.normalize("NFC", str(path)).casefold()


def name_trial(paths: ResultPaths, may_replace: bool) -> tuple[ResultPaths, list[str]]:
    """The names for a run with `--region`, which keep off the whole picture's result, and the warnings."""
    earlier = paths.earlier_record()
    if earlier is None or earlier["settings"].get("region"):
        return paths, []
    whole = paths.folder / earlier["files"][0]
    if may_replace:
        return paths, [f"this region replaces the whole picture's result, {whole}"]
    return replace(paths, stem=paths.stem + _TRIAL_LABEL), [f"{whole} holds the whole picture, and was not replaced"]


def requested_format(output: Path | None, format_name: str | None) -> str | None:
    """The suffix that `-o` or `--format` asks for, as typed but without its dot."""
    suffix = None if format_name is None else format_name.strip().lstrip(".").lower()
    if suffix is not None:
        check_writable_format(suffix)
    if output is None or is_stdout(output):
        return suffix
    if output.is_dir():
        raise InputError(f"-o {output}: is a folder; use --out-dir for that")
    if not output.suffix:
        raise InputError(f"-o {output}: has no suffix to tell the format by; add one, such as .png")
    if suffix is not None and format_of_suffix(suffix) != format_of_suffix(suffix_of(output)):
        raise InputError(f"-o {output} and --format {format_name} name different formats; drop --format")
    check_writable_format(suffix_of(output)[1:])
    return suffix_of(output)[1:]


def result_format(picture: Picture, requested: str | None, bits: int | None) -> str:
    """As `output_format`, for a result of so many bits. Where the input's format lacks them, PNG or TIFF steps in."""
    usual = output_format(picture, requested)
    if bits is None:
        return usual
    if picture.is_signal and bits != 32:
        raise InputError(f"--depth {bits} is for pictures; leave it out for a 1D signal")
    dtypes = FORMATS[usual].dtypes
    has_the_bits = holds_counts(usual) if bits == 32 else (not dtypes or f"uint{bits}" in dtypes)
    if has_the_bits:
        return usual
    if requested is None and picture.is_signal:
        return "npy"
    if requested is None:
        return "tif" if bits == 32 or usual == "exr" else "png"
    if bits == 32:
        raise InputError(f"--float keeps the file's counts, which {usual} cannot hold; add --format tif")
    raise InputError(f"--depth {bits}: {usual} cannot hold that; choose png or tif")


def is_for_editing(linear: bool, requested: str | None) -> bool:
    """Whether camera raw stays linear and wide. Only TIFF has both the bits and the profile for that."""
    return linear and format_of_suffix(requested or "tif") == "tif"


def picture_suffix(source: Path, requested: str | None, written_format: str) -> str:
    """The user's own spelling, such as `.JPG` or `.tiff`, wherever it is true of what is written."""
    suffix = requested or suffix_of(source)[1:]
    is_own_text = written_format == "txt" and suffix and not format_of_suffix(suffix) and suffix.lower() != "json"
    return f".{suffix if is_own_text or format_of_suffix(suffix) == written_format else written_format}"
