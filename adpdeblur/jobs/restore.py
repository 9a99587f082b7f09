"""One input, from its file to its results."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import TYPE_CHECKING

from adpdeblur.formats import Picture, output_format, write_picture
from adpdeblur.jobs.failures import explain
from adpdeblur.jobs.inputs.given_kernel import read_kernel
from adpdeblur.jobs.inputs.pictures import cropped, read_and_load_engine, read_reference
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.results.atomic import StagedFiles
from adpdeblur.jobs.results.claims import claimed
from adpdeblur.jobs.results.picture_format import picture_suffix
from adpdeblur.jobs.results.plots import restoration_bands, stage_figure, subject_of
from adpdeblur.jobs.results.record import Record, error_record, new_record, without_history
from adpdeblur.jobs.results.side_files import stage_kernel, stage_metrics
from adpdeblur.progress import Progress, Report, silent

if TYPE_CHECKING:
    import numpy as np

    from adpdeblur.restore.pipeline import Result


def run_job(job: Job, report: Report = silent) -> Record:
    """The record to print. A failure becomes an error record, so that the rest of a batch goes on."""
    try:
        return without_history(_skipped(job) or _restore_file(job, report))
    except Exception as error:
        return error_record(job.request.command, job.paths.source, explain(error))


def _skipped(job: Job) -> Record | None:
    earlier = job.paths.earlier_record() if job.skip_existing else None
    if earlier is None or not (output := job.paths.folder / earlier["files"][0]).is_file():
        return None
    asked = job.request.recorded_settings()
    changed = [key for key in asked if key not in ("device", "threads") and asked[key] != earlier["settings"].get(key)]
    if "region" in changed:  # a trial on a crop is not the result
        return None
    warnings = [f"kept an earlier result that was made with another {', '.join(changed)}"] if changed else []
    return earlier | {"status": "skipped", "warnings": warnings, "input": str(job.paths.source), "output": str(output)}


def _restore_file(job: Job, report: Report) -> Record:
    request, paths = job.request, job.paths
    report(Progress("loading"))
    picture = read_and_load_engine(paths.source)
    started = time.perf_counter()
    written_format = output_format(picture, request.format)
    output = paths.file(picture_suffix(paths.source, request.format, written_format))
    wanted = [output, *paths.side_files, *[paths.plots] * request.plots]
    job.guard.check_results(wanted, paths)

    given = None if picture.is_signal else job.kernel
    if given is None and request.kernel is not None:
        given = read_kernel(request.kernel, for_signal=picture.is_signal)
    reference = cropped(read_reference(request.reference, picture), request.region) if request.reference else None
    picture = cropped(picture, request.region)
    results = _restore_pages(job, picture, given.values if given else None, reference, report)
    subject = subject_of(picture, reference) if request.plots else None
    pages = [replace(page, pixels=result.image) for page, result in zip(picture.pages, results, strict=True)]
    picture = replace(picture, pages=pages)

    report(Progress("writing"))
    with claimed(wanted), StagedFiles() as staged:
        files = job.guard.check_results(wanted, paths)
        with staged.open(output) as file:
            lost = write_picture(picture, file, written_format, output.name)
        stage_kernel(staged, results[0].kernel, paths)
        if subject:
            bands = restoration_bands(subject, request, results[0], given.values if given else None)
            stage_figure(staged, paths.plots, paths.source, request, bands)
        metrics = _metrics([result.metrics for result in results])
        warnings = [*job.warnings, *picture.warnings, *(given.warnings if given else []), *metrics["warnings"], *lost]
        record = new_record(request.command, paths.source) | {
            "output": str(output),
            "files": files,
            "input_from_results": paths.route_to_source,
            "settings": request.recorded_settings(),
        }
        record |= metrics | {"warnings": warnings, "seconds": round(time.perf_counter() - started, 3)}
        stage_metrics(staged, record, paths)  # opened last, so it is in place before the files that it claims
    return record


def _restore_pages(
    job: Job, picture: Picture, kernel: np.ndarray | None, reference: Picture | None, report: Report
) -> list[Result]:
    from adpdeblur.restore.pipeline import restore

    total, settings = len(picture.pages), job.request.settings
    if picture.is_linear_light:  # there is no curve to undo
        settings = replace(settings, linear=False)
    return [
        restore(
            page.pixels,
            kernel,
            settings,
            search=job.request.command == "semiblind",
            mask=page.mask,
            reference=reference.pages[index].pixels if reference else None,
            report=report if total == 1 else _prefixed(report, f"page {index + 1}/{total}"),
        )
        for index, page in enumerate(picture.pages)
    ]


def _prefixed(report: Report, prefix: str) -> Report:
    return lambda progress: report(replace(progress, stage=f"{prefix}: {progress.stage}"))


def _metrics(pages: list[Record]) -> Record:
    """The first page speaks for a file of several, and `pages` holds them all."""
    if len(pages) == 1:
        return pages[0]
    warnings = [f"page {number}: {text}" for number, page in enumerate(pages, 1) for text in page["warnings"]]
    return pages[0] | {"warnings": warnings, "pages": pages}
