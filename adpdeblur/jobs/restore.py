"""One input of `deblur` or `semiblind`, from its file through the pipeline to its results."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from adpdeblur.formats import Page, Picture
from adpdeblur.formats.depth import as_floats, holds_counts, takes_floats
from adpdeblur.formats.header import Header, read_header
from adpdeblur.formats.samples import are_equal
from adpdeblur.jobs.inputs.config import Earlier
from adpdeblur.jobs.inputs.parts import Part, assembled, parts_of
from adpdeblur.jobs.inputs.pictures import Framed, framed, in_depth, read_and_load_engine
from adpdeblur.jobs.inputs.pipes import Pipes, is_pipe
from adpdeblur.jobs.inputs.region import Region
from adpdeblur.jobs.names import is_for_editing, picture_suffix, result_format
from adpdeblur.jobs.outputs import (
    Writer,
    copy_writer,
    figure_writer,
    kernel_writers,
    picture_writer,
    plot_subject,
    sidecar_writers,
)
from adpdeblur.jobs.plan import Job, Request
from adpdeblur.jobs.process import trim_heap_between_stages
from adpdeblur.jobs.record import (
    Record,
    error_record,
    explain,
    is_same_file,
    located_settings,
    new_record,
    without_history,
)
from adpdeblur.jobs.verdict import inspect_picture
from adpdeblur.kernels.field_files import write_field
from adpdeblur.kernels.fields import KernelField, check_map, fitted
from adpdeblur.kernels.specs import names_optics
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.restore.result import Result
from adpdeblur.settings import Settings

if TYPE_CHECKING:
    from adpdeblur.observation.observation import Variance
    from adpdeblur.restore.areas import Areas

_PARTS_FOR_NOISE = 4  # are looked at, to choose the noise model of a file that does not say what took it
_SEARCH_SHARE = 0.4  # of the time, roughly


def run_job(job: Job, report: Report = silent) -> Record:
    """The record to print. A failure becomes an error record, so that the rest of a batch goes on."""
    try:
        job = _drain_named_pipe(job)
        record = _skip_existing(job) or _restore_file(job, report)
        return record if job.outputs.to_stdout else without_history(record)  # with -o -, no file holds the history
    except Exception as error:
        return error_record(job.request.command, job.paths.source, explain(error))


def _drain_named_pipe(job: Job) -> Job:
    """Reads the input if it is a named pipe, which has waited for its turn and can be read only once."""
    source = job.paths.source
    if source in job.pipes.contents or not is_pipe(source):
        return job
    pipes = Pipes(job.pipes.contents | Pipes.drain([source]).contents)
    paths = replace(job.paths, piped=pipes.checksum(source))
    return replace(job, pipes=pipes, outputs=replace(job.outputs, paths=paths))


def _skip_existing(job: Job) -> Record | None:
    """The record of the earlier result that `--skip-existing` keeps, or None if the job has to run."""
    earlier = job.paths.earlier_record() if job.skip_existing else None
    if earlier is None:
        return None
    output = job.paths.folder / earlier["files"][0]
    if not output.is_file():
        return None
    changed = changed_options(job, earlier)
    if "region" in changed:  # a trial on a crop is not the result
        return None
    warnings = [f"kept an earlier result that was made with another {', '.join(changed)}"] if changed else []
    return earlier | {"status": "skipped", "warnings": warnings, "input": str(job.paths.source), "output": str(output)}


def changed_options(job: Job, earlier: Record) -> list[str]:
    """The options that bear on the result, and in which the job differs from the run that left these metrics."""
    asked = job.request.recorded_settings()
    # An option that an earlier release did not have counts as left out.
    used = Request(job.request.command, Settings()).recorded_settings() | located_settings(earlier, job.paths.metrics)
    changed = [key for key in asked if asked[key] != used[key] and not is_same_file(asked[key], used[key])]
    changed = [key for key in changed if key not in ("device", "threads")]
    if job.mask and "mask" not in changed and job.mask.facts != earlier.get("mask"):
        changed.append("mask")
    return changed


def _is_untouched(source: Picture, result: Picture) -> bool:
    """Whether the input's own file would say all that the result has to say."""
    return not result.pages[0].metadata.given_voxel and all(
        before.pixels.dtype == after.pixels.dtype and are_equal(before.pixels, after.pixels)
        for before, after in zip(source.pages, result.pages, strict=True)
    )


