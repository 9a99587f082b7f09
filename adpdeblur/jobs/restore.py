"""One input, from its file to its results."""

from __future__ import annotations

import time

from adpdeblur.formats import output_format, write_picture
from adpdeblur.jobs.failures import explain
from adpdeblur.jobs.inputs.parts import assembled
from adpdeblur.jobs.inputs.pictures import framed, read_and_load_engine
from adpdeblur.jobs.inspecting import verdict_on
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.request import Request
from adpdeblur.jobs.restoring import metrics_of, parts_for, restore_parts
from adpdeblur.jobs.results.atomic import StagedFiles
from adpdeblur.jobs.results.claims import claimed
from adpdeblur.jobs.results.picture_format import is_for_editing, picture_suffix
from adpdeblur.jobs.results.piped_picture import pipe_out
from adpdeblur.jobs.results.plots import restoration_bands, stage_figure, subject_of
from adpdeblur.jobs.results.record import Record, error_record, new_record, without_history
from adpdeblur.jobs.results.side_files import stage_field, stage_kernel, stage_metrics
from adpdeblur.jobs.standard_streams import DASH
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.settings import Settings


def run_job(job: Job, report: Report = silent) -> Record:
    """The record to print. A failure becomes an error record, so that the rest of a batch goes on."""
    try:
        record = _skipped(job) or _restore_file(job, report)
        return record if job.to_stdout else without_history(record)  # no file holds it then
    except Exception as error:
        return error_record(job.request.command, job.paths.source, explain(error))


def _skipped(job: Job) -> Record | None:
    earlier = job.paths.earlier_record() if job.skip_existing else None
    if earlier is None or not (output := job.paths.folder / earlier["files"][0]).is_file():
        return None
    asked = job.request.recorded_settings()
    # An option that an earlier release did not have counts as left out.
    used = Request(job.request.command, Settings()).recorded_settings() | earlier["settings"]
    changed = [key for key in asked if key not in ("device", "threads") and asked[key] != used[key]]
    if job.mask and "mask" not in changed and job.mask.facts != earlier.get("mask"):
        changed.append("mask")
    if "region" in changed:  # a trial on a crop is not the result
        return None
    warnings = [f"kept an earlier result that was made with another {', '.join(changed)}"] if changed else []
    return earlier | {"status": "skipped", "warnings": warnings, "input": str(job.paths.source), "output": str(output)}


def _restore_file(job: Job, report: Report) -> Record:
    request, paths = job.request, job.paths
    report(Progress("loading"))
    picture = read_and_load_engine(paths.source, job.pipes, is_for_editing(request.settings.linear, request.format))
    started = time.perf_counter()
    if (
        job.only_blurred
        and not picture.is_signal
        and (seen := verdict_on(picture, request.settings.threads))["verdict"] == "sharp"
    ):
        return new_record(request.command, paths.source, status="skipped") | seen
    written_format = output_format(picture, request.format)
    output = paths.file(picture_suffix(paths.source, request.format, written_format))
    wanted = [output, *paths.side_files, *[paths.plots] * request.plots]
    parts, about_kernels = parts_for(job, picture)
    if not job.to_stdout:
        may_vary = request.may_find_field or job.earlier is not None or parts[0].field is not None
        job.guard.check_results([*wanted, *[paths.field] * may_vary], paths)

    frame = framed(picture, request.reference, job.mask, request.region, job.pipes)
    if request.floats:
        frame = frame.in_floats(written_format)
    results = restore_parts(job, frame, parts, report)
    subject = subject_of(frame, parts[0]) if request.plots and not job.to_stdout else None
    page, (left, top) = picture.pages[parts[0].page], frame.picture.pages[parts[0].page].corner
    field = results[0].field and results[0].field.seen_from(-top, -left).laid_on(page.pixels, page.metadata.turn)
    picture = assembled(frame.picture, parts, [result.image for result in results])
    wanted += [paths.field] if field else []
    del frame, page  # encoding a large picture needs the room

    def record_of(lost: list[str], files: list[str]) -> Record:
        metrics = metrics_of(results, parts)
        warnings = [*job.warnings, *picture.warnings, *about_kernels, *(job.mask.warnings if job.mask else [])]
        return new_record(request.command, paths.source) | {
            "output": str(DASH if job.to_stdout else output),
            "files": files,
            "input_from_results": paths.route_to_source,
            "settings": request.recorded_settings(),
            **({"mask": job.mask.facts} if job.mask else {}),
            **metrics,
            "warnings": [*warnings, *metrics["warnings"], *lost],
            "seconds": round(time.perf_counter() - started, 3),
        }

    report(Progress("writing", share=1))
    if job.to_stdout:
        return record_of(pipe_out(picture, written_format), [])
    with claimed(wanted), StagedFiles() as staged:
        files = job.guard.check_results(wanted, paths)
        with staged.open(output) as file:
            lost = write_picture(picture, file, written_format, output.name)
        stage_kernel(staged, results[0].kernel, parts[0].shown(results[0].kernel), paths)
        if field:
            stage_field(staged, field, paths)
        if subject:
            bands = restoration_bands(subject, request, results[0], parts[0].kernel)
            stage_figure(staged, paths.plots, paths.source, request, bands)
        record = record_of(lost, files)
        stage_metrics(staged, record, paths)  # opened last, so it is in place before the files that it lists
    return record
