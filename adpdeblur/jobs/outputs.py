"""The writer of results: a picture, the files beside it, the metrics that list them all, and `--metrics`."""

from __future__ import annotations

import io
import json
import logging
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, write_picture
from adpdeblur.formats.sidecar import fit_sidecar, read_sidecars
from adpdeblur.jobs.inputs.parts import Part
from adpdeblur.jobs.inputs.pictures import Framed
from adpdeblur.jobs.inputs.pipes import Pipes, is_pipe
from adpdeblur.jobs.names import ResultPaths, checksum_of
from adpdeblur.jobs.process import DASH, is_stdout, writing_to_stdout
from adpdeblur.jobs.record import Record, to_json
from adpdeblur.jobs.storage import OverwritePolicy, StagedFiles, check_writable_folder, claimed, writing
from adpdeblur.kernels import kernel_picture

if TYPE_CHECKING:
    from adpdeblur.plots.canvas import Band
    from adpdeblur.plots.sheets import Subject

# Fills an empty file. It may return warnings about what the file could not hold.
Writer = Callable[[BinaryIO], list[str] | None]

_LONGEST_LINE = 64 << 20  # bytes


def picture_writer(picture: Picture, written_format: str, name: str) -> Writer:
    return lambda file: write_picture(picture, file, written_format, name)


def array_writer(array: np.ndarray) -> Writer:
    return partial(np.save, arr=array, allow_pickle=False)


def copy_writer(source: Path, pipes: Pipes) -> Writer:
    def copy(file: BinaryIO) -> None:
        piped = pipes.content(source)
        with source.open("rb") if piped is None else io.BytesIO(piped) as original:
            shutil.copyfileobj(original, file)

    return copy


def sidecar_writers(source: Path, output: Path, picture: Picture, written_format: str) -> dict[Path, Writer]:
    """The XMP sidecars of `source`, for the `picture` that is written to `output`."""

    def write(packet: bytes, file: BinaryIO) -> list[str]:
        warnings: list[str] = []
        file.write(fit_sidecar(packet, picture, written_format, warnings.append))
        return warnings

    return {path: partial(write, packet) for path, packet in read_sidecars(source, output).items()}


def kernel_writers(kernel: np.ndarray, shown: np.ndarray, paths: ResultPaths) -> dict[Path, Writer]:
    """The kernel's exact values, and a picture of `shown` to look at."""
    preview = Picture.from_array(kernel_picture(shown))
    return {paths.kernel: array_writer(kernel), paths.kernel_picture: picture_writer(preview, "png", "")}


def figure_writer(source: Path, kernel: str | None, bands: list[Band]) -> Writer:
    from adpdeblur.plots.canvas import write_figure

    title = f"{source.name}, kernel {kernel}" if kernel else source.name
    return lambda file: write_figure(file, title, bands)


def plot_subject(frame: Framed, part: Part) -> Subject:
    """What the figures of one part show. matplotlib is loaded only now."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # its import remarks on its font cache
    from adpdeblur.plots.bands import SignalAxis
    from adpdeblur.plots.sheets import Subject

    reference = part.of(frame.reference) if frame.reference else None
    page, grid, axis = frame.picture.pages[part.page], part.grid_in(frame.picture), None
    if grid and page.positions is not None:
        gaps = [run.start for run in grid.runs[1:]]
        axis = SignalAxis(page.positions, page.metadata.axis_name or "position", grid.step, gaps)
    return Subject(part.of(frame.picture), reference, bool(part.volume), axis)


def write_file(path: Path, write: Writer, policy: OverwritePolicy) -> list[str]:
    """One file with no metrics beside it. Returns the writer's warnings.

    If the path stands for stdout, nothing is sent until the whole file is encoded.
    """
    if not is_stdout(path):
        with claimed([path]), StagedFiles() as staged, staged.open(path) as file:
            policy.check([path])
            return write(file) or []
    encoded = io.BytesIO()
    warnings = write(encoded) or []
    encoded.seek(0)
    with writing_to_stdout():
        shutil.copyfileobj(encoded, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    return warnings


@dataclass(frozen=True)
class Outputs:
    """Where one input's results go: a set of files with their metrics, or the picture alone to stdout."""

    paths: ResultPaths
    policy: OverwritePolicy
    to_stdout: bool = False

    def check(self, files: list[Path]) -> None:
        """Raise InputError now, before the work, if `write` would refuse these files."""
        if not self.to_stdout:
            self.policy.check_results(files, self.paths)

    def write(self, writers: dict[Path, Writer], record: Record, started: float) -> Record:
        """Write all the files and their metrics, or none of them. Returns the record as the metrics hold it.

        The first file is the `output`. `started` is the `time.perf_counter` from which `seconds` are counted.
        """
        paths, output = self.paths, next(iter(writers))
        warnings = list(record["warnings"])
        if self.to_stdout:
            warnings += write_file(DASH, writers[output], self.policy)
            return self._complete(record | {"warnings": warnings, "output": str(DASH), "files": []}, started)

        wanted = [*writers, paths.metrics]
        checksums = {}
        with claimed(wanted), StagedFiles() as staged:
            staying = self.policy.check_results(wanted, paths)
            for path, write in writers.items():
                with staged.open(path) as file:
                    warnings += write(file) or []
                    file.seek(0)
                    checksums[path.name] = checksum_of(file)
            written = {
                "warnings": list(dict.fromkeys(warnings)),
                "output": str(output),
                "files": [output.name, paths.metrics.name, *list(checksums)[1:], *staying],
                "checksums": checksums | staying,
                "working_folder": paths.route_to(Path()),
            }
            record = self._complete(record | written, started)
            with staged.open(paths.metrics) as file:  # opened last, so it is in place before the files that it lists
                file.write(f"{to_json(record, indent=1)}\n".encode())
        return record

    def _complete(self, record: Record, started: float) -> Record:
        return record | {
            "input_checksum": self.paths.input_checksum,
            "input_from_results": self.paths.route_to_source,
            "seconds": round(time.perf_counter() - started, 3),
        }


@contextmanager
def metrics_lines(
    path: Path | None, inputs: Iterable[Path], results: Iterable[Path], *, force: bool
) -> Iterator[Callable[[Record], None]]:
    """`--metrics FILE`: gives a function that adds a record's line.

    The file is checked at once, and first touched when there is a line for it.
    """
    if path is None:
        yield lambda _: None
        return
    if not is_pipe(path):
        if os.path.realpath(path) in map(os.path.realpath, results):
            raise InputError(f"--metrics {path}: is also the name of a result; choose another")
        check_writable_folder(path.parent)
        earlier = [path.name] if _holds_our_lines(path) else []
        OverwritePolicy.for_folder(path.parent, inputs, force).check([path], earlier)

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
        if not line:
            return True
        first = json.loads(line)
        return isinstance(first, dict) and {"schema_version", "command"} <= set(first)
    return False
