"""Writing one input's results: the picture, the files beside it, and the metrics that list them all."""

import io
import shutil
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from adpdeblur.formats import Picture, write_picture
from adpdeblur.formats.sidecar import fit_sidecar, read_sidecars
from adpdeblur.jobs.inputs.pipes import Pipes
from adpdeblur.jobs.results.atomic import StagedFiles
from adpdeblur.jobs.results.claims import claimed
from adpdeblur.jobs.results.names import ResultPaths, checksum_of
from adpdeblur.jobs.results.overwriting import Guard
from adpdeblur.jobs.results.record import Record, to_json
from adpdeblur.jobs.standard_streams import DASH, writing_to_stdout
from adpdeblur.kernels import kernel_picture

# Fills an empty file. It may return warnings about what the file could not hold.
Writer = Callable[[BinaryIO], list[str] | None]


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


def publish(writers: dict[Path, Writer], record: Record, paths: ResultPaths, guard: Guard, started: float) -> Record:
    """Writes all the files and their metrics, or none of them. Returns the record as the metrics hold it.

    The first file is the `output`. `started` is the `time.perf_counter` from which `seconds` are counted.
    """
    wanted = [*writers, paths.metrics]
    warnings = list(record["warnings"])
    checksums = {}
    with claimed(wanted), StagedFiles() as staged:
        leftovers = guard.check_results(wanted, paths)
        for path, write in writers.items():
            with staged.open(path) as file:
                warnings += write(file) or []
                file.seek(0)
                checksums[path.name] = checksum_of(file)
        output, *others = checksums
        record = record | {
            "warnings": list(dict.fromkeys(warnings)),
            "output": str(wanted[0]),
            "files": [output, paths.metrics.name, *others, *leftovers],
            "checksums": checksums | leftovers,
            "input_checksum": paths.input_checksum,
            "input_from_results": paths.route_to_source,
            "working_folder": paths.route_to(Path()),
            "seconds": round(time.perf_counter() - started, 3),
        }
        with staged.open(paths.metrics) as file:  # opened last, so it is in place before the files that it lists
            file.write(f"{to_json(record, indent=1)}\n".encode())
    return record


def pipe_out(write: Writer) -> list[str]:
    """`-o -`. Nothing is sent until the whole picture is encoded. Returns what could not be kept."""
    encoded = io.BytesIO()
    lost = write(encoded)
    encoded.seek(0)
    with writing_to_stdout():
        shutil.copyfileobj(encoded, sys.stdout.buffer)
        sys.stdout.buffer.flush()
    return lost or []


def publish_to_stdout(write: Writer, record: Record, paths: ResultPaths, started: float) -> Record:
    """As `publish`, for the picture alone."""
    lost = pipe_out(write)
    return record | {
        "warnings": [*record["warnings"], *lost],
        "output": str(DASH),
        "files": [],
        "input_checksum": paths.input_checksum,
        "input_from_results": paths.route_to_source,
        "seconds": round(time.perf_counter() - started, 3),
    }
