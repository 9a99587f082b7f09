"""A sharp file in, a blurred file out."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, output_format, read_picture, write_picture
from adpdeblur.jobs.inputs.given_kernel import kernel_files, read_kernel
from adpdeblur.jobs.inputs.pipes import Pipes, result_stem
from adpdeblur.jobs.request import Destination
from adpdeblur.jobs.results.atomic import StagedFiles, check_writable_folder
from adpdeblur.jobs.results.claims import claimed
from adpdeblur.jobs.results.metrics_lines import metrics_lines
from adpdeblur.jobs.results.overwriting import Guard
from adpdeblur.jobs.results.picture_format import picture_suffix, requested_format
from adpdeblur.jobs.results.piped_picture import pipe_out
from adpdeblur.jobs.results.record import Record, new_record
from adpdeblur.jobs.runtime.torch_import import import_torch
from adpdeblur.kernels import describe

DEFAULT_FOLDER = Path("blurred")


@dataclass(frozen=True)
class Degradation:
    kernel: str
    noise: float
    seed: int

    def __post_init__(self) -> None:
        if not 0 <= self.noise <= 1:
            raise InputError(f"--noise {self.noise:g}: give 0 to 1, where 1 is full scale; 5 levels of 255 are 0.02")
        if not 0 <= self.seed < 2**32:
            raise InputError(f"--seed {self.seed}: give a whole number from 0 to {2**32 - 1}")


def blur_file(
    source: Path, degradation: Degradation, destination: Destination, format_name: str | None, metrics: Path | None
) -> Record:
    requested = requested_format(destination.output, format_name)
    inputs = [*kernel_files(degradation.kernel), source]
    pipes = Pipes.drain(inputs)
    picture = read_picture(source, pipes.content(source))
    kernel = read_kernel(degradation.kernel, pipes, for_signal=picture.is_signal)
    written_format = output_format(picture, requested)
    name = result_stem(source) + picture_suffix(source, requested, written_format)
    output = destination.output or (destination.out_dir or DEFAULT_FOLDER) / name
    guard = Guard.for_folder(output.parent, inputs, destination.force)
    if not destination.is_stdout:
        check_writable_folder(output.parent)
        guard.check([output])

    with metrics_lines(metrics, inputs, [output], force=destination.force) as add_line:
        blurred = _blurred(picture, kernel.values, degradation)
        if destination.is_stdout:
            lost = pipe_out(blurred, written_format)
        else:
            with claimed([output]), StagedFiles() as staged, staged.open(output) as file:
                guard.check([output])
                lost = write_picture(blurred, file, written_format, output.name)
        record = new_record("blur", source) | {
            "warnings": [*picture.warnings, *kernel.warnings, *lost],
            "output": str(output),
            "settings": asdict(degradation),
            "kernel": describe(kernel.values),
        }
        add_line(record)
    return record


def _blurred(picture: Picture, kernel: np.ndarray, degradation: Degradation) -> Picture:
    import_torch()
    from adpdeblur.compare.degrade import blur

    pages = [  # each page has its own noise
        replace(page, pixels=blur(page.pixels, kernel, degradation.noise, degradation.seed + index))
        for index, page in enumerate(picture.pages)
    ]
    return replace(picture, pages=pages)
