"""A sharp file in, a blurred file out."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import output_format, read_picture, stem_of, write_picture
from adpdeblur.jobs.inputs.given_kernel import read_kernel
from adpdeblur.jobs.request import Destination, kernel_files
from adpdeblur.jobs.results.atomic import StagedFiles, check_writable_folder
from adpdeblur.jobs.results.claims import claimed
from adpdeblur.jobs.results.overwriting import Guard
from adpdeblur.jobs.results.picture_format import check_one_destination, picture_suffix, requested_format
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


def blur_file(source: Path, degradation: Degradation, destination: Destination, format_name: str | None) -> Record:
    check_one_destination(destination.output, destination.out_dir)
    requested = requested_format(destination.output, format_name)
    picture = read_picture(source)
    kernel = read_kernel(degradation.kernel, for_signal=picture.is_signal)
    written_format = output_format(picture, requested)
    name = stem_of(source) + picture_suffix(source, requested, written_format)
    output = destination.output or (destination.out_dir or DEFAULT_FOLDER) / name
    check_writable_folder(output.parent)
    guard = Guard.for_folder(output.parent, [source, *kernel_files(degradation.kernel)], destination.force)
    guard.check([output])

    import_torch()
    from adpdeblur.compare.degrade import blur

    pages = [  # each page has its own noise
        replace(page, pixels=blur(page.pixels, kernel.values, degradation.noise, degradation.seed + index))
        for index, page in enumerate(picture.pages)
    ]
    with claimed([output]), StagedFiles() as staged, staged.open(output) as file:
        guard.check([output])
        lost = write_picture(replace(picture, pages=pages), file, written_format, output.name)
    return new_record("blur", source) | {
        "warnings": [*picture.warnings, *kernel.warnings, *lost],
        "output": str(output),
        "settings": asdict(degradation),
        "kernel": describe(kernel.values),
    }
