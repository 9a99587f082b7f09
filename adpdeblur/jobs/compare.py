"""One input, through several methods, to their results, a sheet and plots."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from adpdeblur.compare.methods import contender_settings, default_contenders, parse_contenders
from adpdeblur.errors import InputError
from adpdeblur.formats import read_picture
from adpdeblur.jobs.inputs.mask import read_mask
from adpdeblur.jobs.inputs.parts import Part, assembled, parts_of
from adpdeblur.jobs.inputs.pictures import framed, in_depth
from adpdeblur.jobs.inputs.pipes import Pipes, result_stem
from adpdeblur.jobs.names import ResultPaths, picture_suffix, requested_format, result_format
from adpdeblur.jobs.outputs import Outputs, array_writer, figure_writer, picture_writer, plot_subject
from adpdeblur.jobs.plan import Destination, Request
from adpdeblur.jobs.process import import_torch
from adpdeblur.jobs.record import Record, new_record
from adpdeblur.jobs.storage import OverwritePolicy, check_writable_folder, remove_partials
from adpdeblur.kernels.fields import USE_THE_MIDDLE
from adpdeblur.progress import Progress, Report
from adpdeblur.settings import METHODS

if TYPE_CHECKING:
    from adpdeblur.restore.result import Result

DEFAULT_FOLDER = Path("compared")


def compare_file(
    source: Path, request: Request, methods: str | None, destination: Destination, report: Report
) -> Record:
    """Everything that can be refused is refused before the first method runs."""
    names = None if methods is None else parse_contenders(methods)
    one_kernel = replace(request.settings, vary=None)  # a config may come from semiblind
    request = replace(request, format=requested_format(None, request.format), settings=one_kernel)
    pipes = Pipes.drain([*request.aids, source])
    mask = read_mask(request.mask, pipes) if request.mask else None
    frame = framed(read_picture(source, pipes.content(source)), request.reference, mask, request.region, pipes)
    picture = frame.picture
    parts, about_kernel = parts_of(
        picture,
        request.kernel,
        pipes,
        request.settings.volume,
        request.settings.voxel,
        axis_units=request.settings.axis_units,
    )
    part = _single_part(parts, source)
    if part.field:
        raise InputError(f"--kernel is a field, and the methods of compare take one kernel; {USE_THE_MIDDLE}")
    settings = replace(request.settings, volume=part.volume is not None)
    names = names or default_contenders(settings, picture.is_signal)

    folder, written_format = destination.out_dir or DEFAULT_FOLDER, result_format(picture, request.format, request.bits)
    frame = frame.for_depth(request.bits)
    suffix = picture_suffix(source, request.format, written_format)
    paths = ResultPaths(source, folder, result_stem(source), pipes.checksum(source))
    pictures = {name: paths.file(f".{name}{suffix}") for name in names}
    kernels = {name: paths.file(f".{name}.kernel.npy") for name in names if name in METHODS and name != "fixed"}
    paths = replace(paths, stem=f"{paths.stem}.compare")  # apart from the files of `deblur` in the same folder
    sheet = paths.file(".png")
    plots = paths.plots if kernels else None
    wanted = [sheet, *([plots] if plots else []), *pictures.values(), *kernels.values(), paths.metrics]
    check_writable_folder(folder)
    outputs = Outputs(paths, OverwritePolicy.for_folder(folder, [source, *request.aids], destination.force))
    outputs.check(wanted)
    remove_partials(wanted)

    import_torch()
    from adpdeblur.compare.comparison import compare

    started, subject = time.perf_counter(), plot_subject(frame, part)
    results = compare(
        subject.pixels,
        part.given,
        settings,
        names,
        mask=part.mask(frame.seen),
        reference=subject.reference,
        report=report,
    )

    report(Progress("writing"))
    from adpdeblur.plots.sheets import learning_plots, side_by_side

    writers = {sheet: figure_writer(source, request.kernel, [side_by_side(subject, results)])}
    if plots:
        writers[plots] = figure_writer(source, request.kernel, learning_plots(subject, results))
    warnings = [*picture.warnings, *about_kernel, *(mask.warnings if mask else [])]
    for name, path in pictures.items():
        restored = in_depth(assembled(frame.picture, parts, [results[name].image]), request.bits)
        writers[path] = picture_writer(restored, written_format, path.name)
        warnings += results[name].metrics["warnings"]
    writers |= {path: array_writer(results[name].kernel) for name, path in kernels.items()}
    record = new_record(request.command, source) | {
        "warnings": warnings,
        "plots": plots and str(plots),
        "settings": request.recorded_settings() | {"methods": ",".join(names)},
        **({"mask": mask.facts} if mask else {}),
        "methods": {name: _method_record(name, results[name], source, pictures[name], request) for name in names},
    }
    return outputs.write(writers, record, started)


def _single_part(parts: list[Part], source: Path) -> Part:
    if len(parts) > 1:
        noun = "volume" if parts[0].volume else "page"
        raise InputError(f"{source}: has {len(parts)} {noun}s, and compare takes one; save a {noun} on its own")
    return parts[0]


def _method_record(name: str, result: Result, source: Path, output: Path, request: Request) -> Record:
    settings = replace(request, settings=contender_settings(name, request.settings)).recorded_settings()
    return new_record(request.command, source) | {"output": str(output), "settings": settings} | result.metrics