def _restore_file(job: Job, report: Report) -> Record:
    request, paths = job.request, job.paths
    report(Progress("loading"))
    source = read_and_load_engine(paths.source, job.pipes, is_for_editing(request.settings.linear, request.format))
    started = time.perf_counter()
    parts, about_kernels = split_into_parts(job, source)
    if job.only_blurred and not source.is_signal:
        seen = inspect_picture(source, request.settings.threads, volume=parts[0].volume is not None)
        if seen["verdict"] == "sharp":
            return new_record(request.command, paths.source, status="skipped") | seen
    written_format = result_format(source, request.format, request.bits)
    output = paths.file(picture_suffix(paths.source, request.format, written_format))
    wanted = [output, *paths.side_files]
    if request.plots:
        wanted.append(paths.plots)
    if request.may_find_field or job.earlier or parts[0].field:
        wanted.append(paths.field)
    residual_format = written_format if holds_counts(written_format) or source.is_signal else "tif"
    residual_file = paths.file(".residual" + picture_suffix(paths.source, request.format, residual_format))
    if request.settings.residual:
        wanted.append(residual_file)
    job.outputs.check(wanted)

    frame = framed(source, request.reference, job.mask, request.region, job.pipes, request.variance)
    frame = frame.for_depth(request.bits)
    results = restore_parts(job, source, frame, parts, report)
    report(Progress("writing", share=1))
    picture = _assemble_results(frame.picture, parts, [result.image for result in results])
    is_widened = picture.pages[0].pixels.dtype != frame.picture.pages[0].pixels.dtype
    picture = in_depth(picture, request.bits)
    writers: dict[Path, Writer] = {output: picture_writer(picture, written_format, output.name)}
    if written_format == source.format and _is_untouched(source, picture):
        writers[output] = copy_writer(paths.source, job.pipes)
        picture = replace(picture, warnings=[])  # they tell what a new file would lack

    metrics = merge_metrics(results, parts)
    warnings = [*job.warnings, *picture.warnings, *about_kernels, *(job.mask.warnings if job.mask else [])]
    record = new_record(request.command, paths.source) | {
        "settings": request.recorded_settings(),
        **({"mask": job.mask.facts} if job.mask else {}),
        **metrics,
        **({"widened": True} if is_widened else {}),
        "warnings": [*warnings, *metrics["warnings"]],
    }
    if not job.outputs.to_stdout:
        writers |= sidecar_writers(paths.source, output, picture, written_format)
        writers |= _side_file_writers(job, source, frame, parts[0], results[0])
        if request.settings.residual:
            residual = _assemble_residuals(frame.picture, parts, [result.residual for result in results])
            writers[residual_file] = picture_writer(residual, residual_format, residual_file.name)
    del source, frame  # encoding a large picture needs the room
    return job.outputs.write(writers, record, started)


def _assemble_results(picture: Picture, parts: list[Part], images: list[np.ndarray]) -> Picture:
    """If one part has come back in floats, all are written so."""
    if any(image.dtype != picture.pages[part.page].pixels.dtype for part, image in zip(parts, images, strict=True)):
        picture, images = as_floats(picture), [image.astype(np.float32, copy=False) for image in images]
    return assembled(picture, parts, images)


def _assemble_residuals(picture: Picture, parts: list[Part], residuals: list[np.ndarray]) -> Picture:
    """In floats, and with the input's axes and coordinates where its format has them. What no part covers is 0."""
    if picture.is_signal or takes_floats(picture):
        picture = as_floats(picture)
    else:
        picture = Picture([Page(page.pixels) for page in picture.pages], "tif")
    empty = [replace(page, pixels=np.zeros(page.pixels.shape, np.float32)) for page in picture.pages]
    return assembled(replace(picture, pages=empty), parts, residuals, "reduced to its residual")


def _variance_of(frame: Framed, part: Part, settings: Settings) -> Variance | None:
    """That of `--variance`, or else the file's own, unless an option says what the noise is."""
    from adpdeblur.observation.observation import Variance
    from adpdeblur.observation.photons import may_be_measured

    if frame.variance:
        values = part.of(frame.variance)
        return Variance(values if values.ndim == 3 and not part.volume else values[..., None])
    if not may_be_measured(settings) or settings.gain:
        return None
    page = frame.picture.pages[part.page]
    if page.metadata.variance is not None:  # a signal's column of errors
        values = page.metadata.variance[page.corner[0] :][: len(page.pixels), None]
        return Variance(values) if np.isfinite(values).any() else None
    if not frame.picture.is_fits:
        return None
    from adpdeblur.formats.codecs.fits.units import stated_variance

    planes = [stated_variance(frame.picture, page) for page in (part.volume.pages if part.volume else [part.page])]
    stated = [plane for plane in planes if plane and np.isfinite(plane.values).any()]
    if len(stated) < len(planes):
        return None
    values = np.stack([plane.values for plane in stated])
    return Variance(values if part.volume else values[0], stated[0].is_relative)


