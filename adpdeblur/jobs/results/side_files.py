"""Putting one input's results on disk."""

from pathlib import Path

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, write_picture
from adpdeblur.jobs.results.atomic import StagedFiles
from adpdeblur.jobs.results.names import ResultPaths
from adpdeblur.jobs.results.overwriting import Guard
from adpdeblur.jobs.results.record import Record, read_record, to_json
from adpdeblur.kernels import kernel_picture


def claim(files: list[Path], paths: ResultPaths, guard: Guard) -> list[str]:
    """Check that `files` may be written. Returns the names that will then be this input's, for its metrics."""
    earlier = paths.earlier_record()
    other = None if earlier or guard.force else read_record(paths.metrics)
    if other:
        raise InputError(
            f"{paths.metrics}: holds the result of another input ({other['input']}); "
            "add --force to replace it, or write the result elsewhere"
        )
    # A result in another format stays this input's, so that a later run may replace it.
    kept = [name for name in earlier["files"] if (paths.folder / name).exists()] if earlier else []
    guard.check(files, kept)
    return list(dict.fromkeys([*(path.name for path in files), *kept]))


def stage_kernel(staged: StagedFiles, kernel: np.ndarray, paths: ResultPaths) -> None:
    with staged.open(paths.kernel) as file:
        np.save(file, kernel, allow_pickle=False)
    with staged.open(paths.kernel_picture) as file:
        write_picture(Picture.from_array(kernel_picture(kernel)), file, "png")


def stage_metrics(staged: StagedFiles, record: Record, paths: ResultPaths) -> None:
    with staged.open(paths.metrics) as file:
        file.write(f"{to_json(record, indent=1)}\n".encode())
