"""One input, from its file to its results."""

from __future__ import annotations

import time
from dataclasses import replace

from adpdeblur.formats import output_format, write_picture
from adpdeblur.formats.metadata.exif import names_a_camera
from adpdeblur.formats.stack import stated_gain, stated_offset
from adpdeblur.jobs.failures import explain
from adpdeblur.jobs.inputs.parts import Part, assembled, parts_of
from adpdeblur.jobs.inputs.pictures import Framed, framed, read_and_load_engine
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.request import Request
from adpdeblur.jobs.results.atomic import StagedFiles
from adpdeblur.jobs.results.claims import claimed
from adpdeblur.jobs.results.picture_format import is_for_editing, picture_suffix
from adpdeblur.jobs.results.piped_picture import pipe_out
from adpdeblur.jobs.results.plots import restoration_bands, stage_figure, subject_of
from adpdeblur.jobs.results.record import Record, error_record, new_record, without_history
from adpdeblur.jobs.results.side_files import stage_field, stage_kernel, stage_metrics
from adpdeblur.jobs.standard_streams import DASH
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.result import Result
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
    written_format = output_format(picture, request.format)
    output = paths.file(picture_suffix(paths.source, request.format, written_format))
    wanted = [output, *paths.side_files, *[paths.plots] * request.plots]
    settings = request.settings
    parts, about_kernels = parts_of(picture, request.kernel, job.pipes, settings.volume, settings.voxel, job.kernel)
    if not job.to_stdout:
        may_vary = request.may_find_field or parts[0].field is not None
        job.guard.check_results([*wanted, *[paths.field] * may_vary], paths)

    frame = framed(picture, request.reference, job.mask, request.region, job.pipes)
    if request.floats:
        frame = frame.in_floats(written_format)
    results = _restore_parts(job, frame, parts, report)
    subject = subject_of(frame, parts[0]) if request.plots and not job.to_stdout else None
    picture = assembled(frame.picture, parts, [result.image for result in results])
    field = results[0].field and parts[0].on_whole_page(results[0].field, frame.picture)
    wanted += [paths.field] if field else []
    del frame  # encoding a large picture needs the room

    def record_of(lost: list[str], files: list[str]) -> Record:
        metrics = _metrics([part.facts | result.metrics for part, result in zip(parts, results, strict=True)], parts)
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

    report(Progress("writing"))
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


def _restore_parts(job: Job, frame: Framed, parts: list[Part], report: Report) -> list[Result]:
    from adpdeblur.restore.pipeline import restore

    total, settings = len(parts), job.request.settings
    if frame.picture.is_linear_light:  # there is no curve to undo
        settings = replace(settings, linear=False)
    results = (
        restore(
            part.of(frame.picture),
            part.blur_in(frame.picture),
            replace(settings, volume=part.volume is not None),
            search=job.request.command == "semiblind",
            from_camera=names_a_camera(frame.picture.pages[part.page].metadata.exif),
            mask=part.mask(frame.seen),
            reference=part.of(frame.reference) if frame.reference else None,
            stated_gain=stated_gain(frame.picture),
            stated_offset=stated_offset(frame.picture),
            report=report if total == 1 else _prefixed(report, f"{_noun(parts)} {index + 1}/{total}"),
        )
        for index, part in enumerate(parts)
    )
    # Only the first part's kernel and weights are shown, and a long series would fill the memory with the others.
    return [next(results), *(Result(result.image, None, result.metrics) for result in results)]


def _prefixed(report: Report, prefix: str) -> Report:
    return lambda progress: report(replace(progress, stage=f"{prefix}: {progress.stage}"))


def _noun(parts: list[Part]) -> str:
    return "volume" if parts[0].volume else "page"


def _metrics(pages: list[Record], parts: list[Part]) -> Record:
    """The first part speaks for a file of several, and `pages` holds them all."""
    if len(pages) == 1:
        return pages[0]
    warnings = [f"{_noun(parts)} {at}: {text}" for at, page in enumerate(pages, 1) for text in page["warnings"]]
    return pages[0] | {"warnings": warnings, "pages": pages}
