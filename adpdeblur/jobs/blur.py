"""A sharp file in, a blurred file out."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, output_format, read_picture
from adpdeblur.jobs.inputs.parts import Part, assembled, kernel_files, parts_of
from adpdeblur.jobs.inputs.pipes import Pipes, result_stem
from adpdeblur.jobs.names import picture_suffix, requested_format
from adpdeblur.jobs.outputs import metrics_lines, picture_writer, write_file
from adpdeblur.jobs.plan import Destination
from adpdeblur.jobs.process import import_torch
from adpdeblur.jobs.record import Record, new_record
from adpdeblur.jobs.storage import OverwritePolicy, check_writable_folder
from adpdeblur.kernels import describe
from adpdeblur.kernels.preview import describe_field

DEFAULT_FOLDER = Path("blurred")


@dataclass(frozen=True)
class Degradation:
    """The options of `adpdeblur blur`."""

    kernel: str
    noise: float
    seed: int
    gain: float | None = None
    offset: float = 0.0
    volume: bool = False
    voxel: str | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.noise <= 1:
            raise InputError(f"--noise {self.noise:g}: give 0 to 1, where 1 is full scale; 5 levels of 255 are 0.02")
        if self.gain is not None and not 1e-12 <= self.gain <= 1e12:
            raise InputError(f"--gain {self.gain:g}: give the counts for one photon, above 0")
        if not math.isfinite(self.offset) or (self.offset and self.gain is None):
            raise InputError(f"--offset {self.offset:g}: give the counts in the dark, together with --gain")
        if not 0 <= self.seed < 2**32:
            raise InputError(f"--seed {self.seed}: give a whole number from 0 to {2**32 - 1}")


def blur_file(
    source: Path, degradation: Degradation, destination: Destination, format_name: str | None, metrics: Path | None
) -> Record:
    """`format_name` and `metrics` are the values of `--format` and `--metrics`."""
    requested = requested_format(destination.output, format_name)
    inputs = [*kernel_files(degradation.kernel), source]
    pipes = Pipes.drain(inputs)
    picture = read_picture(source, pipes.content(source))
    parts, about_kernel = parts_of(picture, degradation.kernel, pipes, degradation.volume, degradation.voxel)
    written_format = output_format(picture, requested)
    name = result_stem(source) + picture_suffix(source, requested, written_format)
    output = destination.output or (destination.out_dir or DEFAULT_FOLDER) / name
    policy = OverwritePolicy.for_folder(output.parent, inputs, destination.force)
    if not destination.is_stdout:
        check_writable_folder(output.parent)
        policy.check([output])

    with metrics_lines(metrics, inputs, [output], force=destination.force) as add_line:
        blurred = _blur_picture(picture, parts, degradation)
        name = "" if destination.is_stdout else output.name
        lost = write_file(output, picture_writer(blurred, written_format, name), policy)
        record = new_record("blur", source) | {
            "warnings": [*picture.warnings, *about_kernel, *lost],
            "output": str(output),
            "settings": asdict(degradation),
            "kernel": describe(parts[0].shown(parts[0].given)),
            **({"field": describe_field(parts[0].field)} if parts[0].field else {}),
        }
        add_line(record)
    return record


def _blur_picture(picture: Picture, parts: list[Part], degradation: Degradation) -> Picture:
    import_torch()
    from adpdeblur.compare.degrade import blur

    images = [
        blur(
            part.of(picture),
            part.field or part.given,
            degradation.noise,
            degradation.seed + index,  # each part has its own noise
            gain=degradation.gain,
            offset=degradation.offset,
            volume=bool(part.volume),
        )
        for index, part in enumerate(parts)
    ]
    return assembled(picture, parts, images)
