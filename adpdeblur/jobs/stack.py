"""Several frames, from their files to one result."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from adpdeblur.errors import InputError
from adpdeblur.formats import stem_of
from adpdeblur.formats.depth import as_floats
from adpdeblur.formats.frames import split_frames
from adpdeblur.formats.header import read_header
from adpdeblur.jobs.inputs.folders import find_inputs
from adpdeblur.jobs.inputs.parts import Part, assembled
from adpdeblur.jobs.inputs.pictures import Framed, framed, in_depth, read_and_load_engine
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
from adpdeblur.jobs.process import trim_heap_between_stages
from adpdeblur.jobs.record import Record, error_record, explain, new_record, without_history
from adpdeblur.jobs.restore import can_hold_floats
from adpdeblur.jobs.storage import OverwritePolicy, check_writable_folder, remove_partials
from adpdeblur.progress import Progress, Report

if TYPE_CHECKING:
    from adpdeblur.burst.frames import Frame


@dataclass(frozen=True)
class StackJob:
    """The files of one burst, and where their result goes."""

    request: Request
    sources: list[Path]
    pipes: Pipes
    outputs: Outputs
    reference_frame: int | None = None  # from 1; None to choose one


def plan_stack(
    named: Sequence[Path],
    request: Request,
    destination: Destination,
    note: Callable[[str], None],
    reference_frame: int | None = None,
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
    return StackJob(request, sources, pipes, Outputs(paths, policy, destination.is_stdout), reference_frame)


def run_stack(job: StackJob, report: Report) -> Record:
    """The record to print. A failure becomes an error record."""
    try:
        record = _stack_files(job, report)
        return record if job.outputs.to_stdout else without_history(record)
    except InputError as error:  # it names its own frame
        return new_record("stack", job.sources[0], status="error", error=str(error))
    except Exception as error:
        return error_record("stack", job.sources[0], explain(error))


class _Shot(NamedTuple):
    """One frame of a file."""

    source: Path
    name: str
    framed: Framed  # with a page for each channel that the file keeps apart


def _read_shots(job: StackJob, report: Report) -> list[_Shot]:
    request, shots = job.request, []
    for done, source in enumerate(job.sources):
        report(Progress("loading", done, len(job.sources)))
        picture = read_and_load_engine(source, job.pipes, is_for_editing(request.settings.linear, request.format))
        try:
            frames = split_frames(picture)
            cut = [framed(frame, None, None, request.region, job.pipes) for frame in frames]
        except InputError as error:
            raise InputError(f"{source}: {error}") from error
        noun = "page" if len(frames) == len(picture.pages) else "frame"
        for number, frame in enumerate(cut, 1):
            shots.append(_Shot(source, f"{source}, {noun} {number}" if len(cut) > 1 else str(source), frame))
    return shots


def _join_channels(shot: _Shot, bits: int | None) -> Frame:
    from adpdeblur.burst.frames import Frame

    pages = [page.pixels for page in shot.framed.for_depth(bits).picture.pages]
    masks = [mask for mask in shot.framed.seen if mask is not None]
    return Frame(shot.name, np.dstack(pages) if len(pages) > 1 else pages[0], np.all(masks, 0) if masks else None)


def _stack_files(job: StackJob, report: Report) -> Record:
    request, paths = job.request, job.outputs.paths
    shots = _read_shots(job, report)
    from adpdeblur.burst.stacking import stack_frames

    started = time.perf_counter()
    first = shots[0].framed.picture
    written_format = result_format(first, request.format, request.bits)
    output = paths.file(picture_suffix(paths.source, request.format, written_format))
    job.outputs.check([output, *paths.side_files, paths.frames])
    if not job.outputs.to_stdout:
        remove_partials([paths.metrics])

    result = stack_frames(
        [_join_channels(shot, request.bits) for shot in shots],
        replace(request.settings, linear=request.settings.linear and not first.is_linear_light),
        header=read_header(first),
        reference=job.reference_frame,
        may_widen=can_hold_floats(request, first),
        report=trim_heap_between_stages(report, first.pages[0].pixels.nbytes),
    )
    metrics = result.metrics
    metrics["frames"] = [{"input": shot.name} | facts for shot, facts in zip(shots, metrics["frames"], strict=True)]
    index = metrics["reference_frame"] - 1
    source, picture = shots[index].source, shots[index].framed.for_depth(request.bits).picture
    del shots, first  # encoding a large picture needs the room

    is_widened = result.image.dtype != picture.pages[0].pixels.dtype
    picture = as_floats(picture) if is_widened else picture
    parts = [Part(page, None) for page in range(len(picture.pages))]
    picture = assembled(picture, parts, np.split(result.image, len(parts), -1), "stacked and deconvolved")
    record = new_record("stack", paths.source) | {
        "settings": request.recorded_settings(),
        **metrics,
        **({"widened": True} if is_widened else {}),
        "warnings": [*picture.warnings, *metrics["warnings"]],
    }
    report(Progress("writing", share=1))
    in_a_row = np.hstack([kernel / (kernel.max() or 1) for kernel in result.kernel])
    writers = {output: picture_writer(in_depth(picture, request.bits), written_format, output.name)}
    writers |= sidecar_writers(source, output, picture, written_format)
    writers |= kernel_writers(result.kernel[index], in_a_row, paths)
    writers[paths.frames] = array_writer(result.kernel)
    return job.outputs.write(writers, record, started)
