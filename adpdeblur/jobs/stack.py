"""Several frames, from their files to one result."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import Picture, stem_of
from adpdeblur.formats.header import Header, read_header
from adpdeblur.jobs.inputs.folders import find_inputs
from adpdeblur.jobs.inputs.pictures import framed, in_depth, read_and_load_engine
from adpdeblur.jobs.inputs.pipes import Pipes, is_descriptor, result_stem
from adpdeblur.jobs.names import (
    DEFAULT_FOLDER,
    ResultPaths,
    is_for_editing,
    picture_suffix,
    requested_format,
    result_format,
)
from adpdeblur.jobs.outputs import Outputs, array_writer, kernel_writers, picture_writer, sidecar_writers
from adpdeblur.jobs.plan import Destination, Request
from adpdeblur.jobs.record import Record, error_record, explain, new_record, without_history
from adpdeblur.jobs.storage import OverwritePolicy, check_writable_folder
from adpdeblur.progress import Progress, Report


@dataclass(frozen=True)
class StackJob:
    """The files of one burst, and where their result goes."""

    request: Request
    sources: list[Path]
    pipes: Pipes
    outputs: Outputs


def plan_stack(
    named: Sequence[Path], request: Request, destination: Destination, note: Callable[[str], None]
) -> StackJob:
    """InputError means that the call itself is wrong."""
    request = replace(request, format=requested_format(destination.output, request.format))
    folder = destination.out_dir or DEFAULT_FOLDER
    inputs = find_inputs(named, recursive=False, out_dir=folder, aids=request.aids, note=note)
    sources = [item.path for item in inputs]
    pipes = Pipes.drain([source for source in sources if is_descriptor(source)])
    stem = f"{result_stem(sources[0])}-stack"
    if destination.output:
        folder, stem = destination.output.parent, stem_of(destination.output)
    if not destination.is_stdout:
        check_writable_folder(folder)
    paths = ResultPaths(sources[0], folder, stem, pipes.checksum(sources[0]))
    policy = OverwritePolicy.for_folder(folder, [*sources, *request.aids], destination.force)
    return StackJob(request, sources, pipes, Outputs(paths, policy, destination.is_stdout))


def run_stack(job: StackJob, report: Report) -> Record:
    """The record to print. A failure becomes an error record."""
    try:
        record = _stack_files(job, report)
        return record if job.outputs.to_stdout else without_history(record)
    except InputError as error:  # it names its own frame
        return new_record("stack", job.sources[0], status="error", error=str(error))
    except Exception as error:
        return error_record("stack", job.sources[0], explain(error))


def _read_frames(job: StackJob, report: Report) -> tuple[list[Path], list[str], list[Picture]]:
    """For each page of each file: its file, its name, and the page as a picture of its own."""
    for_editing = is_for_editing(job.request.settings.linear, job.request.format)
    files, names, pictures = [], [], []
    for done, source in enumerate(job.sources):
        report(Progress("loading", done, len(job.sources)))
        picture = read_and_load_engine(source, job.pipes, for_editing)
        for number, page in enumerate(picture.pages, 1):
            files.append(source)
            names.append(f"{source}, page {number}" if len(picture.pages) > 1 else str(source))
            pictures.append(replace(picture, pages=[page]))
    return files, names, pictures


def _stack_files(job: StackJob, report: Report) -> Record:
    request, paths = job.request, job.outputs.paths
    files, names, pictures = _read_frames(job, report)
    from adpdeblur.burst.stacking import Frame, stack_frames

    started = time.perf_counter()
    first = pictures[0]
    written_format = result_format(first, request.format, request.bits)
    output = paths.file(picture_suffix(paths.source, request.format, written_format))
    job.outputs.check([output, *paths.side_files, paths.frames])

    cut = [framed(picture, None, None, request.region, job.pipes).for_depth(request.bits) for picture in pictures]
    frames = [Frame(name, each.picture.pages[0].pixels, each.seen[0]) for name, each in zip(names, cut, strict=True)]
    settings = replace(request.settings, linear=request.settings.linear and not first.is_linear_light)
    result = stack_frames(frames, settings, report, Header(from_camera=read_header(first).from_camera))

    metrics = result.metrics
    metrics["frames"] = [{"input": name} | facts for name, facts in zip(names, metrics["frames"], strict=True)]
    reference = metrics["reference_frame"] - 1
    picture = cut[reference].picture
    picture = replace(picture, pages=[replace(picture.pages[0], pixels=result.image)])
    del pictures, frames, cut, first  # encoding a large picture needs the room

    record = new_record("stack", paths.source) | {
        "settings": request.recorded_settings(),
        **metrics,
        "warnings": [*picture.warnings, *metrics["warnings"]],
    }
    report(Progress("writing", share=1))
    in_a_row = np.hstack([kernel / (kernel.max() or 1) for kernel in result.kernel])
    writers = {output: picture_writer(in_depth(picture, request.bits), written_format, output.name)}
    writers |= sidecar_writers(files[reference], output, picture, written_format)
    writers |= kernel_writers(result.kernel[reference], in_a_row, paths)
    writers[paths.frames] = array_writer(result.kernel)
    return job.outputs.write(writers, record, started)