def can_hold_floats(request: Request, picture: Picture) -> bool:
    """Whether the result may be written in floats unasked. An RGB TIFF is to be looked at, and would then be white."""
    is_rgb_tiff = picture.format == "tif" and picture.pages[0].pixels.shape[2:] == (3,)
    keeps_format = holds_counts(result_format(picture, request.format, request.bits))
    return request.bits is None and keeps_format and takes_floats(picture) and not is_rgb_tiff


def _side_file_writers(job: Job, whole: Picture, frame: Framed, part: Part, result: Result) -> dict[Path, Writer]:
    """The kernel, the field and the plots, all of the file's first part."""
    request, paths = job.request, job.paths
    writers = kernel_writers(result.kernel, part.shown(result.kernel), paths)
    if request.plots:
        subject = plot_subject(frame, part)
        from adpdeblur.plots.sheets import restoration_sheet

        guess = part.kernel if "found" in result.metrics else None
        bands = restoration_sheet(subject, request.settings.method, result, guess)
        writers[paths.plots] = figure_writer(paths.source, request.kernel, bands)
    if result.field:
        left, top = frame.picture.pages[part.page].corner
        page = whole.pages[part.page]
        field = result.field.relative_to(-top, -left).laid_on(page.pixels, page.metadata.turn)
        writers[paths.field] = partial(write_field, field)
    return writers


def split_into_parts(job: Job, picture: Picture) -> tuple[list[Part], list[str]]:
    """The pages or volumes that the pipeline takes one at a time, and the warnings about their kernels."""
    request = job.request
    volume = request.settings.volume or bool(job.earlier and job.earlier.is_volume)
    axis_units = request.settings.axis_units or bool(job.earlier and job.earlier.is_resampled)
    parts, warnings = parts_of(
        picture, request.kernel, job.pipes, volume, request.settings.voxel, job.kernel, axis_units=axis_units
    )
    for part in parts:
        if part.field:
            check_map(part.field, part.of(picture), warnings.append)
    return parts, warnings


def _areas(job: Job, page: Page) -> Areas:
    """`--find-in` and `--only`, for a page that may be cut to a region."""
    from adpdeblur.observation.box import Box
    from adpdeblur.restore.areas import Areas

    def box(region: Region) -> Box:
        return Box.of((region.height, region.width), (region.y, region.x))

    request, size = job.request, page.whole_size or page.size
    shares = job.only.laid_on(size) if job.only else None
    only = box(request.only) if isinstance(request.only, Region) else shares
    return Areas(request.find_in and box(request.find_in), only, page.corner[::-1], size[::-1])


def read_shared_header(job: Job, picture: Picture, parts: list[Part]) -> Header:
    """What the file says of what took it. All its parts and regions share one noise model, to be comparable."""
    from adpdeblur.observation.photons import estimate_photons

    header = read_header(picture)
    if any(part.volume for part in parts) or names_optics(job.request.kernel):
        return replace(header, from_instrument=True)
    if header.from_instrument or picture.is_signal or (len(parts) == 1 and not job.request.region):
        return header
    some = parts[:: math.ceil(len(parts) / _PARTS_FOR_NOISE)]
    counts_photons = any(
        estimate_photons(part.of(picture), picture.pages[part.page].mask, header, job.request.settings) for part in some
    )
    return replace(header, from_instrument=counts_photons)


def restore_part(
    job: Job, whole: Picture, frame: Framed, part: Part, index: int, header: Header, report: Report
) -> Result:
    """One page or volume through the pipeline. No file is touched.

    `frame` is the `whole` picture, cut to any region. `index` is the part's place among those of the file.
    """
    from adpdeblur.pipeline import Psf, keep_blur, restore
    from adpdeblur.restore.stored import Source, load_run

    if job.request.candidate is not None and not job.earlier:
        return _search_and_restore(job, whole, frame, part, index, header, report)
    request, page, settings = job.request, frame.picture.pages[part.page], job.request.settings
    source = Source.of(part.of(whole), page.metadata.turn)
    warnings: list[str] = []
    psf: Psf = part.blur_in(frame.picture)
    if job.earlier:
        psf = earlier = load_run(job.earlier.reusable, index).choose(request.candidate or None)
        has_its_name = job.earlier.input_name == job.paths.source.name
        is_own = earlier.source.checksum == source.checksum if earlier.source else has_its_name
        if not is_own:
            psf = earlier.carry_over(axes=3 if part.volume else 1 if whole.is_signal else 2)
            settings = keep_blur(settings)
        if isinstance(psf, KernelField):
            field = fitted(psf, part.of(whole), page.metadata.turn, warnings.append)
            psf = replace(part, field=field).blur_in(frame.picture)
    if request.plots and whole.is_signal:  # they show its residual
        settings = replace(settings, residual=True)
    pixels = part.of(frame.picture)
    result = restore(
        pixels,
        psf,
        # Camera raw has no curve to undo.
        replace(settings, volume=part.volume is not None, linear=settings.linear and not frame.picture.is_linear_light),
        search=request.searches,
        mask=part.mask(frame.seen),
        variance=_variance_of(frame, part, settings),
        grid=part.grid_in(frame.picture),
        header=header,
        areas=_areas(job, page),
        reference=part.of(frame.reference) if frame.reference else None,
        source=source,
        may_widen=can_hold_floats(request, frame.picture),
        report=trim_heap_between_stages(report, pixels.nbytes),
    )
    result.metrics["warnings"][:0] = warnings
    return result


