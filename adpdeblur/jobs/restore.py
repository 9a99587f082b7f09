"""One input, from its file to its results."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import TYPE_CHECKING

from adpdeblur.formats import output_format, write_picture
from adpdeblur.formats.metadata.exif import names_a_camera
from adpdeblur.jobs.failures import explain
from adpdeblur.jobs.inputs.given_kernel import read_kernel
from adpdeblur.jobs.inputs.pictures import Framed, framed, read_and_load_engine
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.request import Request
from adpdeblur.jobs.results.atomic import StagedFiles
from adpdeblur.jobs.results.claims import claimed
from adpdeblur.jobs.results.picture_format import picture_suffix
from adpdeblur.jobs.results.piped_picture import pipe_out
from adpdeblur.jobs.results.plots import restoration_bands, stage_figure, subject_of
from adpdeblur.jobs.results.record import Record, error_record, new_record, without_history
from adpdeblur.jobs.results.side_files import stage_kernel, stage_metrics
from adpdeblur.jobs.standard_streams import DASH
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.settings import Settings

if TYPE_CHECKING:
    import numpy as np

    from adpdeblur.restore.pipeline import Result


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
    picture = read_and_load_engine(paths.source, job.pipes)
    started = time.perf_counter()
    written_format = output_format(picture, request.format)
    output = paths.file(picture_suffix(paths.source, request.format, written_format))
    wanted = [output, *paths.side_files, *[paths.plots] * request.plots]
    if not job.to_stdout:
        job.guard.check_results(wanted, paths)

    given = None if picture.is_signal else job.kernel
    if given is None and request.kernel is not None:
        given = read_kernel(request.kernel, job.pipes, for_signal=picture.is_signal)
    frame = framed(picture, request.reference, job.mask, request.region, job.pipes)
    results = _restore_pages(job, frame, given.values if given else None, report)
    subject = subject_of(frame.picture, frame.reference) if request.plots and not job.to_stdout else None
    pages = [replace(page, pixels=result.image) for page, result in zip(frame.picture.pages, results, strict=True)]
    picture = replace(picture, pages=pages)
    del frame  # encoding a large picture needs the room

    def record_of(lost: list[str], files: list[str]) -> Record:
        metrics = _metrics([result.metrics for result in results])
        warnings = [text for part in (job, picture, given, job.mask) if part for text in part.warnings]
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
        stage_kernel(staged, results[0].kernel, paths)
        if subject:
            bands = restoration_bands(subject, request, results[0], given.values if given else None)
            stage_figure(staged, paths.plots, paths.source, request, bands)
        record = record_of(lost, files)
        stage_metrics(staged, record, paths)  # opened last, so it is in place before the files that it lists
    return record


def _restore_pages(job: Job, frame: Framed, kernel: np.ndarray | None, report: Report) -> list[Result]:
    from adpdeblur.restore.pipeline import restore

    total, settings = len(frame.picture.pages), job.request.settings
    if frame.picture.is_linear_light:  # there is no curve to undo
        settings = replace(settings, linear=False)
    return [
        restore(
            page.pixels,
            kernel,
            settings,
            search=job.request.command == "semiblind",
            from_camera=names_a_camera(page.metadata.exif),
            mask=frame.seen[index],
            reference=frame.reference.pages[index].pixels if frame.reference else None,
            report=report if total == 1 else _prefixed(report, f"page {index + 1}/{total}"),
        )
        for index, page in enumerate(frame.picture.pages)
    ]


def _prefixed(report: Report, prefix: str) -> Report:
    return lambda progress: report(replace(progress, stage=f"{prefix}: {progress.stage}"))


def _metrics(pages: list[Record]) -> Record:
    """The first page speaks for a file of several, and `pages` holds them all."""
    if len(pages) == 1:
        return pages[0]
    warnings = [f"page {number}: {text}" for number, page in enumerate(pages, 1) for text in page["warnings"]]
    return pages[0] | {"warnings": warnings, "pages": pages}
