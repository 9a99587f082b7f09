"""One input, from its file to its results."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from adpdeblur.formats import Picture
from adpdeblur.jobs.failures import explain
from adpdeblur.jobs.inputs.parts import assembled
from adpdeblur.jobs.inputs.pictures import framed, in_depth, read_and_load_engine
from adpdeblur.jobs.inputs.pipes import Pipes, is_pipe
from adpdeblur.jobs.inspecting import verdict_on
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.request import Request
from adpdeblur.jobs.restoring import metrics_of, parts_for, restore_parts
from adpdeblur.jobs.results.picture_format import is_for_editing, picture_suffix, result_format
from adpdeblur.jobs.results.plots import figure_writer, restoration_bands, subject_of
from adpdeblur.jobs.results.record import (
    Record,
    error_record,
    is_same_file,
    located_settings,
    new_record,
    without_history,
)
from adpdeblur.jobs.results.writing import (
    Writer,
    copy_writer,
    kernel_writers,
    picture_writer,
    publish,
    publish_to_stdout,
    sidecar_writers,
)
from adpdeblur.kernels.field_files import write_field
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.settings import Settings


def run_job(job: Job, report: Report = silent) -> Record:
    """The record to print. A failure becomes an error record, so that the rest of a batch goes on."""
    try:
        job = _drain_named_pipe(job)
        record = _skipped(job) or _restore_file(job, report)
        return record if job.to_stdout else without_history(record)  # no file holds it then
    except Exception as error:
        return error_record(job.request.command, job.paths.source, explain(error))


def _drain_named_pipe(job: Job) -> Job:
    """It has waited for its turn, and can be read only once."""
    source = job.paths.source
    if source in job.pipes.contents or not is_pipe(source):
        return job
    pipes = Pipes(job.pipes.contents | Pipes.drain([source]).contents)
    return replace(job, pipes=pipes, paths=replace(job.paths, piped=pipes.checksum(source)))


def _skipped(job: Job) -> Record | None:
    earlier = job.paths.earlier_record() if job.skip_existing else None
    if earlier is None or not (output := job.paths.folder / earlier["files"][0]).is_file():
        return None
    asked = job.request.recorded_settings()
    # An option that an earlier release did not have counts as left out.
    used = Request(job.request.command, Settings()).recorded_settings() | located_settings(earlier, job.paths.metrics)
    changed = [key for key in asked if asked[key] != used[key] and not is_same_file(asked[key], used[key])]
    changed = [key for key in changed if key not in ("device", "threads")]
    if job.mask and "mask" not in changed and job.mask.facts != earlier.get("mask"):
        changed.append("mask")
    if "region" in changed:  # a trial on a crop is not the result
        return None
    warnings = [f"kept an earlier result that was made with another {', '.join(changed)}"] if changed else []
    return earlier | {"status": "skipped", "warnings": warnings, "input": str(job.paths.source), "output": str(output)}


def _is_untouched(source: Picture, result: Picture) -> bool:
    """Whether the input's own file would say all that the result has to say."""
    return not result.pages[0].metadata.given_voxel and all(
        before.pixels.dtype == after.pixels.dtype
        and np.array_equal(before.pixels, after.pixels, equal_nan=before.pixels.dtype.kind == "f")
        for before, after in zip(source.pages, result.pages, strict=True)
    )


def _restore_file(job: Job, report: Report) -> Record:
    request, paths = job.request, job.paths
    report(Progress("loading"))
    source = read_and_load_engine(paths.source, job.pipes, is_for_editing(request.settings.linear, request.format))
    started = time.perf_counter()
    parts, about_kernels = parts_for(job, source)
    if job.only_blurred and not source.is_signal:
        seen = verdict_on(source, request.settings.threads, volume=parts[0].volume is not None)
        if seen["verdict"] == "sharp":
            return new_record(request.command, paths.source, status="skipped") | seen
    written_format = result_format(source, request.format, request.bits)
    output = paths.file(picture_suffix(paths.source, request.format, written_format))
    if not job.to_stdout:  # before the work, and again when it is written
        may_vary = request.may_find_field or job.earlier is not None or parts[0].field is not None
        optional = {paths.plots: request.plots, paths.field: may_vary}
        job.guard.check_results([output, *paths.side_files, *filter(optional.get, optional)], paths)

    frame = framed(source, request.reference, job.mask, request.region, job.pipes).for_depth(request.bits)
    results = restore_parts(job, source, frame, parts, report)
    first = results[0]
    report(Progress("writing", share=1))
    picture = in_depth(assembled(frame.picture, parts, [result.image for result in results]), request.bits)
    writers: dict[Path, Writer] = {output: picture_writer(picture, written_format, output.name)}
    if written_format == source.format and _is_untouched(source, picture):
        writers[output] = copy_writer(paths.source, job.pipes)
        picture = replace(picture, warnings=[])  # they tell what a new file would lack

    metrics = metrics_of(results, parts)
    warnings = [*job.warnings, *picture.warnings, *about_kernels, *(job.mask.warnings if job.mask else [])]
    record = new_record(request.command, paths.source) | {
        "settings": request.recorded_settings(),
        **({"mask": job.mask.facts} if job.mask else {}),
        **metrics,
        "warnings": [*warnings, *metrics["warnings"]],
    }
    if job.to_stdout:
        return publish_to_stdout(writers[output], record, paths, started)

    writers |= sidecar_writers(paths.source, output, picture, written_format)
    writers |= kernel_writers(first.kernel, parts[0].shown(first.kernel), paths)
    if request.plots:
        bands = restoration_bands(subject_of(frame, parts[0]), request, first, parts[0].kernel)
        writers[paths.plots] = figure_writer(paths.source, request, bands)
    if first.field:
        left, top = frame.picture.pages[parts[0].page].corner
        page = source.pages[parts[0].page]
        field = first.field.relative_to(-top, -left).laid_on(page.pixels, page.metadata.turn)
        writers[paths.field] = partial(write_field, field)
        del page
    del source, frame  # encoding a large picture needs the room
    return publish(writers, record, paths, job.guard, started)
