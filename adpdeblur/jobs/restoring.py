"""The parts of a picture that has been read, through the engine. No file is touched."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

from adpdeblur.formats import Page, Picture
from adpdeblur.formats.header import Header, read_header
from adpdeblur.jobs.inputs.parts import Part, parts_of
from adpdeblur.jobs.inputs.pictures import Framed
from adpdeblur.jobs.inputs.region import Region
from adpdeblur.jobs.plan import Job
from adpdeblur.jobs.results.record import Record
from adpdeblur.jobs.runtime.allocator import trimming
from adpdeblur.kernels.field_fitting import check_map, fitted
from adpdeblur.kernels.fields import KernelField
from adpdeblur.kernels.volume_specs import names_optics
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.result import Result

if TYPE_CHECKING:
    from adpdeblur.restore.areas import Areas

_LOOKED_AT = 4  # parts, to choose the model of a file that does not say what took it


def parts_for(job: Job, picture: Picture) -> tuple[list[Part], list[str]]:
    """With the warnings about their kernels."""
    request, volume = job.request, job.request.settings.volume or bool(job.earlier and job.earlier.is_volume)
    parts, warnings = parts_of(picture, request.kernel, job.pipes, volume, request.settings.voxel, job.kernel)
    for part in parts:
        if part.field:
            check_map(part.field, part.of(picture), warnings.append)
    return parts, warnings


def _areas(job: Job, page: Page) -> Areas:
    from adpdeblur.observation.box import Box
    from adpdeblur.restore.areas import Areas

    def box(region: Region) -> Box:
        return Box.of((region.height, region.width), (region.y, region.x))

    request, size = job.request, page.whole_size or page.size
    only = box(request.only) if isinstance(request.only, Region) else job.only.laid_on(size) if job.only else None
    return Areas(request.find_in and box(request.find_in), only, page.corner[::-1], size[::-1])


def header_for(job: Job, picture: Picture, parts: list[Part]) -> Header:
    """What the file says of what took it. All its parts share one noise model, so that they can be compared."""
    from adpdeblur.observation.photons import estimate_photons

    header = read_header(picture)
    if any(part.volume for part in parts) or names_optics(job.request.kernel):
        return replace(header, from_instrument=True)
    if header.from_instrument or len(parts) == 1:
        return header
    some = parts[:: -(-len(parts) // _LOOKED_AT)]
    counts_photons = any(
        estimate_photons(part.of(picture), picture.pages[part.page].mask, header, job.request.settings) for part in some
    )
    return replace(header, from_instrument=counts_photons)


def restore_part(
    job: Job, whole: Picture, frame: Framed, part: Part, index: int, header: Header, report: Report
) -> Result:
    """`frame` is the `whole` picture, cut to any region. `index` counts the parts of the file."""
    from adpdeblur.pipeline import Psf, keep_blur, restore
    from adpdeblur.restore.stored import Source, load_run

    request, page, settings = job.request, frame.picture.pages[part.page], job.request.settings
    source = Source.of(part.of(whole), page.metadata.turn)
    warnings: list[str] = []
    psf: Psf = part.blur_in(frame.picture)
    if job.earlier:
        psf = earlier = load_run(job.earlier.reusable, index).choose(request.candidate)
        has_its_name = job.earlier.input_name == job.paths.source.name
        is_own = earlier.source.checksum == source.checksum if earlier.source else has_its_name
        if not is_own:
            psf = earlier.carry_over(axes=3 if part.volume else 1 if whole.is_signal else 2)
            settings = keep_blur(settings)
        if isinstance(psf, KernelField):
            field = fitted(psf, part.of(whole), page.metadata.turn, warnings.append)
            psf = replace(part, field=field).blur_in(frame.picture)
    pixels = part.of(frame.picture)
    result = restore(
        pixels,
        psf,
        # Camera raw has no curve to undo.
        replace(settings, volume=part.volume is not None, linear=settings.linear and not frame.picture.is_linear_light),
        search=request.searches,
        mask=part.mask(frame.seen),
        header=header,
        areas=_areas(job, page),
        reference=part.of(frame.reference) if frame.reference else None,
        source=source,
        report=trimming(report, pixels.nbytes),
    )
    result.metrics["warnings"][:0] = warnings
    return result


def restore_parts(job: Job, whole: Picture, frame: Framed, parts: list[Part], report: Report) -> list[Result]:
    def report_on(index: int) -> Report:
        def prefixed(progress: Progress) -> None:
            stage = f"{_noun(parts)} {index + 1}/{len(parts)}: {progress.stage}"
            report(replace(progress, stage=stage, share=(index + (progress.share or 0)) / len(parts)))

        return prefixed if len(parts) > 1 else report

    header = header_for(job, whole, parts)
    results = (
        restore_part(job, whole, frame, part, index, header, report_on(index)) for index, part in enumerate(parts)
    )
    # Only the first part's kernel and weights are shown, and a long series would fill the memory with the others.
    return [next(results), *(Result(result.image, None, result.metrics) for result in results)]


def _noun(parts: list[Part]) -> str:
    return "volume" if parts[0].volume else "page"


def warnings_of(parts: list[list[str]], noun: str) -> list[str]:
    """Each once, with the numbers of the parts that gave it."""

    def named(text: str) -> str:
        numbers = [str(at) for at, warnings in enumerate(parts, 1) if text in warnings]
        if len(numbers) == len(parts):
            return f"every {noun}"
        return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(numbers)}"

    return [f"{named(text)}: {text}" for text in dict.fromkeys(chain(*parts))]


def metrics_of(results: list[Result], parts: list[Part]) -> Record:
    """The first part speaks for a file of several, and `pages` holds them all."""
    from adpdeblur.restore.stored import join_runs

    pages = [part.facts | result.metrics for part, result in zip(parts, results, strict=True)]
    if len(pages) == 1:
        return pages[0]
    reusable = [page.pop("reusable") for page in pages]
    warnings = warnings_of([page["warnings"] for page in pages], _noun(parts))
    return pages[0] | {"warnings": warnings, "pages": pages, "reusable": join_runs(reusable)}