def measure_part(
    job: Job, whole: Picture, frame: Framed, part: Part, index: int, header: Header, report: Report
) -> Record:
    """The metrics of a run that finds and refines the blur at the usual smoothness, and restores nothing.

    A job with an earlier run searches no more, and only calibrates its candidate.
    """
    settings = replace(job.request.settings, amount=0, smooth=1.0)
    request = replace(job.request, settings=settings, candidate=job.request.candidate if job.earlier else None)
    return restore_part(replace(job, request=request), whole, frame, part, index, header, report).metrics


def with_measured(job: Job, measured: Record) -> Job:
    """The job as with `--reuse`, for metrics of one part."""
    return replace(job, earlier=Earlier(measured["reusable"], None))


def _search_and_restore(
    job: Job, whole: Picture, frame: Framed, part: Part, index: int, header: Header, report: Report
) -> Result:
    """`--candidate` without `--reuse`: as two calls, of which the second reuses the first."""
    measured = measure_part(job, whole, frame, part, index, header, report_within(report, 0, _SEARCH_SHARE))
    job = with_measured(job, measured)
    result = restore_part(job, whole, frame, part, index, header, report_within(report, _SEARCH_SHARE, 1))
    if not job.request.candidate:  # the search's warnings are about its own choice
        result.metrics["warnings"] = list(dict.fromkeys(measured["warnings"] + result.metrics["warnings"]))
    return result


def report_within(report: Report, start: float, end: float) -> Report:
    """For a run that fills this stretch of a longer one's bar."""

    def scaled(progress: Progress) -> None:
        share = None if progress.share is None else start + (end - start) * progress.share
        report(replace(progress, share=share))

    return scaled


def restore_parts(job: Job, whole: Picture, frame: Framed, parts: list[Part], report: Report) -> list[Result]:
    """`restore_part` for each part, under one bar of progress."""

    def report_on(index: int) -> Report:
        def prefixed(progress: Progress) -> None:
            stage = f"{_noun(parts)} {index + 1}/{len(parts)}: {progress.stage}"
            report(replace(progress, stage=stage, share=(index + (progress.share or 0)) / len(parts)))

        return prefixed if len(parts) > 1 else report

    header = read_shared_header(job, whole, parts)
    results = (
        restore_part(job, whole, frame, part, index, header, report_on(index)) for index, part in enumerate(parts)
    )
    # Only the first part's kernel and weights are shown, and a long series would fill the memory with the others.
    return [
        next(results),
        *(replace(result, kernel=None, first_kernel=None, weights=None, field=None) for result in results),
    ]


def _noun(parts: list[Part]) -> str:
    return "volume" if parts[0].volume else "signal" if parts[0].grid else "page"


def merge_warnings(parts: list[list[str]], noun: str) -> list[str]:
    """Each warning once, with the numbers of the parts that gave it."""

    def named(text: str) -> str:
        numbers = [str(at) for at, warnings in enumerate(parts, 1) if text in warnings]
        if len(numbers) == len(parts):
            return f"every {noun}"
        return f"{noun}s {', '.join(numbers)}" if len(numbers) > 1 else f"{noun} {numbers[0]}"

    return [f"{named(text)}: {text}" for text in dict.fromkeys(chain(*parts))]


def merge_metrics(results: list[Result], parts: list[Part]) -> Record:
    """The first part speaks for a file of several, and `pages` holds them all."""
    from adpdeblur.restore.stored import join_runs

    pages = [part.facts | result.metrics for part, result in zip(parts, results, strict=True)]
    if len(pages) == 1:
        return pages[0]
    reusable = [page.pop("reusable") for page in pages]
    warnings = merge_warnings([page["warnings"] for page in pages], _noun(parts))
    return pages[0] | {"warnings": warnings, "pages": pages, "reusable": join_runs(reusable)}
